"""Regrets and exploitability: exact where the game allows, otherwise estimated."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from eqgames.core.checks import checked
from eqgames.core.types import Key, Profile
from eqgames.games.actions import action_game_of
from eqgames.games.base import AbstractGame
from eqgames.games.validation import check_game, fit_profile
from eqgames.metrics.action_gap import action_gap
from eqgames.metrics.ascent import ascent_gap
from eqgames.metrics.gap import Gap


@eqx.filter_jit
def gap_of(game: AbstractGame, profile: Profile, key: Key) -> Gap:
    """The gap of one profile that is known to fit the game."""
    # GPUs would otherwise multiply float32 matrices at reduced precision.
    with jax.default_matmul_precision("highest"):
        exact = game.exact_regrets(profile)
        if exact is not None:
            return Gap(exact, jnp.zeros_like(exact), jnp.array(True), exact=True)
        if (actions := action_game_of(game)) is not None:
            return action_gap(actions, profile, key)
        return ascent_gap(game, profile, key)


@eqx.filter_jit
def _exact_regrets(game: AbstractGame) -> Array | None:
    return game.exact_regrets(game.init(jr.key(0)))


def has_exact_gap(game: AbstractGame) -> bool:
    """Whether the game's regrets are computed, not estimated."""
    return eqx.filter_eval_shape(_exact_regrets, game) is not None


@checked
def measure_gap(game: AbstractGame, profile: Profile | list, key: Key | None = None) -> Gap:
    """The regrets of `profile`, with their standard errors and whether they are exact.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        key: Drives the search where the gap is estimated; a fixed key if None.
    """
    profile, batch = fit_profile("profile", profile, check_game(game))
    measure = gap_of
    for _ in batch:
        measure = eqx.filter_vmap(measure, in_axes=(None, eqx.if_array(0), None))
    return measure(game, profile, jr.key(0) if key is None else key)


@checked
def regrets(
    game: AbstractGame, profile: Profile | list, key: Key | None = None
) -> Float[Array, "*batch players"]:
    r"""What each player could gain by deviating alone, $\sup_{y_i} u_i(y_i, x_{-i}) - u_i(x)$.

    Exact on finite games. Otherwise **an estimate of a lower bound**: `measure_gap`, which takes
    the same arguments, says which and gives the standard errors.
    """
    return measure_gap(game, profile, key).regrets


@checked
def exploitability(
    game: AbstractGame, profile: Profile | list, key: Key | None = None
) -> Float[Array, "*batch"]:
    """The sum of the `regrets`, also called NashConv: exact or an estimate, as they are."""
    return measure_gap(game, profile, key).exploitability
