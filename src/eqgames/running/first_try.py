"""The tries of a plan. Each is one small program, and the last stage is then often not compiled."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.compile.xla import quick_compiler
from eqgames.core.checks import is_traced
from eqgames.core.result import Result
from eqgames.core.types import Count, Key, Profile, Tree
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.kind import Stage, default_for
from eqgames.interfaces.reduction import AbstractShortcut
from eqgames.interfaces.solution import Solution
from eqgames.interfaces.validation import template_of
from eqgames.judge import METRICS, Judge
from eqgames.running import arguments
from eqgames.running.arguments import Request, resolve_metrics
from eqgames.running.loop import Job, begin
from eqgames.running.placement import place
from eqgames.running.plan import Plan, is_final, is_repeated
from eqgames.running.stepping import Stream, start_trials, stream_key

# The last stage may do far better than its tolerance, so another solver must too:
# its regrets are within this share of the tolerance, or within this many roundings.
_SHARE_OF_TOLERANCE, _ROUNDINGS = 0.01, 8
_LIGHT_WORK = 8_000  # Numbers, over all trials. Up to here, optimising costs more than it saves.

_Clock: TypeAlias = tuple[Array, Array] | None


def is_from_a_try(solution: Solution) -> bool:
    """Whether a solution has no solver's state, so that any solver may go on from it."""
    return solution.state.solver_state is None


def is_time_to_try(steps: Count | None, init: object, checkpointed: Solution | None) -> bool:
    """Not where a run of the last stage is resumed, or may be: its parts must add up."""
    if checkpointed is not None:
        return is_from_a_try(checkpointed)
    return steps is None and (not isinstance(init, Solution) or is_from_a_try(init))


def run_tries(
    game: AbstractGame,
    plan: Plan,
    request: Request,
    init: object,
    settled: Callable[[Solution], Solution],
) -> Solution | None:
    """The solution of the first try in which every trial converges; None if none does or suits."""
    if (shortcut := plan.shortcut) is None or is_traced((game, request)):
        return None
    if (carried := _carried_in(game, shortcut, request)) is None:
        return None
    clock = (init.state.steps, init.state.time) if isinstance(init, Solution) else None
    call = quick_compiler(is_light=shortcut.work(game) * request.numbers.size <= _LIGHT_WORK)
    reduced, players = shortcut.game(game), len(template_of(game))

    def attempt(stage: Stage) -> Solution | None:
        # One device takes the shares of all in turn, as nothing is run for long.
        layout = None, place(stage.solver, request.numbers.size, *request.layout).together

        def run(profiles: Profile | None) -> Solution:
            asked = carried._replace(profiles=profiles, layout=layout)
            return call(_run, reduced, stage, asked, clock, players)

        solution = run(carried.profiles)
        has_leeway = request.tol is not None or is_repeated(plan, stage)
        if is_traced(solution):
            return None
        profile = tuple(shortcut.back(game, solution.profile))
        solution = settled(dataclasses.replace(solution, profile=profile))
        if not (is_final(plan, stage) or _is_good(solution, has_leeway)):
            return None
        if shortcut.on_host:
            check = run(tuple(shortcut.into(game, profile)))
            first_steps = np.asarray(solution.history.steps)[..., 0]
            if not (_is_good(check, True) and np.array_equal(check.steps, first_steps)):
                return None
            solution = dataclasses.replace(solution, gap=check.gap, tol=check.tol)
        state = dataclasses.replace(solution.state, iterate=profile, solver_state=None)
        return dataclasses.replace(solution, state=state)

    return next((found for found in map(attempt, plan[:-1]) if found is not None), None)


def _carried_in(game: AbstractGame, shortcut: AbstractShortcut, request: Request) -> Request | None:
    """The request in the shortcut's terms; None if its game cannot measure what is asked for."""
    if not shortcut.suits(request.estimator, request.profiles, request.numbers.size):
        return None
    estimator = shortcut.estimator(request.estimator)
    # The reduced game knows these itself, unless it has dropped a wrapper.
    kept = (METRICS["utilities"], METRICS["distance"]) if game.unwrapped() is game else ()
    chosen = request.metrics or resolve_metrics(
        shortcut.game(game), Judge(estimator, None), request.metrics
    )

    def adapt(profile: Profile) -> Profile:
        return (
            profile
            if shortcut.on_host
            else tuple(shortcut.back(game, shortcut.into(game, profile)))
        )

    metrics = resolve_metrics(game, Judge(estimator, None), chosen, adapt)
    for name, metric in metrics.items():
        if callable(metric) and metric not in kept:
            if shortcut.on_host:
                return None
            metrics[name] = _InOwnTerms(game, shortcut, metric)
    profiles = shortcut.start(game, request.profiles, partial(_draw, request.key, request.numbers))
    profiles = None if profiles is None else tuple(profiles)
    return request._replace(estimator=estimator, metrics=metrics, profiles=profiles)


class _InOwnTerms(eqx.Module):
    """A metric that is given the game that the user wrote, and not the reduced one."""

    game: AbstractGame
    shortcut: AbstractShortcut
    metric: Callable[..., Tree]

    def __call__(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        return self.metric(self.game, tuple(self.shortcut.back(self.game, profile)), key)


@eqx.filter_jit
def _draw(key: Key, numbers: Array, function: Callable[[Key], Array]) -> Array:
    def draw(number: Array) -> Array:
        return function(stream_key(key, number, Stream.PROFILE))

    return (jax.vmap(draw) if numbers.ndim else draw)(numbers)


def _run(
    game: AbstractGame, stage: Stage, request: Request, clock: _Clock, players: int
) -> Solution:
    key, numbers, profiles, estimator, tol, metrics, intervals, layout = request
    if tol is None:
        tol = arguments.tolerance(default_for(game, "tol"), players)
    schedule = arguments.make_schedule(game, stage, tol, None, *intervals)
    job = Job(game, stage.solver, Judge(estimator, tol), key, cast(dict, metrics), schedule)
    trials = start_trials(game, stage.solver, key, numbers, profiles)
    if clock is not None:
        trials = dataclasses.replace(trials, steps=clock[0], time=clock[1])
    placement = place(stage.solver, numbers.size, *layout)
    return placement.complete(job, begin(job, trials, jnp.int32(0)), jnp.int32(schedule.steps))


def _is_good(solution: Solution, has_leeway: bool) -> bool:
    if not (np.asarray(solution.result) == Result.CONVERGED).all():
        return False
    gap, tol = jax.device_get((solution.gap, solution.tol))
    tol = tol if tol.ndim == gap.regrets.ndim else tol[..., None]
    near = _SHARE_OF_TOLERANCE * tol + _ROUNDINGS * gap.rounding
    return has_leeway or bool((gap.regrets <= near).all())
