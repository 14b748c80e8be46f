"""The estimator and the tolerance of each built-in kind of game."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

from eqgames.core.trees import stop_gradient
from eqgames.core.types import Key, PerPlayer
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame, is_small
from eqgames.games.kinds import register_kind
from eqgames.metrics.action_scales import has_jumps, payoff_ranges
from eqgames.metrics.ascent import AscentEstimator
from eqgames.metrics.base import AbstractEstimator, ExactEstimator, has_exact_regrets
from eqgames.metrics.search import SearchEstimator
from eqgames.strategies.continuous import Particles, Point

_SAMPLED_PROFILES = 16
_MOST_PLAYERS, _MOST_DIMENSIONS = 8, 8


@eqx.filter_jit
def general_tolerance(game: AbstractGame) -> PerPlayer:
    """A small share of how much each player's utility varies between random profiles."""

    def utilities(key: Key) -> PerPlayer:
        return game.utilities(game.init(key), jr.key(0))

    sampled = jax.lax.map(utilities, jr.split(jr.key(1), _SAMPLED_PROFILES))
    sampled = jax.lax.stop_gradient(jnp.where(jnp.isfinite(sampled), sampled, jnp.nan))
    # Quartiles, because one wild profile must not loosen the tolerance.
    low, high = jnp.nanquantile(sampled, jnp.array([0.25, 0.75]), axis=0)
    return 1e-4 * jnp.nan_to_num(high - low)


@eqx.filter_jit
def finite_tolerance(game: AbstractFiniteGame) -> PerPlayer:
    """A share of each player's range of payoffs."""
    low, high = jax.lax.stop_gradient(game.payoff_bounds())
    in_float64 = 1e-9 / len(low) if is_small(game) else 1e-6
    return (high - low) * (in_float64 if low.dtype == jnp.float64 else 1e-5)


@eqx.filter_jit
def action_tolerance(game: AbstractActionGame) -> PerPlayer:
    """A share of the range over which each player's own action moves their payoff."""
    profile = game.init(jr.key(0))
    if_exact = 1e-5 if all(isinstance(strategy, Point) for strategy in profile) else 2e-4
    return (2.5e-3 if game.is_sampled(profile) else if_exact) * payoff_ranges(stop_gradient(game))


def suits_cells(game: AbstractActionGame) -> bool:
    """Whether the players may mix, in few dimensions, over a payoff that can jump."""
    profile = eqx.filter_eval_shape(game.init, jr.key(0))
    small = len(profile) <= _MOST_PLAYERS and all(s.size <= _MOST_DIMENSIONS for s in game.spaces)
    return small and all(isinstance(s, Particles) for s in profile) and has_jumps(game)


def _tolerance_over_spaces(game: AbstractActionGame) -> PerPlayer:
    if not suits_cells(game) or game.is_random():
        return action_tolerance(game)
    return _tolerance_of_cells(game)


@eqx.filter_jit
def _tolerance_of_cells(game: AbstractActionGame) -> PerPlayer:
    simple = len(game.spaces) <= 2 and all(space.size == 1 for space in game.spaces)
    return (2e-4 if simple else 1e-3) * payoff_ranges(stop_gradient(game))


def _exact_or(estimator: AbstractEstimator, game: AbstractGame) -> AbstractEstimator:
    return ExactEstimator() if has_exact_regrets(game) else estimator


register_kind(AbstractGame, estimator=partial(_exact_or, AscentEstimator()), tol=general_tolerance)
register_kind(AbstractFiniteGame, tol=finite_tolerance)
register_kind(
    AbstractActionGame, estimator=partial(_exact_or, SearchEstimator()), tol=_tolerance_over_spaces
)
