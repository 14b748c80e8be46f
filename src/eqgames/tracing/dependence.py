"""Proving, from its trace, that part of a function's result ignores the argument."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Bool

from eqgames.core.types import Tree


def may_depend(function: Callable[[Tree], Array], argument: Tree) -> Bool[np.ndarray, " entries"]:
    """For each entry of the vector `function(argument)`, False if no trained leaf can reach it.

    Values cannot show this: a win too narrow for any probe looks just like no dependence.
    """
    moving, rest = eqx.partition(argument, eqx.is_inexact_array)
    traced = jax.make_jaxpr(lambda leaves: function(eqx.combine(leaves, rest)))(moving)
    (reached,) = _follow(traced.jaxpr, [True] * len(traced.in_avals))
    return np.broadcast_to(reached, traced.out_avals[0].shape)


def _follow(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """What the marked inputs reach. A mark is one flag, or one for each entry of a vector."""
    marks = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Any:
        return False if isinstance(variable, Literal) else marks.get(variable, False)

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(variable) for variable in equation.invars])
        marks.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, marks: list[Any]) -> list[Any]:
    """Entries are followed into and out of vectors. Any other operation mixes all that it reads."""
    name, parameters = equation.primitive.name, equation.params
    if name == "jit":
        return _follow(parameters["jaxpr"].jaxpr, marks)
    if name in ("stack", "concatenate", "slice") and equation.outvars[0].aval.ndim == 1:
        pairs = zip(marks, equation.invars, strict=True)
        entries = np.hstack([np.broadcast_to(mark, v.aval.shape) for mark, v in pairs])
        if name != "slice":
            return [entries]
        (start,), (end,) = parameters["start_indices"], parameters["limit_indices"]
        return [entries[start : end : (parameters["strides"] or (1,))[0]]]
    if name == "convert_element_type":
        return marks
    return [any(map(np.any, marks))] * len(equation.outvars)
