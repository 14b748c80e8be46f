"""Stepping all trials together, laid out to suit the device."""

import contextlib
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from eqgames.core.control import repeat
from eqgames.core.trees import take
from eqgames.core.types import Key, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.extensive_form import ExtensiveFormGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.running.trial import Stream, each_trial, step_trial, stream_key, undo_overrun
from eqgames.solvers.base import AbstractSolver
from eqgames.storage.solution import Trial
from eqgames.tracing.lane_rules import UnsuitedError
from eqgames.tracing.lanes import map_last
from eqgames.tracing.reductions import has_slow_reductions, hiding_reductions

TRIALS_TO_FILL_LANES = 8

_Program = Callable[..., list[Array]]


def fills_lanes(game: AbstractGame, trials: int) -> bool:
    """Whether a CPU steps this many trials with their axis last."""
    return isinstance(game, AbstractFiniteGame) and trials >= TRIALS_TO_FILL_LANES


def stepper(
    game: AbstractGame, solver: AbstractSolver, key: Key, like: Trial, most: int
) -> Callable[[Trial, Array, Array], Trial]:
    """A function `(trials, first index, steps)` that steps trials shaped `like` these.

    The solver is traced once, here. Under differentiation `steps` is at most `most`.
    """
    one = take(like, 0) if like.number.ndim else like
    traced, shapes, rest = eqx.filter_make_jaxpr(step_trial)(game, solver, one, one.number, key)
    constants = jax.tree.leaves(eqx.filter((game, solver), eqx.is_array))
    as_traced = jaxpr_as_fun(traced)

    # A solver that may overrun is a quick one, whose steps a test would slow.
    until = None if solver.may_overrun() else lambda carry: (carry[1].result != 0).all()

    def step_one(run: _Program, index: Array, own: tuple[Trial, Key, Array | None]) -> Trial:
        trial, key, offset = own
        inputs = jax.tree.leaves((trial, index if offset is None else index + offset, key))
        return jax.tree.structure(shapes).unflatten(run(*constants, *inputs))

    def advance(trials: Trial, first_index: Array, steps: Array) -> Trial:
        keys = each_trial(lambda trial: stream_key(key, trial.number, Stream.STEPS), trials)
        shared, offsets = (jnp.int32(0), first_index) if first_index.ndim else (first_index, None)

        def loop(
            over_trials: Callable[..., Trial], run: _Program, arrays: Trial, keys: Array
        ) -> Trial:
            def step_all(carry: tuple[Array, Trial]) -> tuple[Array, Trial]:
                index, arrays = carry
                step = partial(step_one, run, index)
                return index + 1, over_trials(step, (arrays, keys, offsets))

            return repeat(step_all, (shared, arrays), steps, at_most=most, until=until)[1]

        def trials_last(*arrays: Tree) -> Trial:
            last = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arrays)
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), loop(map_last, as_traced, *last))

        trials_first = partial(loop, lambda f, xs: (jax.vmap(f) if keys.ndim else f)(xs))
        plain = partial(trials_first, as_traced)
        arrays, stepped = eqx.filter(trials, eqx.is_array), None
        if fills_lanes(game, keys.size):
            with contextlib.suppress(UnsuitedError):
                stepped = jax.lax.platform_dependent(arrays, keys, cpu=trials_last, default=plain)
        elif isinstance(game, ExtensiveFormGame) and has_slow_reductions(traced):
            # A tree has many short rows. In other games this mostly slows compiling.
            hidden = partial(trials_first, partial(hiding_reductions, traced))
            stepped = jax.lax.platform_dependent(arrays, keys, cpu=hidden, default=plain)
        stepped = eqx.combine(plain(arrays, keys) if stepped is None else stepped, rest)
        return each_trial(partial(undo_overrun, solver), stepped, trials)

    return advance
