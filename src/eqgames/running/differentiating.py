"""Giving a solution the derivatives of the equilibrium, in place of those of the steps."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from eqgames.core.result import Result
from eqgames.core.trees import float_dtype, trained
from eqgames.core.types import Profile, Tree
from eqgames.core.warning import warn
from eqgames.derivatives.choice import equations_for
from eqgames.derivatives.implicit import frozen, with_derivatives
from eqgames.games.constrained import constrained
from eqgames.games.kinds import default_for
from eqgames.games.priced import PricedGame
from eqgames.metrics.judge import Judge
from eqgames.metrics.tolerance import Tolerance
from eqgames.running.job import Job
from eqgames.running.trial import measuring_key
from eqgames.storage.solution import Solution


def differentiated(job: Job, run: Callable[[], Solution], is_asked: bool) -> Solution:
    """`run()`, with implicit derivatives; if they do not suit and were not asked for, its own."""
    builder = equations_for(job.game.unwrapped())
    if isinstance(builder, str):
        problem = f"This game's equilibrium conditions cannot be differentiated, as {builder}."
        if is_asked:
            raise ValueError(f'{problem} Pass `derivatives="steps"`.')
        solution = run()
        return dataclasses.replace(solution, profile=_noted(solution.profile, problem=problem))
    return _attached_to_each(job, builder, frozen(run))


@eqx.filter_jit
def _attached_to_each(job: Job, builder: Any, solution: Solution) -> Solution:
    attach = partial(_attached, job, builder)
    return (eqx.filter_vmap(attach) if solution.result.ndim else attach)(solution)


@eqx.filter_custom_jvp
def _noted(profile: Profile, *, problem: str) -> Profile:
    return profile


@_noted.def_jvp
def _noted_jvp(primals: tuple, tangents: tuple, *, problem: str) -> tuple[Profile, Tree]:
    warn(
        f"{problem} These are the derivatives of the steps, which need not be the equilibrium's. "
        'Pass `derivatives="steps"` to accept that.',
    )
    return eqx.filter_jvp(lambda profile: profile, primals, tangents)


def _attached(job: Job, builder: Any, solution: Solution) -> Solution:
    """One trial's solution. What belongs to the way to the equilibrium has NaN derivatives."""
    players, history = len(solution.profile), solution.history
    game, answer = job.game.unwrapped(), solution.profile
    if constrained(game) is not None:
        game = PricedGame(game)
        answer = (*answer, game.prices(jnp.nan_to_num(solution.multipliers)))
    key = measuring_key(job.key, solution.state.number, solution.steps)

    def moved(profile: Profile) -> Tree:
        def last(name: str) -> Tree:
            if isinstance(metric := job.metrics[name], str):
                return history[name]  # The gap stays at 0.
            value = metric(job.game, profile[:players], key)
            return jax.tree.map(_in_every_row, history[name], value)

        prices = [strategy.action for strategy in profile[players:]]
        metrics = {name: last(name) for name in job.metrics}
        return trained((profile[:players], prices, solution.gap.regrets, metrics))

    prices = [solution.multipliers] * (len(answer) > players)
    values = solution.profile, prices, solution.gap.regrets, dict(history.metrics)
    holds = _is_converged(job, solution)
    flags = (holds, holds, holds, holds & (history.steps == solution.steps))
    flags = tuple(
        jax.tree.map(lambda _, flag=flag: flag, part)
        for flag, part in zip(flags, trained(values), strict=True)
    )
    equations, dtype = builder(game, answer), float_dtype(answer)
    found = with_derivatives(trained(values), equations, moved, flags, dtype)
    profile, prices, regrets, metrics = eqx.combine(found, values)
    # So that a run which goes on from this solution starts with its derivatives.
    change = jax.tree.map(lambda x: x - jax.lax.stop_gradient(x), found[0])
    iterate = eqx.apply_updates(solution.state.iterate, change)
    return dataclasses.replace(
        solution,
        profile=profile,
        state=dataclasses.replace(solution.state, iterate=iterate),
        history=dataclasses.replace(history, metrics=metrics),
        gap=dataclasses.replace(solution.gap, regrets=regrets),
        stats=solution.stats | dict(zip(["multipliers"], prices, strict=False)),
    )


def _in_every_row(rows: Any, value: Any) -> Any:
    if not eqx.is_inexact_array(rows):
        return rows
    return jnp.broadcast_to(jnp.asarray(value, rows.dtype), rows.shape)


def _is_converged(job: Job, solution: Solution) -> Any:
    """By the run's tolerance, or else by the default of the game's kind."""
    result = solution.state.result
    if job.judge.tol is None:
        tol = default_for(job.game, "tol")
        tol = tol if isinstance(tol, Tolerance) else jnp.asarray(tol)
        result = Judge(job.judge.estimator, tol).verdict(solution.gap, result)
    is_priced = jnp.isfinite(solution.multipliers).all()
    return (result == int(Result.CONVERGED)) & is_priced
