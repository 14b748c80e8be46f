"""One trial: its state, its randomness, and a step that cannot lose it."""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int

from eqgames.core.result import Result, first_failure, no_failure
from eqgames.core.trees import all_finite, float_dtype, select, strongly_typed
from eqgames.core.types import Key, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.discrete import Discrete
from eqgames.solvers.lasting import keep_lasting
from eqgames.strategies.base import project


class Stream(enum.IntEnum):
    """Independent uses of a trial's randomness. Renumbering these changes every result."""

    PROFILE = 0
    SOLVER = 1
    STEPS = 2
    MEASURES = 3


class Trial(eqx.Module):
    """All that is needed to go on with a trial. Arrays may have a leading trials axis."""

    number: Int[Array, "*batch"]
    iterate: Profile
    solver_state: Tree
    steps: Int[Array, "*batch"]
    time: Float[Array, "*batch"]
    time_rounding: Float[Array, "*batch"]
    """What rounding has added to `time`, which float32 would let grow to a visible error."""
    result: Int[Array, "*batch"]


def stream_key(key: Key, number: Any, stream: Stream) -> Key:
    """The key for one use in one trial."""
    return jr.fold_in(jr.fold_in(key, number), int(stream))


def start_trial(
    game: AbstractGame, solver: AbstractSolver, key: Key, number: Array, start: Profile | None
) -> Trial:
    """Trial `number` before its first step, at `start` or else at a random profile."""
    if start is None:
        start = game.init(stream_key(key, number, Stream.PROFILE))
    profile = project(strongly_typed(start))
    state = strongly_typed(solver.init(game, profile, stream_key(key, number, Stream.SOLVER)))
    zero = jnp.zeros((), jnp.promote_types(float_dtype(profile), jnp.float32))
    result = jnp.where(all_finite(profile), no_failure(), int(Result.NOT_FINITE))
    return Trial(number, profile, state, jnp.zeros((), jnp.int32), zero, zero, result)


def step_trial(
    game: AbstractGame, solver: AbstractSolver, trial: Trial, index: Array, steps_key: Key
) -> Trial:
    """The trial after step `index`; its iterate stays put if it has ended or now fails."""
    step = solver.step(game, trial.iterate, trial.solver_state, index, jr.fold_in(steps_key, index))
    overflow = jnp.where(all_finite(step.profile), no_failure(), int(Result.NOT_FINITE))
    result = first_failure(trial.result, first_failure(step.result.astype(jnp.int32), overflow))
    elapsed = step.elapsed.astype(trial.time.dtype) - trial.time_rounding
    time = trial.time + elapsed
    moved = (step.profile, trial.steps + 1, time, (time - trial.time) - elapsed)
    still = (trial.iterate, trial.steps, trial.time, trial.time_rounding)
    iterate, *clock = select(result == 0, moved, still)
    state = step.state
    if not _can_drift(solver):
        state = select(result == 0, state, keep_lasting(trial.solver_state, state))
    return Trial(trial.number, iterate, state, *clock, result=result)


def undo_drift(solver: AbstractSolver, after: Trial, before: Trial) -> Trial:
    """Take back what a stretch of steps did to the solver's state, if the trial has ended."""
    if not _can_drift(solver):
        return after
    state = select(after.result == 0, after.solver_state, before.solver_state)
    return dataclasses.replace(after, solver_state=state)


def _can_drift(solver: AbstractSolver) -> bool:
    """Whether an ended trial's state may be put back once a stretch, not at every step.

    That saves copying the optimisers' moments. It needs an answer that is not read from the state.
    """
    return type(solver) is Discrete
