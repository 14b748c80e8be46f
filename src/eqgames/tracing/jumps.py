"""Telling, from its trace, whether a function can jump."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from eqgames.core.types import Tree

_DECISIONS = frozenset(
    """argmax argmin approx_top_k top_k ceil floor round rem sign
    eq ne ge gt le lt eq_to le_to lt_to""".split()  # noqa: SIM905
)


def may_jump(function: Callable[[Tree], Tree], argument: Tree) -> bool:
    """Whether anything that `argument` reaches is compared, ranked or rounded.

    False proves that the function is continuous wherever its smooth parts are. True may be a
    guard, such as `where(x > 0, ...)`, that joins its two sides. A function with a derivative rule
    of its own, such as `relu`, is taken at its word.
    """
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return _decides(jaxpr, [True] * len(jaxpr.invars))


def _decides(jaxpr: Any, inputs: list[bool]) -> bool:
    reached = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [not isinstance(v, Literal) and v in reached for v in equation.invars]
        if any(flags):
            if _is_decision(equation, flags):
                return True
            reached.update(equation.outvars)
    return False


def _is_decision(equation: Any, flags: list[bool]) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name == "convert_element_type":
        return _is_real(operands[0]) and not _is_real(equation.outvars[0])
    if name == "sort":  # Sorted values move continuously, but not what is sorted along with them.
        return len(operands) > 1
    if name in _DECISIONS:
        tests_for_nan = len(operands) == 2 and operands[0] is operands[1]
        return _is_real(operands[0]) and not tests_for_nan
    if name.startswith("custom_"):
        return False
    parts = jax.tree.leaves(equation.params)
    bodies = [getattr(part, "jaxpr", part) for part in parts if hasattr(part, "eqns")]
    # Loops and branches pass their operands on in their own ways, so all count as reached.
    return any(_decides(b, flags if name == "jit" else [True] * len(b.invars)) for b in bodies)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)
