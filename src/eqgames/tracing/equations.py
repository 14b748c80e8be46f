"""Running a traced program one equation at a time."""

from collections.abc import Callable, Sequence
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


def interpret(
    closed: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, Any, Callable[[Any], Any]], list[Any]],
    constant: Callable[[Any], Any],
) -> list[Any]:
    """The results of a traced program, if `apply(jaxpr, equation, read)` gives each equation's.

    `read` gives a variable's value, and `constant` turns the program's own numbers into values.
    """
    jaxpr, constants = closed.jaxpr, map(constant, closed.consts)
    known = dict(zip((*jaxpr.invars, *jaxpr.constvars), (*inputs, *constants), strict=True))

    def read(var: Any) -> Any:
        return constant(var.val) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            operands = [read(var) for var in equation.invars]
            outputs = interpret(equation.params["jaxpr"], operands, apply, constant)
        else:
            outputs = apply(jaxpr, equation, read)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def rewritten(
    closed: Any, inputs: Sequence[Any], substitute: Callable[[Any, list[Any]], list[Any] | None]
) -> list[Any]:
    """The results of a traced program, where `substitute(equation, operands)` may give its own.

    An equation for which it gives None runs as it is.
    """

    def apply(jaxpr: Any, equation: Any, read: Callable[[Any], Any]) -> list[Any]:
        if (outputs := substitute(equation, list(map(read, equation.invars)))) is not None:
            return outputs
        return as_function(jaxpr, equation)(*map(read, variables_of(equation)))

    return interpret(closed, inputs, apply, constant=lambda value: value)
