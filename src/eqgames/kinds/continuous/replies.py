"""Gauss–Seidel best responses, each found by the search that the judge uses."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Int

from eqgames.compile.facts import calls_host, has_derivative, may_jump, numbers_computed
from eqgames.core.checks import checked
from eqgames.core.names import tagged
from eqgames.core.trees import branch, float_dtype, select, stop_gradient
from eqgames.core.types import Index, Key, PerPlayer, Profile, Tree, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.integers import count_actions, has_integers, integer_mask
from eqgames.interfaces.joint_spaces import Product, product_of
from eqgames.interfaces.kind import entry_for, is_kind
from eqgames.interfaces.solver import AbstractSolver, Step
from eqgames.interfaces.spaces import Box
from eqgames.kinds.continuous.actions import AbstractActionGame, payoffs_at
from eqgames.kinds.continuous.joint import JointGame
from eqgames.kinds.continuous.probing import at_every_scale, has_jumps
from eqgames.kinds.continuous.strategies import Particles, Point, as_particles, with_atoms
from eqgames.numerics.scales import FORBIDDEN, LEAP, beyond_rounding, ordinary_size
from eqgames.search.climber import Layout, flatten
from eqgames.search.integers import assignments
from eqgames.search.lines import beats, sweep
from eqgames.search.pipeline import Starts, climb, exhaust, explore
from eqgames.search.stakes import gains_of, rounding_of
from eqgames.search.terrain import (
    COARSE,
    Effort,
    Terrain,
    terrain_of,
    terrain_of_parameters,
    usable,
)
from eqgames.solvers.polished import polish

_DRAWS = 256  # First profiles that stand for a space, in a game that has none.
_TINY = 1e-30  # Keeps a divisor above 0, in float32 too.

_MARGIN = 2  # In roundings of an action. Beside a jump, a try scores the worse of its two sides.
_MOST = 16  # Players, and coordinates of each. Past that, sweeps cost too much to be a polisher.
_FRUGAL = Effort(stride=8, zoom=2, peaks=1, precision=1e-6)
_COSTLY = 300_000  # Numbers computed for one point on each line. A full sweep then takes a second.
_NO_GAIN, _ROUNDINGS = 1e-6, 8  # A share of the stakes: well within every default tolerance.
# These are empirical.
_SWEEPS_PER_CHECK, _STEPS_TO_CLIMB, _STEPS_TO_POLISH = 10, 30, 100
_POLISH_EVERY, _PATIENCE, _PROGRESS = 3, 8, 0.9
_SWEEPS_BEFORE_TABLE, _MOST_OUTCOMES = 20, 2**16


def suits_replies(sizes: Sequence[int]) -> bool:
    """Whether players with these numbers of coordinates are few enough to polish by sweeps."""
    return max(len(sizes), *sizes) <= _MOST


class Trend(NamedTuple):
    """What the sweeps' own course has shown."""

    earnings: PerPlayer
    least: PerPlayer
    most: PerPlayer
    """With `least`, the range of each player's gains. A cycle stays inside it."""
    stalls: Int[Array, ""]
    is_at_rest: Bool[Array, ""]

    def after(self, before: PerPlayer, after: PerPlayer, is_at_rest: Array) -> "Trend":
        """The trend once a sweep has changed each player's payoff so."""
        gains = jnp.nan_to_num(after - before)
        least = jnp.where(gains > 0, jnp.minimum(gains, self.least), self.least)
        is_new = ((least < _PROGRESS * self.least) | (_PROGRESS * gains > self.most)).any()
        least, most = select(is_new, (least, jnp.maximum(gains, self.most)), self[1:3])
        return Trend(after, least, most, jnp.where(is_new, 0, self.stalls + 1), is_at_rest)


class ReplyState(NamedTuple):
    """The pure strategies, and whether to stop."""

    pure: Profile
    is_settled: Bool[Array, ""]
    trend: Trend | None = None


