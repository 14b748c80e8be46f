"""Sums and maxima that XLA compiles itself on a CPU. Only the order of a sum's terms changes.

XLA hands a plain one to a library, which is several times slower along a short last axis.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from eqgames.core.types import Count
from eqgames.tracing.equations import rewritten

REDUCERS = {"reduce_sum": (lax.add, 0), "reduce_max": (lax.max, -np.inf)}
_FEWEST_HANDED_OVER, _LONGEST_SHORT_AXIS = 4096, 16


def hidden_reduction(name: str, x: Any, axes: Sequence[Count]) -> Any:
    """The reducer rounds to the precision that `x` already has, which hides it from the library."""
    (combine, identity), bits = REDUCERS[name], jnp.finfo(x.dtype)

    def reducer(a: Any, b: Any) -> Any:
        return combine(a, lax.reduce_precision(b, bits.nexp, bits.nmant))

    return lax.reduce(x, np.array(identity, x.dtype), reducer, tuple(map(int, axes)))


def _is_slow(equation: Any) -> bool:
    if equation.primitive.name not in REDUCERS:
        return False
    x = equation.invars[0].aval
    is_large = jnp.issubdtype(x.dtype, jnp.floating) and x.size >= _FEWEST_HANDED_OVER
    return is_large and x.shape[-1] <= _LONGEST_SHORT_AXIS


def has_slow_reductions(closed: Any) -> bool:
    """Whether `hiding_reductions` would change a traced program."""
    return any(
        has_slow_reductions(e.params["jaxpr"]) if e.primitive.name == "jit" else _is_slow(e)
        for e in closed.jaxpr.eqns
    )


def hiding_reductions(closed: Any, *inputs: Any) -> list[Any]:
    """The results of a traced program, with its slow reductions hidden."""
    return rewritten(closed, inputs, _hidden_if_slow)


def _hidden_if_slow(equation: Any, operands: list[Any]) -> list[Any] | None:
    if not _is_slow(equation):
        return None
    return [hidden_reduction(equation.primitive.name, operands[0], equation.params["axes"])]
