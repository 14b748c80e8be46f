"""What following any path of logit equilibria takes: its equations, its end, and restarts."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqgames.core.trees import select
from eqgames.core.types import PerPlayer
from eqgames.games.finite import AbstractFiniteGame, payoff_units
from eqgames.solvers.finite.continuation import Point, Tracker
from eqgames.solvers.finite.moves import Moves, Table

_LOOSE, _STRICT = 0.03, 0.002
_LEAST_PRIOR = -20.0
_PERTURBATION = 4.0
_LARGEST_ROUNDING = 0.005
_BEHIND_START = -1e-3
_STEPS_PER_MOVE = 50
_FINE, _PAST_THE_FINES = 30.0, 1e3


class PathState(eqx.Module):
    """Which path is being followed, and how far along it is."""

    tracker: Tracker
    """Its unknowns are each move's log-probability, and then λ."""
    first_prior: Float[Array, " moves"]
    prior: Float[Array, " moves"]
    restarts: Int[Array, ""]
    age: Int[Array, ""]
    """The steps since the last restart."""
    units: Float[Array, "2 players"]
    """The range of each player's payoffs, without any fines and with them."""


def start_path(game: AbstractFiniteGame, moves: Moves) -> PathState:
    """The path from the strategies of `moves`."""
    log_probs = jax.nn.log_softmax(moves.masked(moves.logits()))
    prior = jnp.maximum(moves.pack(log_probs), _LEAST_PRIOR)
    zero, tracker = jnp.zeros((), jnp.int32), Tracker.start(jnp.append(prior, 0))
    return PathState(tracker, prior, prior, zero, zero, payoff_units(game))


def follow(
    moves: Moves,
    state: PathState,
    payoffs_of: Callable[[Table], Table],
    advantages_of: Callable[[Table, Table], Table],
    strictness: Array | float = 1.0,
) -> Tracker:
    """Spend one Newton iteration on the path, given the moves' payoffs at log-probabilities."""

    def residual(point: Point) -> tuple[Array, Array]:
        logits, rationality = moves.unpack(point[:-1]), point[-1]
        total = jax.nn.logsumexp(moves.masked(logits), axis=-1, keepdims=True)
        log_probs = moves.masked(logits) - total
        excess = logits - total - moves.unpack(state.prior) - rationality * payoffs_of(log_probs)
        # Any weights give the same Newton step. These keep unplayed moves' rounding out of it.
        imbalance = advantages_of(jax.lax.stop_gradient(jnp.exp(log_probs)), excess)
        # Undivided, a guess's small error would tilt the tangent by λ times as much.
        value = moves.pack(imbalance / (1 + jnp.abs(rationality)) + total)
        return value, value

    jacobian, value = jax.jacfwd(residual, has_aux=True)(state.tracker.guess)
    # Loose corrections are fast and survive rounding; strict ones pass nearly singular stretches.
    tolerance = jnp.where(state.restarts % 2, _STRICT, _LOOSE) / strictness
    return state.tracker.advance(value, jacobian, tolerance)


def extrapolated(tracker: Tracker) -> Array:
    """Logits after a Newton step on the Nash conditions, which extrapolates to 1/λ = 0."""
    point, tangent = tracker.anchor, tracker.tangent
    return point[:-1] + point[-1] * tangent[:-1] / tangent[-1]


def least_exploitable(candidates: list[Table], gap: Callable[[Table], Array]) -> Table:
    """The first of the logits with the smallest gap."""
    stacked = jnp.stack(candidates)
    gaps = jax.vmap(gap)(stacked)
    return stacked[jnp.where(jnp.isnan(gaps), jnp.inf, gaps).argmin()]


def moved_on(state: PathState, tracker: Tracker) -> PathState:
    """The state at `tracker`, or at the start of another path if this one is lost."""
    return _go_on_or_restart(_rebased(state, tracker))


def path_units(state: PathState) -> PerPlayer:
    """The units of this path. Some take the whole range, in case the fines are truly at stake."""
    ordinary, whole = state.units
    return jnp.where((whole > _FINE * ordinary) & (state.restarts % 3 != 0), ordinary, whole)


def _rebased(state: PathState, tracker: Tracker) -> PathState:
    """The state at `tracker`, with any λ that would magnify rounding too far moved to the prior.

    The anchor lies on the new prior's path too, and following that is a proximal point step.
    """
    logits, rationality = tracker.anchor[:-1], tracker.anchor[-1]
    largest = _LARGEST_ROUNDING / jnp.finfo(rationality.dtype).eps
    excess = jnp.maximum(rationality - largest, 0)
    prior = state.prior + excess / jnp.maximum(rationality, largest) * (logits - state.prior)
    shift = jnp.append(jnp.zeros_like(logits), excess)
    tracker = replace(tracker, anchor=tracker.anchor - shift, guess=tracker.guess - shift)
    return replace(state, tracker=tracker, prior=prior)


def _go_on_or_restart(state: PathState) -> PathState:
    tracker = state.tracker
    rationality = tracker.anchor[-1]
    restarts = state.restarts + 1
    circling = state.age > _STEPS_PER_MOVE * state.prior.size * restarts
    # A Weyl sequence: it spreads the priors evenly, and compiles faster than a random draw.
    strides = np.random.default_rng(0).random(state.prior.size).astype(rationality.dtype)
    noise = (restarts * strides) % 1
    prior = state.first_prior + _PERTURBATION * noise
    fresh = Tracker.start(jnp.append(prior, 0))
    too_coarse = (path_units(state) > _FINE * state.units[0]).any() & (
        rationality > _PAST_THE_FINES * restarts**2
    )
    return select(
        tracker.is_stuck | (rationality < _BEHIND_START) | circling | too_coarse,
        replace(state, tracker=fresh, prior=prior, restarts=restarts, age=0 * state.age),
        replace(state, age=state.age + 1),
    )
