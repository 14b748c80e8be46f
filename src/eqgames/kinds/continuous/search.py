"""What a game over spaces gives the search for better replies: candidates, values and a climb."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from eqgames.compile.facts import numbers_computed
from eqgames.core.types import Key, PerPlayer, Profile, Vector
from eqgames.interfaces.distributions import AbstractContinuousStrategy
from eqgames.interfaces.joint_spaces import Product, columns_of_rivals, joined, parted, product_of
from eqgames.kinds.continuous.actions import AbstractActionGame, deviation_payoffs, has_poles
from eqgames.kinds.continuous.probing import (
    has_jumps,
    is_differentiable,
    is_simulated,
    scattered_actions,
)
from eqgames.kinds.continuous.strategies import Cells, Point, edges
from eqgames.numerics.qmc import low_discrepancy, shift_of
from eqgames.numerics.scales import FORBIDDEN
from eqgames.search.climber import Blocks
from eqgames.search.pipeline import Starts, climb, cycled, exhaust, explore, with_gradient
from eqgames.search.terrain import Effort, Rows, terrain_of, usable

# The counts are empirical: more find narrower peaks, and each costs an expectation.
_IN_PLAY, _MOST_MATCHES = 32, 256  # Actions that stand for a mixture, and that equal a rival's.
_STRETCH, _OVERHANG = 1.1, 0.05  # Put some of the scatter on the bounds, where replies often lie.
_STARTS_IF_PURE, _STARTS_IF_MIXED = Starts(1, 4, 2), Starts(_IN_PLAY, 11, 8)
_FRUGAL = Effort(stride=8, zoom=2, peaks=2, precision=1e-6)
_SWEEPING = 400_000  # Numbers computed for one point on each line, from all starts.
_MOST_TO_SCREEN = 3  # Coordinates. In more, a scatter is too sparse to do without gradients.
_DRAWS_TO_CLIMB, _DRAWS_ON_A_LATTICE, _DRAWS_TO_CHOOSE = 512, 4096, 32_768
_UNCLIMBED = 64  # Of the first candidates on offer, and of the best.
_CHOSEN_AT_ONCE = 8  # Bounds the memory that `_DRAWS_TO_CHOOSE` takes.

_GRID, _JUMPS = 256, 3  # The intervals on a line, and how many of them are bisected.
_HALVINGS = 56  # More than the bits of a float64's mantissa.
_STEEPNESS = 1e-3  # Breaks ties between intervals in favour of the steeper.


def points(game: AbstractActionGame, joint: Vector) -> Profile:
    """The pure strategies that play a joint action."""
    return tuple(map(Point, parted(game.spaces, joint), game.spaces))


def _action_values(
    game: AbstractActionGame, profile: Profile, key: Key, draws: int | None = None
) -> Callable[[Vector], PerPlayer]:
    """Maps one action for each player to what each would earn with it against `profile`."""
    utilities = game.against(profile, key, draws)
    return lambda own: utilities(points(game, own))


def _values_and_gradients(
    game: AbstractActionGame, profile: Profile, key: Key, draws: int | None = None
) -> Callable[[Vector], tuple[PerPlayer, Vector]]:
    values = _action_values(game, profile, key, draws)
    return partial(with_gradient, values, exists=is_differentiable(game))


def has_gradients(game: AbstractActionGame, profile: Profile, key: Key) -> Bool[Array, ""]:
    """False if a player with too many coordinates to screen mostly has NaN for a gradient."""
    space = product_of(game.spaces)
    needy = space.sizes > _MOST_TO_SCREEN
    if not (needy.any() and has_poles(game)):
        return jnp.array(True)
    evaluate = _values_and_gradients(game, profile, key, _DRAWS_TO_CLIMB)
    values, gradients = jax.vmap(evaluate)(scattered_actions(game.spaces)[:_IN_PLAY])
    lost = jax.vmap(partial(Blocks(space.sizes).reduce, jnp.any))(jnp.isnan(gradients))
    return ~jnp.any(((lost & jnp.isfinite(values)).mean(axis=0) > 0.5) & needy)


def gradients_at_support(
    game: AbstractActionGame, profile: Profile, key: Key
) -> list[tuple[Array, Array]]:
    """For each player, what each of their `positions` earns, and the gradient of that."""
    sizes = [len(strategy.positions) for strategy in profile]
    # Smaller supports are padded, so that all are mapped at once.
    rows = joined(game.spaces, [cycled(strategy.positions, max(sizes)) for strategy in profile])
    values, gradients = jax.vmap(_values_and_gradients(game, profile, key))(rows)
    parts = zip(jnp.unstack(values, axis=1), parted(game.spaces, gradients), sizes, strict=True)
    return [(value[:size], gradient[:size]) for value, gradient, size in parts]


def offers(space: Product, played: Rows, spread: int, key: Key) -> tuple[Rows, Rows]:
    """Actions that are played, by the player or by a rival; and actions all over the spaces."""
    sequences = {size: low_discrepancy(spread, size) for size in set(space.sizes.tolist())}
    lattice = np.hstack([sequences[size] for size in space.sizes]).astype(played.dtype)
    shifted = (lattice + shift_of(key).astype(played.dtype)) % 1
    # Matching a rival, or just outdoing one, can pay in a region too small to hit by chance.
    columns = columns_of_rivals(space)[1:]
    alike = played[: -(-_MOST_MATCHES // max(len(columns), 1))][:, columns].reshape(-1, space.size)
    scatter = space.from_unit_cube(jnp.clip(_STRETCH * shifted - _OVERHANG, 0, 1))
    return jnp.concatenate([played, alike]), scatter


def best_actions(
    game: AbstractActionGame, profile: Profile, keys: Array, spread: int = 1024, steps: int = 60
) -> Vector:
    """The best action found for each player, from four keys."""
    shift_key, play_key, rival_key, choice_key = keys
    space, is_pure = product_of(game.spaces), all(isinstance(s, Point) for s in profile)
    draws = _DRAWS_ON_A_LATTICE if game.is_integrated(profile) else _DRAWS_TO_CLIMB
    played = joined(game.spaces, [in_play(strategy, play_key) for strategy in profile])
    centres, scatter = offers(space, played[:1] if is_pure else played, spread, shift_key)
    if has_jumps(game) and not is_pure:  # Two rivals' actions may leave a sliver between them.
        scatter = jnp.concatenate([scatter, _discontinuities(game, played)])
    terrain = terrain_of(space, _action_values(game, profile, rival_key, draws), played.dtype)
    if not game.is_sampled(profile) and (listed := exhaust(terrain, played[0])):
        return listed[0][0]
    if is_pure and is_simulated(game):
        terrain = terrain._replace(effort=_FRUGAL)
    if is_pure and space.sizes.max() == 1 and not game.is_random():
        return explore(terrain, centres, scatter)[0][0]  # One line is the whole space.
    starts, spares = (
        _STARTS_IF_PURE if is_pure else _STARTS_IF_MIXED,
        _UNCLIMBED * game.is_sampled(profile),
    )
    if not (is_pure or spares) and space.sizes.max() > 1:
        # Against a mixture many peaks nearly tie, often where ridges cross, which stop a climb.
        work = (1 + space.sizes.max()) * numbers_computed(terrain.values, played[0])
        starts = starts._replace(swept=int(_SWEEPING // work))
    found, _ = explore(terrain, centres, scatter, starts._replace(best=starts.best + spares))
    rows, heights = climb(terrain, found[: len(found) - spares], steps, is_differentiable(game))
    if game.is_sampled(profile):
        # Near an equilibrium the noise of the draws is all there is to climb, and every start
        # may end on one false hill. So choose on more draws, and among unclimbed actions too.
        rows = jnp.concatenate([rows, found, scatter[:_UNCLIMBED], *_corners(game, profile)])
        fresh = _action_values(game, profile, choice_key, _DRAWS_TO_CHOOSE)
        heights = usable(jax.lax.map(fresh, rows, batch_size=_CHOSEN_AT_ONCE))
    return terrain.chosen(rows, heights.argmax(axis=0)[None])[0]


def _corners(game: AbstractActionGame, profile: Profile) -> list[Rows]:
    """The corners of cells. A density changes there, so that is where a gain tends to peak."""
    if not all(isinstance(strategy, Cells) for strategy in profile):
        return []
    most = max(len(strategy.logits) for strategy in profile)
    return [joined(game.spaces, [cycled(edges(strategy)[0], most) for strategy in profile])]


def in_play(strategy: AbstractContinuousStrategy, key: Key, count: int = _IN_PLAY) -> Array:
    """Some of the actions that a strategy plays: the likeliest, where they can be listed."""
    if (support := strategy.support()) is None:
        variates = (jnp.arange(count) + shift_of(key)) / count
        return (strategy.at_levels(variates) or strategy.draw(key, count))[0]
    actions, probs = support
    if len(actions) > count:
        return actions[jax.lax.top_k(probs, count)[1]]
    return cycled(actions, count)


def _discontinuities(game: AbstractActionGame, joints: Rows) -> Rows:
    """Actions at, and one rounding either side of, the largest jumps near some joint actions.

    For each row, one coordinate of each player's action crosses the range of play. The intervals on
    which the payoff departs most from its trend are bisected until their ends are neighbours.
    """
    space = product_of(game.spaces)
    blocks, extent = (
        Blocks(space.sizes),
        2 * jnp.abs(joints).max(axis=0)[columns_of_rivals(space)].max(axis=0),
    )
    rows = np.arange(len(joints))[:, None]
    axes = np.hstack([rows % size == np.arange(size) for size in space.sizes])

    def along_line(joint: Vector, axis: Array) -> Array:
        def rises(points: Array) -> Float[Array, "steps players"]:
            earned = jax.vmap(lambda x: deviation_payoffs(game, joint, space.project(x), jr.key(0)))
            values = earned(points)
            return jnp.diff(jnp.nan_to_num(values, posinf=FORBIDDEN, neginf=-FORBIDDEN), axis=0)

        def halve(_: Array, pair: Array) -> Array:
            points = jnp.stack([pair[0], (pair[0] + pair[1]) / 2, pair[1]])
            left, right = jnp.abs(rises(points))
            return jnp.where(blocks.spread(left > right)[None], points[:2], points[1:])

        line = jnp.linspace(joint - axis * extent, joint + axis * extent, _GRID + 1)
        trend = rises(line).T
        before, after = (jnp.abs(trend - jnp.roll(trend, shift, axis=1)) for shift in (1, -1))
        steps = jax.lax.top_k(jnp.minimum(before, after) + _STEEPNESS * jnp.abs(trend), _JUMPS)[1]
        steps = blocks.spread(steps.T)
        pairs = jnp.stack([jnp.take_along_axis(line, i, axis=0) for i in (steps, steps + 1)])
        low, high = jax.vmap(lambda p: jax.lax.fori_loop(0, _HALVINGS, halve, p), 1, 1)(pairs)
        # A tie is a third value between the two sides, and only one of its two jumps was found.
        return jnp.concatenate([low, high, low - 2 * (high - low), high + 2 * (high - low)])

    return space.project(jax.vmap(along_line)(joints, jnp.asarray(axes)).reshape(-1, space.size))
