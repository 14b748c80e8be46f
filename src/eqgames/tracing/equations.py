"""Running one equation of a traced program."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun


def variables_of(equation: Any) -> list[Any]:
    """What an equation reads, literals aside, each once."""
    return list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))


def as_function(jaxpr: Any, equation: Any) -> Callable[..., list[Any]]:
    """An equation of `jaxpr` as a function from its `variables_of` to the list of its results."""
    alone = jaxpr.replace(
        constvars=[],
        invars=variables_of(equation),
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jaxpr_as_fun(ClosedJaxpr(alone, []))