@tagged("BestReplies")
class BestReplies(AbstractSolver):
    """The players move in turn to their best pure strategy, by the search that measures regrets.

    That looks at every distance and along each coordinate, so neither units nor a generous space
    matter. It needs no gradient, so it finds an equilibrium at the discontinuity where a penalty
    begins, and keeps a rounding's margin from that. It may cycle. Particles start from their mean,
    and a penalised start gives way to one that is not. It asks to stop once nobody moves, and has
    no derivative. Where the payoff is costly, or a `simulator`, it looks at fewer points.

    Where all actions are whole numbers and there are at most 65,536 joint ones, 20 sweeps that
    do not settle give way to a look at them all, which finds a pure equilibrium if there is one.

    Args:
        polisher: A solver that converges quickly from nearby. Every third sweep then starts from
            its answer, which is taken if nobody gains there, and is otherwise forgotten. It also
            asks to stop once the sweeps cycle.

    Example:
        ```python
        import eqgames as eqg

        solver = eqg.BestReplies(eqg.Newton())
        ```
    """

    polisher: AbstractSolver | None

    @checked
    def __init__(self, polisher: AbstractSolver | None = None) -> None:
        self.polisher = polisher

    def first_iterate(self, game: AbstractGame, profile: Profile) -> Profile:
        if any(isinstance(strategy, Particles) for strategy in profile):
            return profile
        return _off_penalties(stop_gradient(game.unwrapped()), profile)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> ReplyState:
        game, pure = stop_gradient((game.unwrapped(), tuple(map(_as_pure, profile))))
        has_moved = any(isinstance(strategy, Particles) for strategy in profile)
        pure, no = _off_penalties(game, pure) if has_moved else pure, jnp.array(False)
        zeros = jnp.zeros(len(Layout(pure).sizes), float_dtype(pure))
        trend = Trend(zeros - jnp.inf, zeros + jnp.inf, zeros, jnp.int32(0), no)
        return ReplyState(pure, no, None if self.polisher is None else trend)

    def step(
        self, game: AbstractGame, profile: Profile, state: ReplyState, index: Index, key: Key
    ) -> Step:
        game = stop_gradient(game.unwrapped())
        if self.polisher is None:
            start = state.pure
            if space := _small_table(game, start):
                from_table = partial(_least_regret, cast(AbstractActionGame, game), space, start)
                start = branch(index == _SWEEPS_BEFORE_TABLE, from_table, lambda: state.pure)
            end, _, _ = _swept(game, start, key)
            state = ReplyState(end, (flatten(end) == flatten(start)).all())
        else:
            state = _with_polisher(self.polisher, game, state, index, key)
        return Step(tuple(map(_like, profile, state.pure)), state, 1, 0)

    def check_interval(self) -> int:
        return _SWEEPS_PER_CHECK

    def should_stop(
        self, game: AbstractGame, profile: Profile, state: ReplyState
    ) -> Bool[Array, ""]:
        return state.is_settled


def _small_table(game: AbstractGame, pure: Profile) -> Product | None:
    """The joint space, if its actions are few and their payoffs exact."""
    if not (is_kind(game, AbstractActionGame) and all(isinstance(s, Point) for s in pure)):
        return None
    space = product_of([point.space for point in pure])
    is_small = math.prod(map(count_actions, space.parts)) <= _MOST_OUTCOMES
    return space if is_small and not cast(AbstractActionGame, game).is_random() else None


def _least_regret(game: AbstractActionGame, space: Product, like: Profile) -> Profile:
    """Of all pure profiles, the one whose largest regret is least."""
    boxes = cast(Sequence[Box], space.parts)
    low, high = np.concatenate([[box.low.ravel(), box.high.ravel()] for box in boxes], axis=1)
    joints = assignments(Product((Box(low, high, integer=True),)), flatten(like), _MOST_OUTCOMES)
    payoffs = usable(jax.vmap(lambda joint: payoffs_at(game, joint, None), out_axes=1)(joints))
    tables = payoffs.reshape(len(boxes), *(int(count_actions(box)) for box in boxes))
    regrets = [gains_of(table.max(axis=i, keepdims=True), table) for i, table in enumerate(tables)]
    return eqx.combine(Layout(like).unflatten(joints[jnp.stack(regrets).max(0).argmin()]), like)


