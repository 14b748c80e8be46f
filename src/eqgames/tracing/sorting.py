"""Sorting a few numbers by counting, which a CPU does tens of times faster than XLA's sort."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.types import Tree
from eqgames.tracing.equations import rewritten

_LONGEST = 16


def with_short_sorts(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`, with the same result, for mapping over very many arguments."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = rewritten(closed, jax.tree.leaves(arguments), _counted_if_short)
    return jax.tree.structure(shapes).unflatten(outputs)


def _counted_if_short(equation: Any, operands: list[Any]) -> list[Any] | None:
    name = equation.primitive.name
    if name == "sort" and equation.params["num_keys"] == 1 and _are_short(operands):
        return _ordered(operands[0], operands)
    if name == "top_k" and _are_short(operands):
        places = jnp.arange(len(operands[0]), dtype=equation.outvars[1].aval.dtype)
        backwards = [operands[0][::-1], places[::-1]]  # So that the first of equals leads.
        return [x[::-1][: equation.params["k"]] for x in _ordered(backwards[0], backwards)]
    return None


def _are_short(operands: list[Any]) -> bool:
    return all(x.ndim == 1 and 0 < len(x) <= _LONGEST and x.dtype != bool for x in operands)


def _ordered(keys: Array, operands: list[Array]) -> list[Array]:
    """Each operand in the rising order of `keys`; equals keep their order, and NaN is last."""
    entries, places = list(keys), np.arange(len(keys))

    def is_less(a: Array, b: Array) -> Array:
        return (a < b) | (jnp.isnan(b) & ~jnp.isnan(a))

    ranks = sum(
        jnp.where(j < places, ~is_less(keys, other), is_less(other, keys)).astype(jnp.int32)
        for j, other in enumerate(entries)
    )
    ordered = []
    for operand in operands:
        result = operand
        for value, rank in zip(operand, jnp.asarray(ranks), strict=True):
            result = jnp.where(rank == places, value, result)
        ordered.append(result)
    return ordered
