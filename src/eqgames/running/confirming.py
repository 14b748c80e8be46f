"""What the host adds to a verdict: a measurement in float64, and a proof or a refutation."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.result import Result
from eqgames.core.trees import float_dtype, map_arrays
from eqgames.core.types import Profile, Tree
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import Gap
from eqgames.interfaces.kind import entry_for
from eqgames.interfaces.solution import Solution
from eqgames.judge import Judge, measure_gap

_MOST_REFUTATIONS = 4  # Each takes the search to a gain that it had missed.

_Mask: TypeAlias = np.ndarray | np.bool_


def _where(mask: _Mask, new: Tree, old: Tree) -> Tree:
    """`new` in the trials that `mask` marks, on the host, and in the dtypes of `old`."""

    def pick(a: Tree, b: Tree) -> Tree:
        own = mask.reshape(mask.shape + (1,) * (np.ndim(b) - mask.ndim))
        return jax.device_put(np.where(own, a, b).astype(b.dtype))

    return jax.tree.map(pick, new, old)


def _with_verdict(solution: Solution, mask: _Mask, gap: Gap, result: Result) -> Solution:
    """The solution with this gap and this result in the trials that `mask` marks."""
    gap, *codes = _where(
        mask, (gap, *[int(result)] * 2), (solution.gap, solution.result, solution.state.result)
    )
    state = dataclasses.replace(solution.state, result=codes[1])
    return dataclasses.replace(solution, gap=gap, state=state, _result=codes[0])


def is_within(gap: Gap, tol: Tree, trials: tuple[int, ...]) -> np.ndarray:
    """`Gap.within` for each trial, on the host."""
    within = Gap.within
    for _ in trials:
        within = jax.vmap(within)
    return np.asarray(jax.jit(within)(gap, tol))


def in_float64(solution: Solution, game: AbstractGame, judge: Callable[[], Judge]) -> Solution:
    """The solution, with each trial that float32 could not decide measured again on a CPU.

    `game` is as the user gave it, so that its Python numbers are read in float64 too.
    """
    undecided = np.asarray(solution.result) == Result.IMPRECISE
    if not undecided.any() or solution.gap.exact or float_dtype(solution.profile) != np.float32:
        return solution

    def widened(array: Tree) -> Tree:
        return jax.device_put(np.asarray(array, float)) if eqx.is_inexact_array(array) else array

    held = judge()
    try:
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            game, profile = map_arrays(widened, (game, solution.profile))
            gap = measure_gap(game, profile, estimator=held.estimator)
            tol = jnp.maximum(cast(Array, held.limit(gap)), widened(solution.tol))
            passes = is_within(gap, tol, undecided.shape)
            gap, tol = jax.device_get((gap, tol))
    except (TypeError, RuntimeError):  # The payoff insists on float32, or JAX was denied the CPU.
        return solution
    passes = undecided & passes
    solution = _with_verdict(solution, undecided & gap.feasible, gap, Result.IMPRECISE)
    solution = _with_verdict(solution, passes, gap, Result.CONVERGED)
    return dataclasses.replace(solution, tol=_where(passes, tol, solution.tol))


def with_proof(
    solution: Solution, game: AbstractGame, go_on: Callable[[Profile], Solution] | None
) -> Solution:
    """The solution with the bounds that its kind can quickly prove.

    A trial whose gap is proven too large is not converged, and `go_on` starts it from that gain.
    """
    prove = entry_for(game, "proof")
    for refutations in range(_MOST_REFUTATIONS + 1):
        converged = np.asarray(solution.result) == Result.CONVERGED
        if prove is None or solution.gap.exact or not converged.any():
            break
        tol, measured = np.asarray(solution.tol), np.asarray(solution.gap.regrets)
        is_shared = tol.ndim < measured.ndim
        each = (
            np.broadcast_to(tol[..., None] / measured.shape[-1], measured.shape)
            if is_shared
            else tol
        )
        if (proof := prove(game.unwrapped(), solution.profile, each)) is None:
            break
        lower, upper = (
            np.maximum(x, measured) for x in jax.device_get((proof.regrets, proof.upper_bounds))
        )
        closed, refuted = (upper <= each).all(axis=-1), (lower > each).any(axis=-1)
        if is_shared:
            closed, refuted = upper.sum(axis=-1) <= tol, lower.sum(axis=-1) > tol
        solution = _with_verdict(
            solution,
            converged & closed,
            eqx.tree_at(lambda gap: gap.upper_bounds, solution.gap, upper),
            Result.CONVERGED,
        )
        if not (refuted := converged & refuted).any():
            break
        solution = _with_verdict(
            solution,
            refuted,
            eqx.tree_at(lambda gap: gap.regrets, solution.gap, lower),
            Result.STOPPED,
        )
        if go_on is None or refutations == _MOST_REFUTATIONS:
            break
        # One player moves, since two gains may be for the same prize.
        mover = np.where(
            refuted,
            (lower / np.maximum(each, np.finfo(each.dtype).tiny).astype(float)).argmax(axis=-1),
            -1,
        )
        pairs = enumerate(zip(proof.deviations, solution.profile, strict=True))
        solution = go_on(tuple(_where(mover == i, new, old) for i, (new, old) in pairs))
    return solution
