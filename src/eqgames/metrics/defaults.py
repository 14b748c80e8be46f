"""The estimator and the tolerance of each built-in kind of game."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

from eqgames.core.scales import beyond_rounding, ordinary_size
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Key, PerPlayer, Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.bayesian.game import BayesianGame
from eqgames.games.bayesian.roles import Roles
from eqgames.games.constrained import ConstrainedGame
from eqgames.games.finite import AbstractFiniteGame, is_small, payoff_spans
from eqgames.games.kinds import register_kind
from eqgames.games.sequential import Sequential
from eqgames.games.validation import template_of
from eqgames.metrics.action_scales import has_jumps, payoff_ranges
from eqgames.metrics.ascent import MOST_TO_PROBE, AscentEstimator
from eqgames.metrics.base import (
    AbstractEstimator,
    ExactEstimator,
    SequentialEstimator,
    has_exact_regrets,
)
from eqgames.metrics.climber import Layout
from eqgames.metrics.feasible import FeasibleEstimator
from eqgames.metrics.interim.estimator import InterimEstimator
from eqgames.metrics.search import SearchEstimator
from eqgames.metrics.tolerance import Tolerance
from eqgames.strategies.continuous import Particles, Point

_PROFILES, _PROFILES_IF_SMALL = 16, 256
_LEEWAY = 8  # So that the stakes set the tolerance only where they are far below the range.
_MOST_PLAYERS, _MOST_DIMENSIONS = 8, 8


def _capped(share: float, ranges: PerPlayer) -> Tolerance:
    return Tolerance(_LEEWAY * share, most=share * ranges)


@eqx.filter_jit
def _general_tolerance(game: AbstractGame) -> Tolerance:
    """At most a small share of how much each player's utility varies between random profiles."""

    def utilities(key: Key) -> PerPlayer:
        return game.utilities(game.init(key), jr.key(0))

    few = Layout(game.init(jr.key(0))).sizes.sum() <= MOST_TO_PROBE
    sampled = jax.lax.map(utilities, jr.split(jr.key(1), _PROFILES_IF_SMALL if few else _PROFILES))
    sampled = jax.lax.stop_gradient(jnp.where(jnp.isfinite(sampled), sampled, jnp.nan))
    # Quartiles, because one wild profile must not loosen the tolerance.
    low, high = jnp.nanquantile(sampled, jnp.array([0.25, 0.75]), axis=0)
    ordinary = ordinary_size(beyond_rounding(jnp.nanmax(sampled, axis=0)[:, None], sampled.T))
    ranges = jnp.where(high > low, jnp.minimum(high - low, ordinary), ordinary)
    return _capped(1e-4, jnp.where(ranges > 0, ranges, 1))


@eqx.filter_jit
def _finite_tolerance(game: AbstractFiniteGame) -> Tolerance:
    """A share of each player's range of payoffs without fines, or of their stakes if larger."""
    ordinary, _ = payoff_spans(game)
    in_float64 = 1e-9 / len(ordinary) if is_small(game) else 1e-6
    share = in_float64 if ordinary.dtype == jnp.float64 else 1e-5
    return Tolerance(share, least=share * ordinary)


def suits_cells(game: AbstractActionGame) -> bool:
    """Whether the players may mix, in few dimensions, over a payoff that can jump."""
    profile = template_of(game)
    small = len(profile) <= _MOST_PLAYERS and all(s.size <= _MOST_DIMENSIONS for s in game.spaces)
    return small and all(isinstance(s, Particles) for s in profile) and has_jumps(game)


@eqx.filter_jit
def _tolerance_over_spaces(game: AbstractActionGame) -> Tolerance:
    """At most a share of the range over which each player's own action moves their payoff."""
    profile = template_of(game)
    share = 1e-5 if all(isinstance(strategy, Point) for strategy in profile) else 2e-4
    if suits_cells(game) and not game.is_random():
        share = 2e-4 if len(profile) <= 2 and all(s.size == 1 for s in game.spaces) else 1e-3
    elif _is_sampled(game, profile):
        share = 2.5e-3
    return _capped(share, payoff_ranges(stop_gradient(game)))


def _is_sampled(game: AbstractActionGame, template: Profile) -> bool:
    sizes = [strategy.logits.shape[0] for strategy in template if type(strategy) is Particles]
    return math.prod(sizes) > game.exact_limit or game.is_sampled(game.init(jr.key(0)))


def _tolerance_with_constraints(game: ConstrainedGame) -> Tolerance:
    """A share of the stakes alone, as a payoff's range may lie far outside what is feasible."""
    return Tolerance(1e-8 if jnp.result_type(float) == jnp.float64 else 5e-5)


def _bayesian_tolerance(game: AbstractGame) -> Tolerance:
    return Tolerance(8e-3)


def _exact_or(estimator: AbstractEstimator, game: AbstractGame) -> AbstractEstimator:
    return ExactEstimator() if has_exact_regrets(game) else estimator


register_kind(AbstractGame, estimator=partial(_exact_or, AscentEstimator()), tol=_general_tolerance)
register_kind(AbstractFiniteGame, tol=_finite_tolerance)
register_kind(ConstrainedGame, estimator=FeasibleEstimator(), tol=_tolerance_with_constraints)
for _kind in BayesianGame, Roles:
    register_kind(_kind, estimator=InterimEstimator(), tol=_bayesian_tolerance)
register_kind(Sequential, estimator=SequentialEstimator())
register_kind(
    AbstractActionGame, estimator=partial(_exact_or, SearchEstimator()), tol=_tolerance_over_spaces
)
