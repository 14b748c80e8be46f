"""The gap of a Bayes–Nash equilibrium: the mean over signals s of the interim regret,

    max_a E[u(a, others' actions) - u(own action, others' actions) | s].

The search for a is our own heuristic, with empirical constants. Its choices are cross-validated,
as the maximum of noisy means is biased upwards.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count
from eqgames.core.names import tagged
from eqgames.core.trees import repeat, replace, select, stop_gradient
from eqgames.core.types import Count, Key, PerPlayer, Profile, Scalar, Tree, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import AbstractEstimator, Gap
from eqgames.interfaces.joint_spaces import Product, columns_of_rivals, joined, parted, product_of
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.validation import check_game, fit_profile
from eqgames.kinds.bayesian.game import BayesianGame, for_each_player
from eqgames.kinds.bayesian.play import (
    WORST,
    Play,
    bounded,
    draw,
    payoffs,
    payoffs_of_one_draw,
    payoffs_of_options,
    played,
)
from eqgames.kinds.bayesian.symmetry import for_each_group, needs_bayesian
from eqgames.kinds.bayesian.windows import (
    FEW_KNOTS,
    Windows,
    cell_centres,
    range_of_play,
    whole_space,
)
from eqgames.numerics.qmc import low_discrepancy
from eqgames.search.climber import Blocks
from eqgames.search.pipeline import explore
from eqgames.search.stakes import rounding_of, stakes_of
from eqgames.search.terrain import terrain_of

_STEPS = np.array([0.004, 0.012, 0.035, 0.11, 0.33])  # Shares of the range in which play lies.
_MOST_AXES, _DIRECTIONS = 3, 4  # With more coordinates, shifts take scattered directions instead.
_SIGMAS = 3  # Standard errors within which a cell may yet be the best.
_QUANTILES, _NUDGE = 17, 1e-5  # Of the rivals' play; the relative step past one, above rounding.
_PROBES = 512  # Draws, for the stakes.
_BATCH = 4096  # Draws at once, which bounds the memory.
# Shares of the draws: five rounds close in on the best actions, and the last two score them.
_ROUNDS = 1 / np.array([256, 256, 256, 64, 16, 2, 2])


class _Sums(NamedTuple):
    """Over the draws at each knot: their number, and each option's gains and squared gains."""

    counts: Array
    gains: Array
    squares: Array

    def means(self) -> Array:
        return self.gains / jnp.maximum(self.counts, 1)

    def errors(self) -> Array:
        """The standard errors of the means."""
        counts = jnp.maximum(self.counts, 1)
        return jnp.sqrt(jnp.maximum(self.squares / counts - self.means() ** 2, 0) / counts)


