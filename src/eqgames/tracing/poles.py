"""Telling, from its trace, whether a function can have an infinite slope."""

from typing import Any

import jax
from jax.extend.core import Literal

_TAME = frozenset(
    """abs add and argmax argmin broadcast_in_dim clamp concatenate convert_element_type copy cos
    cumsum dot_general dynamic_slice dynamic_update_slice eq exp gather ge gt iota le logistic lt
    max min mul ne neg not or pad reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev
    select_n sign sin slice sort split square squeeze stack stage stop_gradient sub tanh transpose
    unstack""".split()  # noqa: SIM905
)


def may_have_poles(jaxpr: Any) -> bool:
    """False if all its operations have finite slopes. Zero times such a slope is then zero."""
    return not all(map(_is_tame, jaxpr.eqns))


def _is_tame(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return equation.params["y"] >= 0
    if name == "div":
        return isinstance(equation.invars[1], Literal)
    parts = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
    if parts:
        return not any(may_have_poles(getattr(part, "jaxpr", part)) for part in parts)
    return name in _TAME
