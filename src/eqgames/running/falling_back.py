"""Going on to a plan's next stage where only a JAX transformation knows whether that is needed."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqgames.core.result import Result
from eqgames.core.trees import branch, is_shaped, map_arrays, select
from eqgames.core.types import Tree
from eqgames.interfaces.solution import Solution


def converged(solution: Solution) -> Array:
    """How many of the trials have."""
    return (solution.result == int(Result.CONVERGED)).sum()


def one_by_one(function: Callable[[], Solution]) -> Solution:
    """`function()`; under `vmap`, for each member of the batch in turn, as far as it needs."""
    inputs, rest = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    others = None

    def run(inputs: Tree) -> Solution:
        nonlocal others
        arrays, others = eqx.partition(eqx.combine(inputs, rest)(), eqx.is_array)
        return arrays

    return eqx.combine(jax.custom_batching.sequential_vmap(jax.jit(run))(inputs), others)


def unless(
    is_done: Bool[Array, ""], earlier: Solution, later: Callable[[], Solution]
) -> tuple[Solution, Bool[Array, ""]]:
    """`later()`, unless `earlier` is done or has converged more often; and whether it was taken.

    Under `vmap`, `later` runs for one game at a time, and for those alone that need it.
    """
    converted = eqx.filter_closure_convert(later)
    shapes = eqx.filter_eval_shape(converted)
    if _types(_core(shapes)) != _types(_core(earlier)):  # One array cannot hold both answers.
        return converted(), jnp.array(True)
    blank = _plain(jax.tree.map(lambda x: jnp.zeros_like(x) if is_shaped(x) else x, shapes))
    found = one_by_one(lambda: branch(is_done, lambda: blank, lambda: _plain(converted())))
    is_later = ~is_done & (converged(found) >= converged(earlier))
    records = max(solution.history.steps.shape[-1] for solution in (found, earlier))
    stats = jax.tree.map(jnp.zeros_like, earlier.stats | found.stats)
    name = f"{earlier.solver} or {found.solver}"

    def alike(solution: Solution) -> Solution:
        axis = solution.result.ndim  # A trial that has ended repeats its last record.
        rows = jnp.minimum(jnp.arange(records), solution.history.steps.shape[-1] - 1)
        history = map_arrays(lambda x: jnp.take(x, rows, axis), solution.history)
        own = {k: x for k, x in solution.stats.items() if _types(x) == _types(stats[k])}
        return dataclasses.replace(solution, history=history, stats=stats | own, solver=name)

    return select(is_later, alike(found), alike(_plain(earlier))), is_later


def _plain(solution: Solution) -> Solution:
    """The solution with no solver's state, as a try's is."""
    state = dataclasses.replace(solution.state, iterate=solution.profile, solver_state=None)
    return dataclasses.replace(solution, state=state)


def _core(solution: Solution) -> Tree:
    metrics = jax.tree.structure(solution.history)
    return solution.profile, solution.gap, solution.tol, metrics


def _types(tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype) if is_shaped(x) else x for x in leaves]