def _with_polisher(
    polisher: AbstractSolver, game: AbstractGame, state: ReplyState, index: Index, key: Key
) -> ReplyState:
    """A sweep of either sort. They share one search, which is most of what is compiled."""
    own, trend, may_leap = state.pure, cast(Trend, state.trend), _may_jump(game, state.pure)
    # A polisher cannot see a penalty, so the sweeps first show what is earned outside one.
    is_test = (index % _POLISH_EVERY == 0) & (index >= may_leap)
    start = branch(is_test, lambda: polish(polisher, game, own, key, _STEPS_TO_POLISH), lambda: own)
    end, before, after = _swept(game, start, key)
    stakes, noise = entry_for(game, "stakes")(game, start, key)
    rounding = jnp.maximum(rounding_of(before, after), noise)
    holds = (gains_of(after, before) <= _NO_GAIN * stakes + _ROUNDINGS * rounding).all()
    if may_leap:  # Where all are penalised, nobody can escape alone: an equilibrium of no use.
        loss = jnp.where(trend.is_at_rest, 1, LEAP) * (stakes + _ROUNDINGS * rounding)
        holds &= (trend.earnings - before <= loss).all()
    is_over = trend.is_at_rest | (trend.stalls >= _PATIENCE)
    tested = ReplyState(select(holds, start, own), holds | is_over, trend)
    trend = trend.after(before, after, (flatten(end) == flatten(own)).all())
    return select(is_test, tested, ReplyState(end, jnp.array(False), trend))


def _may_jump(game: AbstractGame, pure: Profile) -> bool:
    if isinstance(game, AbstractActionGame):
        return has_jumps(game)
    return may_jump(lambda profile: game.utilities(profile, jr.key(0)), pure)


def _swept(game: AbstractGame, pure: Profile, key: Key) -> tuple[Profile, PerPlayer, PerPlayer]:
    """The profile once all have moved, and what each earned before and after their turn."""
    layout, start, whole = Layout(pure), flatten(pure), _terrain(game, pure)
    owners, is_vector = (
        np.repeat(np.arange(len(layout.sizes)), layout.sizes),
        bool(layout.sizes.max() > 1),
    )
    sides = np.array([-1.0, 1] if _may_jump(game, pure) else [0.0])
    margins = (1 + _MARGIN * jnp.finfo(start.dtype).eps * sides).astype(start.dtype)

    def strategies(x: Vector) -> Profile:
        return eqx.combine(layout.unflatten(x), pure)

    def earned(player: Array, x: Vector, own: Vector) -> Array:
        if isinstance(game, JointGame):  # It need not compute the others' deviations.
            return game.joint_payoffs(own, None)[player]
        return game.deviation_utilities(strategies(x), strategies(own), key)[player]

    lines = len(layout.sizes) * (layout.sizes.max() + is_vector)
    call = earned, jnp.int32(0), start, start
    is_costly = int(lines) * numbers_computed(*call) > _COSTLY
    effort = _FRUGAL if calls_host(*call) else COARSE if is_costly else Effort()

    def turn(x: Vector, player: Array) -> tuple[Vector, tuple[Array, Array]]:
        payoff = partial(earned, player, x)

        def feasible(own: Vector) -> Vector:
            return jnp.where(owners == player, whole.project(own), x)

        def values(own: Vector) -> PerPlayer:
            if len(margins) == 1:
                return jnp.full(len(layout.sizes), payoff(own))
            both = own[None] * margins[:, None]
            if whole.discrete is not None:  # A whole number is exact, and needs no margin.
                both = jnp.where(integer_mask(whole.discrete)[None], own[None], both)
            both = jax.vmap(feasible)(both)
            return jnp.full(len(layout.sizes), jax.vmap(payoff)(both).min())

        terrain = whole._replace(values=values, project=feasible, effort=effort)
        best, height = _reply(terrain, x, is_vector, has_derivative(jax.grad(payoff), x))
        return best, (usable(values(x))[0], height)

    end, (before, after) = jax.lax.scan(turn, start, jnp.arange(len(layout.sizes)))
    return strategies(end), before.astype(start.dtype), after.astype(start.dtype)