class _Options:
    """A player's options at each knot: to stay, shift, pass a rival, go far, or play a cell."""

    def __init__(self, game: BayesianGame, group: int, play: Play, knots: Array) -> None:
        self._game, self.knots, self.player = game, game.knots[group], game.groups[group][0]
        self.space = space = game.spaces[self.player]
        self._centres = jnp.asarray(cell_centres(space, self.knots)[0], float)
        size = space.size
        axes = np.eye(size) if size <= _MOST_AXES else 2 * low_discrepancy(_DIRECTIONS, size) - 1
        directions = np.concatenate([axes, np.ones((int(size > 1), size))])
        directions = np.concatenate([directions, -directions])
        moves = (_STEPS[:, None, None] * directions[None]).reshape(-1, size)
        reach = range_of_play(space, play.actions[self.player])
        self._shifts = jnp.pad(jnp.asarray(moves, float), ((1, 0), (0, 0))) * reach[None]
        self._past_rivals = _past_rivals(play, self.player, reach, self.knots.count <= FEW_KNOTS)
        self._explored = self._explore(play, knots)

    def _explore(self, play: Play, knots: Array) -> Array:
        """For each knot, the best action that the search at every distance finds on these draws."""
        count, own = self.knots.count, play.actions[self.player].reshape(len(knots), -1)

        def values(actions: Vector) -> Array:
            earned = self.payoffs(play, actions.reshape(count, 1, -1)[knots])[:, 0]
            return jax.ops.segment_sum(bounded(earned), knots, count)

        terrain = terrain_of(Product((self.space,) * count), values, own.dtype)
        start = jnp.zeros((count, own.shape[1]), own.dtype).at[knots].max(own).reshape(1, -1)
        return explore(terrain, terrain.project(start), start[:0])[0].reshape(count, 1, -1)

    def actions(self, play: Play, knots: Array, windows: Windows) -> Array:
        """Every option in every draw."""
        own = play.actions[self.player].reshape(len(knots), 1, -1)
        cells = Windows(windows.low[knots], windows.high[knots]).at(self._centres)
        past = jnp.broadcast_to(self._past_rivals, (len(knots), *self._past_rivals.shape))
        return jnp.concatenate(
            [own + self._shifts[None], past, self._explored[knots], cells], axis=1
        )

    def payoffs(self, play: Play, actions: Array) -> Array:
        return payoffs_of_options(self._game, play, self.player, actions)

    def sums(self, play: Play, knots: Array, windows: Windows) -> _Sums:
        """The gains over staying. An option that gives NaN loses."""
        earned = self.payoffs(play, self.actions(play, knots, windows))
        own = earned[:, :1]
        gains = jnp.where(jnp.isnan(earned) & ~jnp.isnan(own), WORST, earned - own)
        gains = jnp.clip(jnp.where(earned == own, 0, gains), WORST, -WORST)
        parts = jnp.ones_like(own), gains, gains**2
        return _Sums(*(jax.ops.segment_sum(part, knots, self.knots.count) for part in parts))

    def narrowed(self, windows: Windows, sums: _Sums) -> Windows:
        """The windows around the cells that may yet be the best."""
        means, errors = (x[:, -len(self._centres) :] for x in (sums.means(), sums.errors()))
        floor = (means - _SIGMAS * errors).max(axis=1, keepdims=True)
        return windows.around(self.space, self.knots, means + _SIGMAS * errors >= floor, 1.0)


def _past_rivals(play: Play, player: int, reach: Array, is_thorough: bool) -> Array:
    """Just past the ends of the rivals' play, and perhaps past its quantiles.

    A payoff has its discontinuities there. A player who mixes is indifferent over too wide a range
    for the cells to close in on them.
    """
    shape = play.actions[player].shape
    rivals = [x for i, x in enumerate(play.actions) if i != player and x.shape == shape]
    if not rivals:
        return reach[None][:0]
    pool = jnp.concatenate(rivals).reshape(-1, len(reach))
    below, above = pool.min(axis=0, keepdims=True), pool.max(axis=0, keepdims=True)
    if is_thorough:
        rows = np.linspace(0, len(pool) - 1, _QUANTILES).astype(int)
        below = above = jnp.sort(pool, axis=0)[rows]
    nudge = _NUDGE * jnp.maximum(reach, jnp.abs(pool).max(axis=0))[None]
    return jnp.concatenate([below - nudge, above + nudge])


class InterimRegrets(eqx.Module):
    """One player's estimated interim regret at each signal. Noise can make an entry negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        game = eqg.second_price()
        timid = game.profile([lambda value: value / 2] * 2)
        first, _ = eqg.InterimEstimator(draws=2**14).by_signal(game, timid, jr.key(0))
        print(first.probs @ first.regrets)  # The mean over signals.
        ```
    """

    signals: Array
    """A grid. Each entry stands for the signals up to its neighbours."""
    probs: Float[Array, "*batch signals"]
    """The chance of each, so that `probs @ regrets` is the player's regret."""
    regrets: Float[Array, "*batch signals"]
    """What the best deviation that was found gains, given the signal."""
    standard_errors: Float[Array, "*batch signals"]


