"""The games on which a first try runs: like the user's, but quicker to compile."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.types import Key, PerPlayer, Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.extensive_form import ExtensiveFormGame
from eqgames.games.joint import JointGame
from eqgames.games.kinds import entry_for, is_kind
from eqgames.games.normal_form import NormalFormGame
from eqgames.games.padding import MOST_LOGITS, padding_of
from eqgames.games.validation import template_of
from eqgames.metrics.base import AbstractEstimator, ExactEstimator
from eqgames.metrics.gap import Gap
from eqgames.metrics.judge import Judge
from eqgames.metrics.registry import METRICS
from eqgames.metrics.search import SearchEstimator
from eqgames.running.arguments import Request, resolve_metrics
from eqgames.running.trial import Stream, stream_key
from eqgames.strategies.continuous import Particles, Point
from eqgames.tracing.work import numbers_computed

_LIGHT_PAYOFF, _LIGHT_TABLE = 8_000, 4_000
_MOST_PADDED_TRIALS = 16  # With more, the padding costs more than compiling does.


class StandIn(NamedTuple):
    """A game, the request in its terms, and the way back."""

    game: AbstractGame
    request: Request
    is_light: bool
    """Whether there is so little to compute that optimising the program would not pay."""
    scattered: Callable[[Profile], Profile]
    """From its profiles to those of the user's game."""
    regathered: Callable[[Profile], Profile] | None = None
    """The way forth again, where the way back rounds, and so its end must be measured too."""


def stand_in_for(game: AbstractGame, request: Request) -> StandIn | None:
    """None if no stand-in would measure what the request asks for."""
    inner = game.unwrapped()
    if type(inner) in (NormalFormGame, ExtensiveFormGame):
        return _padded(game, request)
    if isinstance(inner, AbstractActionGame) and is_kind(inner, AbstractActionGame):
        return _joint(game, inner, request)
    return StandIn(game, _with_metrics(game, request), _is_light(game, request), tuple)


def _is_light(game: AbstractGame, request: Request) -> bool:
    profile = template_of(game)
    work = numbers_computed(game.deviation_utilities, profile, profile, request.key)
    return work * request.numbers.size <= _LIGHT_PAYOFF


def _with_metrics(game: AbstractGame, request: Request) -> Request:
    metrics = resolve_metrics(game, Judge(request.estimator, None), request.metrics)
    return request._replace(metrics=metrics)


class _InOwnTerms(eqx.Module):
    """A metric that is given the game that the user wrote, and not its stand-in."""

    game: AbstractGame
    metric: Callable[..., Any]

    def __call__(self, game: JointGame, profile: Profile, key: Key) -> Any:
        return self.metric(self.game, game.scattered(profile), key)


def _joint(written: AbstractGame, game: AbstractActionGame, request: Request) -> StandIn | None:
    is_plain = type(game).against is AbstractActionGame.against and not game.is_random()
    pairs = zip(template_of(game), game.spaces, strict=True)
    is_plain &= all(getattr(strategy, "space", None) == space for strategy, space in pairs)
    is_pure = all(map(_is_pure, request.profiles or ()))
    if not (is_plain and is_pure and type(request.estimator) is SearchEstimator):
        return None
    joint, profiles = JointGame(game), request.profiles
    if profiles is not None:
        profiles = _gathered(joint, profiles, request.numbers.ndim)
    shared = (METRICS["utilities"], METRICS["distance"]) if written is game else ()
    metrics = {
        name: metric
        if isinstance(metric, str) or metric in shared
        else _InOwnTerms(written, metric)
        for name, metric in _with_metrics(joint, request).metrics.items()
    }

    def scattered(profile: Profile) -> Profile:
        return jax.device_put(joint.scattered(jax.device_get(profile)))

    request = request._replace(profiles=profiles, metrics=metrics)
    return StandIn(joint, request, _is_light(joint, request), scattered)


@eqx.filter_jit
def _gathered(game: JointGame, profiles: Profile, has_trials: int) -> Profile:
    return (eqx.filter_vmap(game.gathered) if has_trials else game.gathered)(profiles)


def _is_pure(strategy: Any) -> bool:
    if type(strategy) is not Particles:
        return isinstance(strategy, Point)
    return not np.ptp(np.asarray(strategy.positions), axis=strategy.logits.ndim - 1).any()


class _Rounded(AbstractEstimator):
    """Exact regrets, in a table whose entries were rounded."""

    rounding: PerPlayer

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        gap = ExactEstimator().measure(game, profile, key)
        return dataclasses.replace(gap, rounding=gap.rounding + self.rounding)


def _padded(written: AbstractGame, request: Request) -> StandIn | None:
    if type(request.estimator) is not ExactEstimator or request.numbers.size > _MOST_PADDED_TRIALS:
        return None
    padding = padding_of(game := written.unwrapped())
    if padding is None or entry_for(game, "tol") is not entry_for(padding.table, "tol"):
        return None
    estimator = _Rounded(jax.device_put(padding.rounding))
    request = _with_metrics(padding.table, request._replace(estimator=estimator))
    shared = (METRICS["utilities"],) if written is game else ()
    if not all(isinstance(m, str) or m in shared for m in request.metrics.values()):
        return None

    def logits_of(profile: Profile) -> list[np.ndarray]:
        return [np.asarray(strategy.logits) for strategy in profile]

    logits = logits_of(request.profiles) if request.profiles else _first_logits(game, request)
    return StandIn(
        padding.table,
        request._replace(profiles=padding.gathered(logits, shared=True)),
        padding.table.payoffs.size * request.numbers.size <= _LIGHT_TABLE,
        padding.scattered,
        lambda profile: padding.gathered(logits_of(profile), shared=False),
    )


def _first_logits(game: AbstractGame, request: Request) -> list[np.ndarray]:
    """Those that `game.init` draws: a longer draw with one key starts as the shorter does."""
    likes = [strategy.logits for strategy in template_of(game)]
    noise = np.asarray(_noise(request.key, request.numbers, likes[0].dtype))
    parts = np.split(noise, np.cumsum([like.size for like in likes]), axis=-1)
    return [x.reshape(x.shape[:-1] + like.shape) for x, like in zip(parts, likes, strict=False)]


@eqx.filter_jit
def _noise(key: Key, numbers: Array, dtype: Any) -> Array:
    def draw(number: Array) -> Array:
        return jr.normal(stream_key(key, number, Stream.PROFILE), (MOST_LOGITS,), dtype)

    return jnp.vectorize(draw, signature="()->(n)")(numbers)
