"""The entry point: it checks its arguments and hands a job to the loop."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import checked, choice, count, is_traced, real_array
from eqgames.core.result import Result
from eqgames.core.trees import tile
from eqgames.core.types import Count, Key, Number, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.games.validation import check_game, fit_profile
from eqgames.metrics.registry import GAP_METRICS, METRICS, Metric
from eqgames.metrics.regrets import has_exact_gap
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.chunks import run_in_chunks
from eqgames.solvers.default import default_plan
from eqgames.solvers.loop import Job, begin, run_to_end, start_trials
from eqgames.solvers.plan import Plan
from eqgames.solvers.schedule import Schedule
from eqgames.solvers.solution import Solution
from eqgames.solvers.trial import Trial

_DEFAULT_STEPS = 10_000
_DEFAULT_RECORDS = 100
_MOST_STEPS = 2**30  # Step numbers are int32.
_TRIALS_TO_FILL_LANES = 8

MetricChoice = str | Callable[..., Any]


@checked
def solve(
    game: AbstractGame,
    solver: AbstractSolver | None = None,
    *,
    key: Key,
    steps: Count | None = None,
    trials: Count | None = None,
    init: Solution | Profile | list | None = None,
    tol: Number | Sequence[Number] | None = None,
    check_every: Count | None = None,
    metrics: Mapping[str, MetricChoice] | Sequence[MetricChoice] | None = None,
    record_every: Count | None = None,
    progress: bool = False,
) -> Solution:
    """Run a solver on a game, and measure how near to an equilibrium it got.

    It is a pure function: it works under `jit`, `vmap` and `grad`, unless `progress` is set.
    A step's randomness depends on the key, the trial and the step's number alone.

    Args:
        game: The game.
        solver: How to solve it. If None, one that suits the game, with its own step budget and
            tolerance.
        key: The source of all randomness.
        steps: The most steps to take in this call; 10,000 for a solver that you give.
        trials: The number of independent runs, which becomes the leading axis of every array in
            the solution. If None there is one run and no such axis, unless `init` has one.
        init: A profile to start from, shared or with a trials axis; or a `Solution` to resume,
            which with the same key continues exactly as one longer run would.
        tol: Stop a trial, as converged, once its measured exploitability is at most this. Give one
            number for each player to bound each regret instead.
        check_every: The steps between tests of `tol`. The default is the solver's, usually 100.
        metrics: What the history records: a list, or a dict by name. An entry is a function
            `(game, profile, key)` or one of `"exploitability"`, `"regrets"`, `"standard_error"`,
            `"utilities"`, `"profile"` and `"distance"`. The default is exploitability where it is
            exact; otherwise utilities, and the distance to the equilibrium if that is known.
        record_every: The steps between records. The default gives about 100. The start and the
            end are always recorded.
        progress: Whether to show a progress bar.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr, optax

        solver = eqg.Discrete(eqg.get_dynamics("BRE"), optax.adam(1e-3))
        solution = eqg.solve(eqg.get_game("shapley"), solver, key=jr.key(0), trials=4)
        print(solution.best())
        ```
    """
    template = check_game(game)
    plan = default_plan(game) if solver is None else Plan(solver, _DEFAULT_STEPS, None)
    steps = count("steps", plan.steps if steps is None else steps)
    if steps > _MOST_STEPS:
        raise ValueError(f"`steps` is at most {_MOST_STEPS:,} in one call, not {steps:,}.")
    tolerance = _tolerance(plan.tol if tol is None else tol, len(template))
    record_every = -(-steps // _DEFAULT_RECORDS) if record_every is None else record_every
    if check_every is None:
        check_every = steps if tolerance is None else plan.solver.check_interval()
    schedule = Schedule(
        steps,
        min(count("record_every", record_every), steps),
        min(count("check_every", check_every), steps),
    )
    profiles, batch = _starting_profiles(init, trials, template)
    job = Job(
        game,
        plan.solver,
        key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jr.wrap_key_data(key),
        tolerance,
        _metrics(game, metrics),
        schedule,
        trials_last=isinstance(game, AbstractFiniteGame) and sum(batch) >= _TRIALS_TO_FILL_LANES,
    )
    numbers = np.arange(sum(batch), dtype=np.int32) if batch else np.zeros((), np.int32)
    if isinstance(init, Solution):
        _check_resumable(
            job, init, eqx.filter_eval_shape(start_trials, job, jnp.asarray(numbers), profiles)
        )
        run = begin(job, *_reopen(init.state))
    else:
        run = begin(job, start_trials(job, jnp.asarray(numbers), profiles), jnp.int32(0))
    return run_in_chunks(job, run) if progress else run_to_end(job, run)


def _tolerance(tol: Any, players: int) -> Array | None:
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


def _metrics(game: AbstractGame, chosen: Any) -> dict[str, Metric | str]:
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


def _starting_profiles(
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


def _check_resumable(job: Job, solution: Solution, fresh: Trial) -> None:
    def layout(trial: Trial) -> list:
        leaves = jax.tree.leaves_with_path(trial)
        return [(path, leaf.shape, leaf.dtype) for path, leaf in leaves if hasattr(leaf, "dtype")]

    if layout(solution.state) != layout(fresh):
        raise ValueError(
            f"`init` was made by {solution.solver}, and its state does not fit this solver, "
            "optimiser or precision. To start afresh from its profile, pass `init=solution.profile`."
        )


def _reopen(trials: Trial) -> tuple[Trial, Array]:
    """Let converged trials face the new tolerance; and give the index of the next step."""
    result = jnp.where(trials.result == int(Result.CONVERGED), 0, trials.result)
    reopened = eqx.tree_at(lambda trial: trial.result, trials, result)
    if is_traced(trials.steps) or len(np.unique(np.asarray(trials.steps))) > 1:
        return reopened, trials.steps
    return reopened, trials.steps.ravel()[0]
