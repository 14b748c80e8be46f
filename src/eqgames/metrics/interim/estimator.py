"""The gap of a game with private information."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count
from eqgames.core.control import repeat
from eqgames.core.lattice import scrambled, stirred
from eqgames.core.trees import select, stop_gradient
from eqgames.core.types import Count, Key, Profile, Scalar
from eqgames.games.base import AbstractGame
from eqgames.games.bayesian.game import BayesianGame, for_each_player
from eqgames.games.bayesian.play import Play, draw, played
from eqgames.games.bayesian.roles import for_each_group, needs_bayesian
from eqgames.games.bayesian.windows import Windows
from eqgames.games.validation import check_game, fit_profile
from eqgames.metrics.base import AbstractEstimator
from eqgames.metrics.gap import Gap
from eqgames.metrics.interim.search import Options, Sums

_BATCH = 4096
# Shares of the draws: five rounds close in on the best actions, and the last two score them.
_ROUNDS = 1 / np.array([256, 256, 256, 64, 16, 2, 2])


class InterimRegrets(eqx.Module):
    """One player's estimated regret, signal by signal. Noise can make an entry negative.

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


class _Found(NamedTuple):
    by_signal: InterimRegrets
    regret: Scalar
    error: Scalar
    stakes: Scalar
    rounding: Scalar


class InterimEstimator(AbstractEstimator):
    """Estimates the gain of a best response that sees its own signal.

    At each point of a grid of signals it tries shifts of the player's own action, actions just
    past the rivals', and actions all over their space, on which it closes in. Then each of two
    fresh samples scores the other's choices, so noise does not pass for gain. Choosing by noisy
    scores misses some gain, so the standard error also counts how much better the choices looked
    on the draws that chose them.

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
        regrets, errors, stakes, rounding = (jnp.stack([x[i] for x in found]) for i in range(1, 5))
        return Gap(
            jnp.where(is_shared, regrets, jnp.nan), errors, is_shared, False, stakes, rounding
        )

    @checked
    def by_signal(
        self, game: AbstractGame, profile: Profile | list, key: Key
    ) -> tuple[InterimRegrets, ...]:
        """Each player's regret at each signal, for one profile or several along leading axes."""
        profile, batch = fit_profile("profile", profile, check_game(game))

        def measure(game: AbstractGame, profile: Profile, key: Key) -> Any:
            found, is_shared = self._found(game, profile, key)
            return jax.tree.map(lambda x: jnp.where(is_shared, x, jnp.nan), [x[0] for x in found])

        for _ in batch:
            measure = eqx.filter_vmap(measure, in_axes=(None, eqx.if_array(0), None))  # pyright: ignore
        return tuple(eqx.filter_jit(measure)(game, profile, key))

    def _found(self, game: AbstractGame, profile: Profile, key: Key) -> tuple[tuple, Array]:
        """An entry for each strategy, and whether symmetric players do share theirs."""
        rules, profile = stop_gradient((needs_bayesian(game, type(self).__name__), profile))
        if len(profile) == len(rules.groups):
            return self._of_groups(rules, profile, key), jnp.array(True)
        leaders = for_each_group(rules, profile)
        is_shared = jnp.asarray(eqx.tree_equal(for_each_player(rules, leaders), tuple(profile)))
        return for_each_player(rules, self._of_groups(rules, leaders, key)), is_shared

    def _of_groups(self, game: BayesianGame, profile: Profile, key: Key) -> tuple[_Found, ...]:
        @jax.jit  # So that it is traced once.
        def sample(key: Key) -> tuple[Play, list[Array]]:
            first, *others = scrambled(key, 1 + len(game.groups))
            play = played(draw(game, first, _BATCH), profile, game.groups)
            triples = zip(game.knots, game.groups, others, strict=True)
            return play, [knots.nearby(play.signals[g[0]], k) for knots, g, k in triples]

        first, second = scrambled(key, 2)
        pilot, pilot_knots = sample(first)
        everyone = [Options(game, group, pilot) for group in range(len(game.groups))]
        start = [options.first_windows() for options in everyone]
        batches = np.ceil(_ROUNDS * self.draws / _BATCH).astype(np.int32).clip(2)

        @jax.jit
        def batch(windows: list[Windows], key: Key) -> list[Sums]:
            play, knots = sample(key)
            return [o.sums(play, k, w) for o, k, w in zip(everyone, knots, windows, strict=True)]

        def search(windows: list[Windows], turn: tuple) -> tuple[list[Windows], list[Sums]]:
            key, times, narrows = turn

            def add(carry: tuple) -> tuple:
                index, total = carry
                return index + 1, jax.tree.map(jnp.add, total, batch(windows, stirred(key, index)))

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, windows, key))
            sums = repeat(add, (jnp.int32(0), zeros), times, at_most=int(batches[-1]))[1]
            return select(
                narrows, list(map(Options.narrowed, everyone, windows, sums)), windows
            ), sums

        narrows = np.arange(len(batches)) < len(batches) - 2
        _, rounds = jax.lax.scan(search, start, (scrambled(second, len(batches)), batches, narrows))
        scales = [
            _scales(o, pilot, k, w) for o, k, w in zip(everyone, pilot_knots, start, strict=True)
        ]
        return tuple(map(_summary, everyone, jax.tree.map(lambda x: x[-2:], rounds), scales))


def _scales(options: Options, play: Play, knots: Array, windows: Any) -> tuple[Scalar, Scalar]:
    """The typical change in payoff from a long shift, in the direction where it is least; and
    the rounding of the payoffs."""
    actions = options.actions(play, knots, windows)
    earned = options.payoffs(
        play, jnp.concatenate([actions[:, :1], actions[:, options.longest]], 1)
    )
    changes = jnp.nan_to_num(jnp.abs(earned[:, 1:] - earned[:, :1]), posinf=0)
    # A median, so that a fine sets no scale.
    typical = jnp.nanmedian(jnp.where(changes > 0, changes, jnp.nan), axis=0)
    stakes = jnp.nan_to_num(jnp.nanmin(typical * (changes > 0).mean(axis=0)))
    return stakes, 2 * jnp.finfo(earned.dtype).eps * jnp.abs(earned[:, 0]).mean()


def _summary(options: Options, halves: Sums, scales: tuple) -> _Found:
    """Each of two samples scores the options that the other chose."""
    means, counts = halves.means(), halves.counts.sum(axis=0)[:, 0]
    choices = jnp.nan_to_num(means).argmax(axis=-1, keepdims=True)[::-1]
    scores, errors = (jnp.take_along_axis(x, choices, -1)[..., 0] for x in (means, halves.errors()))
    # A score is no help where the profile's own payoff is NaN.
    regrets = jnp.where(jnp.isnan(means).any(axis=(0, 2)), jnp.nan, scores.mean(axis=0))
    probs, errors = counts / counts.sum(), jnp.linalg.norm(errors, axis=0) / 2
    regret, hope = probs @ regrets, probs @ means.max(axis=-1).mean(axis=0)
    variance = probs**2 @ errors**2 + probs @ (regrets - regret) ** 2 / counts.sum()
    # The true regret lies between the two: for a smooth payoff, about halfway.
    doubt = jnp.maximum(hope - jnp.maximum(regret, 0), 0) / 4
    by_signal = InterimRegrets(options.knots.signals(), probs, regrets, errors)
    return _Found(by_signal, regret, jnp.sqrt(variance + doubt**2), *scales)
