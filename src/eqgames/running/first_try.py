"""A quick solve before the default one, which is then often never compiled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eqgames.core.checks import is_traced
from eqgames.core.result import Result
from eqgames.games.base import AbstractGame
from eqgames.games.joint import JointGame
from eqgames.games.kinds import default_for, entry_for
from eqgames.games.validation import template_of
from eqgames.metrics.judge import Judge
from eqgames.running import arguments
from eqgames.running.arguments import Request
from eqgames.running.compiling import quick_compiler
from eqgames.running.defaults import Plan
from eqgames.running.job import Job
from eqgames.running.loop import begin, finish
from eqgames.running.placement import place
from eqgames.running.stand_ins import StandIn, stand_in_for
from eqgames.running.trial import start_trials
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.fitting import fitted
from eqgames.storage.solution import Solution

_STEPS = 2_000
# The default solver may do far better than its tolerance, so another solver must too.
_SHARE_OF_TOLERANCE, _ROUNDINGS = 0.01, 8


def is_from_first_try(solution: Solution) -> bool:
    """Whether a solution has no solver's state, so that any solver may go on from it."""
    return solution.state.solver_state is None


def is_time_to_try(steps: Any, init: Any, checkpointed: Solution | None) -> bool:
    """Not where a run of the default solver is resumed, or may be: its parts must add up."""
    if checkpointed is not None:
        return is_from_first_try(checkpointed)
    return steps is None and (not isinstance(init, Solution) or is_from_first_try(init))


def try_first(game: AbstractGame, request: Request, init: Any) -> Solution | None:
    """The solution, if every trial converges; None if not, or if no try suits the call.

    A try by the very solver that was registered as the default is final.
    """
    solver = None if is_traced((game, request)) else default_for(game, "first_try")
    if solver is None:
        return None
    is_default, solver = solver == entry_for(game.unwrapped(), "solver"), fitted(game, solver)
    # One device takes the shares of all in turn, as nothing is run for long.
    together = place(solver, request.numbers.size, *request.layout).together
    if (stand_in := stand_in_for(game, request._replace(layout=(None, together)))) is None:
        return None
    clock = (init.state.steps, init.state.time) if isinstance(init, Solution) else None

    def run(request: Request) -> Solution:
        return quick_compiler(stand_in.is_light)(_run, stand_in.game, solver, request, clock)

    solution = run(stand_in.request)
    has_leeway = request.tol is not None or stand_in.regathered is not None
    if is_traced(solution) or not (is_default or _is_good(solution, has_leeway)):
        return None
    return _in_own_terms(solution, stand_in, run)


def _in_own_terms(
    solution: Solution, stand_in: StandIn, run: Callable[[Request], Solution]
) -> Solution | None:
    profile = stand_in.scattered(solution.profile)
    if stand_in.regathered is not None:
        check = run(stand_in.request._replace(profiles=stand_in.regathered(profile)))
        first_steps = np.asarray(solution.history.steps)[..., 0]
        if not (_is_good(check, True) and np.array_equal(check.steps, first_steps)):
            return None
        solution = dataclasses.replace(solution, gap=check.gap, tol=check.tol)
    state = dataclasses.replace(solution.state, iterate=profile, solver_state=None)
    return dataclasses.replace(solution, profile=profile, state=state)


def _run(game: AbstractGame, solver: AbstractSolver, request: Request, clock: Any) -> Solution:
    key, numbers, profiles, estimator, tol, metrics, intervals, layout = request
    written = game.game if isinstance(game, JointGame) else game
    if tol is None:
        tol = arguments.tolerance(default_for(written, "tol"), len(template_of(written)))
    schedule = arguments.make_schedule(game, Plan(solver, _STEPS), tol, None, *intervals)
    job = Job(game, solver, Judge(estimator, tol), key, metrics, schedule)
    trials = start_trials(game, solver, key, numbers, profiles)
    if clock is not None:
        trials = dataclasses.replace(trials, steps=clock[0], time=clock[1])
    placement = place(solver, numbers.size, *layout)
    run = placement.scatter(begin(job, trials, jnp.int32(0)))
    run, history = placement.proceed(job, run, jnp.int32(schedule.steps), schedule.records)
    return finish(job, placement.gather(run), history)


def _is_good(solution: Solution, has_leeway: bool) -> bool:
    if not (np.asarray(solution.result) == Result.CONVERGED).all():
        return False
    gap, tol = jax.device_get((solution.gap, solution.tol))
    tol = tol if tol.ndim == gap.regrets.ndim else tol[..., None]
    near = _SHARE_OF_TOLERANCE * tol + _ROUNDINGS * gap.rounding
    return has_leeway or bool((gap.regrets <= near).all())
