"""How much arithmetic a function does, read from its trace."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

_TURNS_OF_A_WHILE = 100  # A guess.


def numbers_computed(function: Callable[..., Any], *arguments: Any) -> int:
    """The total size of all that `function(*arguments)` computes on its way."""
    return _count(eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr)


def _count(jaxpr: Any) -> int:
    def of(equation: Any) -> int:
        parts = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
        inner = sum(_count(getattr(part, "jaxpr", part)) for part in parts)
        is_while = equation.primitive.name == "while"
        turns = _TURNS_OF_A_WHILE if is_while else equation.params.get("length", 1)
        return turns * inner or sum(getattr(v.aval, "size", 0) for v in equation.outvars)

    return sum(map(of, jaxpr.eqns))
