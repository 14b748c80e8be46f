"""Proving, from its trace, that part of a function's result ignores the argument."""

import functools
import operator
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
    (reached,) = _follow(traced.jaxpr, [1] * len(traced.in_avals))
    return np.broadcast_to(reached, traced.out_avals[0].shape).astype(bool)


def may_read_own(
    function: Callable[[Array], Array], vector: Any, owners: np.ndarray
) -> Bool[np.ndarray, " entries"]:
    """For entry `i` of `function(vector)`, False if no coordinate whose owner is `i` reaches it."""
    traced = jax.make_jaxpr(function)(vector)
    (reached,) = _follow(traced.jaxpr, [np.array([1 << i for i in owners.tolist()], object)])
    marks = np.broadcast_to(np.asarray(reached, object), traced.out_avals[0].shape)
    return np.array([mark >> i & 1 for i, mark in enumerate(marks)], bool)


def _follow(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """What the inputs reach. A mark is a set of sources as bits, or one for each vector entry."""
    marks = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Any:
        return 0 if isinstance(variable, Literal) else marks.get(variable, 0)

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(variable) for variable in equation.invars])
        marks.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, marks: list[Any]) -> list[Any]:
    """Entries are followed into and out of vectors. Any other operation mixes all that it reads."""
    name, parameters = equation.primitive.name, equation.params
    if name == "jit":
        return _follow(parameters["jaxpr"].jaxpr, marks)
    if name == "convert_element_type":
        return marks

    def entries() -> np.ndarray:
        pairs = zip(marks, equation.invars, strict=True)
        return np.hstack([np.broadcast_to(np.asarray(m, object), v.aval.shape) for m, v in pairs])

    if name in ("stack", "concatenate") and equation.outvars[0].aval.ndim == 1:
        return [entries()]
    if name in ("slice", "split", "unstack") and equation.invars[0].aval.ndim == 1:
        if name == "unstack":
            return list(entries())
        if name == "split":
            return np.split(entries(), np.cumsum(parameters["sizes"])[:-1])
        (start,), (end,) = parameters["start_indices"], parameters["limit_indices"]
        return [entries()[start : end : (parameters["strides"] or (1,))[0]]]
    sources = (bits for mark in marks for bits in np.asarray(mark, object).flat)
    return [functools.reduce(operator.or_, sources, 0)] * len(equation.outvars)
