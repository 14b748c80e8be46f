"""Checking the arguments of `solve`, and filling in those that were left out."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import choice, count, is_traced, real_array
from eqgames.core.trees import tile
from eqgames.core.types import Count, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.games.validation import fit_profile
from eqgames.metrics.registry import GAP_METRICS, METRICS, Metric
from eqgames.metrics.regrets import has_exact_gap
from eqgames.solvers.loop.schedule import Schedule
from eqgames.solvers.loop.solution import Solution

_DEFAULT_RECORDS = 100
_MOST_STEPS = 2**30  # Step numbers are int32.
TRIALS_TO_FILL_LANES = 8


def step_count(steps: Count) -> int:
    """`steps` as an int that the loop can count to."""
    if (number := count("steps", steps)) > _MOST_STEPS:
        raise ValueError(f"`steps` is at most {_MOST_STEPS:,} in one call, not {number:,}.")
    return number


def make_schedule(steps: int, record_every: Count | None, check_every: Count) -> Schedule:
    """The schedule with these intervals, neither longer than the run."""
    record_every = -(-steps // _DEFAULT_RECORDS) if record_every is None else record_every
    return Schedule(
        steps,
        min(count("record_every", record_every), steps),
        min(count("check_every", check_every), steps),
    )


def prefers_trials_last(game: AbstractGame, trials: int) -> bool:
    """Whether this many trials step faster along the last axis."""
    return isinstance(game, AbstractFiniteGame) and trials >= TRIALS_TO_FILL_LANES


def tolerance(tol: Any, players: int) -> Array | None:
    """`tol` as an array: one number, or one for each player."""
    if tol is None:
        return None
    array = real_array("tol", tol)
    if array.shape not in ((), (players,)):
        raise ValueError(f"`tol` must be one number or {players}, one for each player, not {tol}.")
    if not is_traced(tol) and np.min(np.asarray(tol)) < 0:
        raise ValueError(f"`tol` must not be negative, but is {tol}.")
    return array.astype(float)


@eqx.filter_jit
def _initial_distance(game: AbstractGame) -> Array | None:
    return game.equilibrium_distance(game.init(jr.key(0)), jr.key(0))


def resolve_metrics(game: AbstractGame, chosen: Any) -> dict[str, Metric | str]:
    """The chosen metrics by name, or else those that suit the game."""
    if chosen is None and has_exact_gap(game):
        chosen = ["exploitability"]
    elif chosen is None:
        known = eqx.filter_eval_shape(_initial_distance, game) is not None
        chosen = ["utilities", "distance"] if known else ["utilities"]
    if not isinstance(chosen, Mapping):
        entries = [chosen] if isinstance(chosen, str) else list(chosen)
        names = [
            e if isinstance(e, str) else getattr(e, "__name__", type(e).__name__) for e in entries
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"`metrics` repeats a name in {names}: give a dict to name them.")
        chosen = dict(zip(names, entries, strict=True))

    def resolve(metric: Any) -> Metric | str:
        if callable(metric):
            return metric
        name = choice("metric", metric, (*GAP_METRICS, *METRICS))
        return METRICS.get(name, name)

    return {name: resolve(metric) for name, metric in chosen.items()}


def starting_profiles(
    init: Any, trials: Count | None, template: Profile
) -> tuple[Profile | None, tuple[int, ...]]:
    """The given start of each trial, if any, and the shape of the trials axis."""
    wanted = () if trials is None else (count("trials", trials),)
    if init is None:
        return None, wanted
    resuming = isinstance(init, Solution)
    profiles, batch = fit_profile("init", init.state.iterate if resuming else init, template)
    if wanted and not batch and not resuming:
        return tile(profiles, wanted[0]), wanted
    if len(batch) > 1 or (wanted and batch != wanted):
        raise ValueError(
            f"`init` has trial axes {batch}, but `trials` is {trials}: "
            "leave `trials` out to take it from `init`, which may have one such axis."
        )
    return profiles, batch