class Found(NamedTuple):
    """One group's regret."""

    by_signal: InterimRegrets
    regret: Scalar
    error: Scalar
    rounding: Scalar


@tagged("InterimEstimator")
class InterimEstimator(AbstractEstimator):
    """Estimates the interim regret: the gain of a best response that sees its own signal.

    At each point of a grid of signals it tries shifts of the player's own action, actions just
    past the rivals', the best that a search at every distance finds, and a grid on which it closes
    in. Then each of two fresh samples scores the other's choices, so noise does not pass for gain.
    Choosing by noisy scores misses some gain, so the standard error also counts how much better the
    choices looked on the draws that chose them.

    Args:
        draws: The size of the two samples together. Memory does not grow with it.

    Raises:
        ValueError: If `draws` is below 1.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        game = eqg.first_price()
        truthful = game.profile([lambda value: value] * 2)
        first, _ = eqg.InterimEstimator(draws=2**16).by_signal(game, truthful, jr.key(0))
        print(first.signals[-1], first.regrets[-1])  # The highest value could gain 1/4.
        ```
    """

    draws: int = eqx.field(static=True)

    @checked
    def __init__(self, *, draws: Count = 2**21) -> None:
        self.draws = count("draws", draws)

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        found, is_shared = self._found(game, profile, key)
        regrets, errors, rounding = (jnp.stack([x[i] for x in found]) for i in range(1, 4))
        regrets = jnp.where(is_shared, regrets, jnp.nan)
        return Gap(regrets, errors, is_shared, rounding=rounding)

    @checked
    def by_signal(
        self, game: AbstractGame, profile: Profile | list, key: Key
    ) -> tuple[InterimRegrets, ...]:
        """Each player's regret at each signal, for one profile or several along leading axes."""
        profile, batch = fit_profile("profile", profile, check_game(game))

        def measure(game: AbstractGame, profile: Profile, key: Key) -> list:
            found, is_shared = self._found(game, profile, key)
            return jax.tree.map(lambda x: jnp.where(is_shared, x, jnp.nan), [x[0] for x in found])

        for _ in batch:
            measure = eqx.filter_vmap(measure, in_axes=(None, eqx.if_array(0), None))  # pyright: ignore
        return tuple(game_jit(measure)(game, profile, key))

    def _found(self, game: AbstractGame, profile: Profile, key: Key) -> tuple[tuple, Array]:
        """An entry for each strategy, and whether symmetric players do share theirs."""
        rules, profile = stop_gradient((needs_bayesian(game, type(self).__name__), profile))
        if len(profile) == len(rules.groups):
            return self._of_groups(rules, profile, key), jnp.array(True)
        leaders = for_each_group(rules, profile)
        is_shared = jnp.asarray(eqx.tree_equal(for_each_player(rules, leaders), tuple(profile)))
        return for_each_player(rules, self._of_groups(rules, leaders, key)), is_shared

    def _of_groups(self, game: BayesianGame, profile: Profile, key: Key) -> tuple[Found, ...]:
        @jax.jit  # So that it is traced once.
        def sample(key: Key) -> tuple[Play, list[Array]]:
            first, *others = jr.split(key, 1 + len(game.groups))
            play = played(draw(game, first, _BATCH), profile, game.groups)
            triples = zip(game.knots, game.groups, others, strict=True)
            return play, [knots.nearby(play.signals[g[0]], k) for knots, g, k in triples]

        first, second = jr.split(key, 2)
        pilot, pilot_knots = sample(first)
        everyone = [_Options(game, group, pilot, knots) for group, knots in enumerate(pilot_knots)]
        start = [whole_space(options.space, options.knots) for options in everyone]
        batches = np.ceil(_ROUNDS * self.draws / _BATCH).astype(np.int32).clip(2)

        @jax.jit
        def batch(windows: list[Windows], key: Key) -> list[_Sums]:
            play, knots = sample(key)
            return [o.sums(play, k, w) for o, k, w in zip(everyone, knots, windows, strict=True)]

        def search(windows: list[Windows], turn: tuple) -> tuple[list[Windows], list[_Sums]]:
            key, times, narrows = turn

            def add(carry: tuple) -> tuple:
                index, total = carry
                following, sums = index + 1, batch(windows, jr.fold_in(key, index))
                return following, jax.tree.map(jnp.add, total, sums)

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, windows, key))
            sums = repeat(add, (jnp.int32(0), zeros), times, at_most=int(batches[-1]))[1]
            narrowed = list(map(_Options.narrowed, everyone, windows, sums))
            return select(narrows, narrowed, windows), sums

        narrows = np.arange(len(batches)) < len(batches) - 2
        _, rounds = jax.lax.scan(search, start, (jr.split(second, len(batches)), batches, narrows))
        earned = for_each_group(game, payoffs(game, pilot))
        roundings = [rounding_of(own, own).mean() for own in earned]
        return tuple(map(_summary, everyone, jax.tree.map(lambda x: x[-2:], rounds), roundings))


