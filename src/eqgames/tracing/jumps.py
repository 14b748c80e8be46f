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
_KINKS = frozenset(["abs", "clamp", "max", "min", "reduce_max", "reduce_min"])


def may_jump(function: Callable[[Tree], Tree], argument: Tree, or_kinks: bool = False) -> bool:
    """Whether anything that `argument` reaches is compared, ranked or rounded.

    False proves that the function is continuous wherever its smooth parts are. True may be a
    guard, such as `where(x > 0, ...)`, that joins its two sides. A function with a derivative rule
    of its own, such as `relu`, is taken at its word. `or_kinks` asks the same of the slope.
    """
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return _decides(jaxpr, [True] * len(jaxpr.invars), or_kinks)


def _decides(jaxpr: Any, inputs: list[bool], or_kinks: bool) -> bool:
    reached = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [not isinstance(v, Literal) and v in reached for v in equation.invars]
        if any(flags):
            if _is_decision(equation, flags, or_kinks):
                return True
            reached.update(equation.outvars)
    return False


def _is_decision(equation: Any, flags: list[bool], or_kinks: bool) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name == "convert_element_type":
        return _is_real(operands[0]) and not _is_real(equation.outvars[0])
    if name == "sort":  # Sorted values move continuously, but not what is sorted along with them.
        return len(operands) > 1
    if name in _DECISIONS or (or_kinks and name in _KINKS):
        tests_for_nan = len(operands) == 2 and operands[0] is operands[1]
        return _is_real(operands[0]) and not tests_for_nan
    if name.startswith("custom_") and not or_kinks:
        return False
    parts = jax.tree.leaves(equation.params)
    bodies = [getattr(part, "jaxpr", part) for part in parts if hasattr(part, "eqns")]
    # Loops and branches pass their operands on in their own ways, so all count as reached.
    reached = (flags if name == "jit" else [True] * len(body.invars) for body in bodies)
    return any(_decides(*pair, or_kinks) for pair in zip(bodies, reached, strict=True))


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)
