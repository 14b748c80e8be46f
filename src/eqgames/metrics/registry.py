"""The metrics that `solve` records by name."""

from collections.abc import Callable
from typing import Any

from eqgames.core.types import Key, Profile, Scalar
from eqgames.games.base import AbstractGame
from eqgames.metrics.wasserstein import wasserstein, wasserstein_floor

Metric = Callable[[AbstractGame, Profile, Key], Any]

GAP_METRICS = ("exploitability", "regrets", "standard_error", "violation")
"""Attributes of the `Gap`, which the loop measures once for all of its uses."""


def _utilities(game: AbstractGame, profile: Profile, key: Key) -> Any:
    return game.utilities(profile, key)


def _profile(game: AbstractGame, profile: Profile, key: Key) -> Profile:
    return profile


def _distance(game: AbstractGame, profile: Profile, key: Key) -> Scalar:
    distance = game.equilibrium_distance(profile, key)
    if distance is None:
        raise ValueError('The metric "distance" needs a game that knows its equilibrium.')
    return distance


METRICS: dict[str, Metric] = {
    "utilities": _utilities,
    "profile": _profile,
    "distance": _distance,
    "wasserstein": wasserstein,
    "wasserstein_floor": wasserstein_floor,
}