def _summary(options: _Options, halves: _Sums, rounding: Scalar) -> Found:
    """Each of two samples scores the options that the other chose."""
    means, counts = halves.means(), halves.counts.sum(axis=0)[:, 0]
    choices = jnp.nan_to_num(means).argmax(axis=-1, keepdims=True)[::-1]
    scores, errors = (jnp.take_along_axis(x, choices, -1)[..., 0] for x in (means, halves.errors()))
    # A score is no help where the profile's own payoff is NaN.
    regrets = jnp.where(jnp.isnan(means).any(axis=(0, 2)), jnp.nan, scores.mean(axis=0))
    probs, errors = counts / counts.sum(), jnp.linalg.norm(errors, axis=0) / 2
    regret, in_sample = probs @ regrets, probs @ means.max(axis=-1).mean(axis=0)
    variance = probs**2 @ errors**2 + probs @ (regrets - regret) ** 2 / counts.sum()
    # The true regret lies between the two: for a smooth payoff, about halfway.
    bias = jnp.maximum(in_sample - jnp.maximum(regret, 0), 0) / 4
    by_signal = InterimRegrets(options.knots.signals(), probs, regrets, errors)
    return Found(by_signal, regret, jnp.sqrt(variance + bias**2), rounding)


def stakes(game: AbstractGame, profile: Profile, key: Key) -> tuple[PerPlayer, PerPlayer]:
    """The `stakes_of` the actions in some draws, for each strategy of the profile."""
    rules = needs_bayesian(game, "A tolerance")
    is_grouped, space = len(profile) == len(rules.groups), product_of(rules.spaces)
    groups = rules.groups if is_grouped else [(player,) for player in range(len(profile))]
    play = played(draw(rules, key, _PROBES), profile, groups)
    joints, leaders = joined(rules.spaces, play.actions), [group[0] for group in groups]

    def earned(joint: Vector, own: Vector, draws: Tree) -> PerPlayer:
        actions, moves = (parted(rules.spaces, space.project(x)) for x in (joint, own))
        return jnp.stack(
            [payoffs_of_one_draw(rules, replace(actions, i, moves[i]), draws)[i] for i in leaders]
        )

    sizes = jnp.abs(joints).mean(axis=0)[columns_of_rivals(space)].max(axis=0)
    anywhere = space.from_unit_cube(jnp.asarray(low_discrepancy(_PROBES, space.size), joints.dtype))
    is_zero = Blocks(space.sizes).reduce(jnp.sum, sizes)[np.array(leaders)] == 0
    return stakes_of(
        earned, joints, play.draws, sizes=sizes, is_zero=is_zero, anywhere=anywhere, is_pure=False
    )