def _reply(
    terrain: Terrain, x: Vector, is_vector: bool, has_gradient: bool
) -> tuple[Vector, Array]:
    """The best action found for the one player whom the terrain lets move, and its value."""
    if listed := exhaust(terrain, x):
        return listed[0][0], listed[1][0, 0]
    if terrain.discrete is not None or (is_vector and terrain.effort == Effort()):
        rows, heights = explore(terrain, x[None], x[None][:0], Starts() if is_vector else None)
    else:
        rows, heights = (part[None] for part in sweep(terrain, x))
    if not is_vector:  # One line is the whole space.
        return rows[0], heights[0, 0]
    ends, tops = climb(terrain, rows, _STEPS_TO_CLIMB, has_gradient)
    best = tops[:, 0].argmax()
    climbed, swept = (ends[best], tops[best, 0]), (rows[0], heights[0, 0])
    return select(beats(climbed[1], swept[1]), climbed, swept)


def _terrain(game: AbstractGame, pure: Profile) -> Terrain:
    """With no values yet."""
    dtype = float_dtype(pure)
    if all(isinstance(strategy, Point) for strategy in pure):
        return terrain_of(product_of([point.space for point in pure]), jnp.sum, dtype)
    return terrain_of_parameters(jnp.sum, pure, _scattered(game, pure).astype(dtype))


def _scattered(game: AbstractGame, pure: Profile) -> Array:
    """Pure profiles from all over the game, as vectors. They are always the same."""
    if all(isinstance(strategy, Point) for strategy in pure):
        return at_every_scale([point.space for point in pure])
    keys = jr.split(jr.key(0), _DRAWS)
    return jax.vmap(lambda key: flatten(tuple(map(_as_pure, game.init(key)))))(keys)


def _off_penalties(game: AbstractGame, pure: Profile) -> Profile:
    """`pure`; or if it is penalised, which no player alone may be able to undo, a safe draw."""

    def profile(x: Vector) -> Profile:
        return eqx.combine(Layout(pure).unflatten(x), pure)

    start, key = flatten(pure), jr.key(0)
    points = jnp.concatenate([start[None], _scattered(game, pure).astype(start.dtype)])
    values = jax.vmap(lambda x: game.utilities(profile(x), key), out_axes=1)(points)
    values = jnp.nan_to_num(values, nan=-FORBIDDEN, neginf=-FORBIDDEN, posinf=FORBIDDEN)
    shortfalls = values.max(axis=1, keepdims=True) - values
    shortfalls /= shortfalls.max(axis=1, keepdims=True) + _TINY
    safest = shortfalls.max(axis=0).argmin()
    ordinary = ordinary_size(beyond_rounding(values[:, safest, None], values))
    is_penalised = (values[:, safest] - values[:, 0] > LEAP * ordinary).any()
    return profile(points[safest * is_penalised])


def _as_pure(strategy: Tree) -> Tree:
    if isinstance(strategy, Particles):
        point = Point(as_particles(strategy).mean(), strategy.space)
        return point.project() if has_integers([point.space]) else point
    return strategy


def _like(strategy: Tree, pure: Tree) -> Tree:
    if isinstance(strategy, Particles):
        return with_atoms(strategy, pure.action[None], jnp.zeros(1, pure.action.dtype))
    return pure
