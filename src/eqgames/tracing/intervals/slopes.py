"""Derivatives of a graph's nodes, as further nodes.

They hold between jumps. Over a kink, as of `max` or `abs`, the interval holds both sides' slopes.
"""

import math
from functools import partial, reduce

from eqgames.tracing.intervals.graph import Graph
from eqgames.tracing.intervals.operations import DECISIONS

_FLAT = DECISIONS | {"is_positive", "is_zero", "zero_unless_nan", "in_float32"}
_UNCHANGED = ("signed", "divisor", "in_range", "as_float32", "rewritten")


def slope(graph: Graph, output: int, variable: int) -> int:
    """The node of the derivative of `output` with respect to the input node `variable`."""
    zero = graph.constant(0)
    slopes = {variable: graph.constant(1)}
    for number in graph.ancestors([output]):
        operation, operands, _ = graph.nodes[number]
        changes = [slopes.get(operand, zero) for operand in operands]
        if operation not in _FLAT and any(change != zero for change in changes):
            slopes[number] = _chain(graph, number, changes)
    return slopes.get(output, zero)


def _chain(graph: Graph, number: int, changes: list[int]) -> int:
    (operation, operands, _), apply = graph.nodes[number], graph.apply
    if operation in _UNCHANGED:
        return changes[0]
    if operation in ("add", "neg"):
        return apply(operation, *changes)
    if operation == "select":
        return apply("select", operands[0], *changes[1:])
    if operation in ("max", "min"):
        return apply("of_larger", *operands, *(changes if operation == "max" else changes[::-1]))
    if operation == "abs":
        return apply("of_larger", operands[0], graph.constant(0), *changes, apply("neg", *changes))
    terms = [
        apply("mul", _partial(graph, number, place), change)
        for place, change in enumerate(changes)
        if graph.value(change) != 0
    ]
    return reduce(partial(apply, "add"), terms)


def _partial(graph: Graph, result: int, place: int) -> int:
    """The derivative of an operation with respect to one operand."""
    (operation, operands, settings), apply = graph.nodes[result], graph.apply
    x, y, one = operands[0], operands[min(1, len(operands) - 1)], graph.constant(1)
    add, mul, div, neg = (partial(apply, name) for name in ("add", "mul", "div", "neg"))

    def square(z: int) -> int:
        return mul(z, z)

    def near(value: float) -> int:
        return graph.leaf("between", value * (1 - 1e-15), value * (1 + 1e-15))

    def bell() -> int:
        return mul(near(2 / math.sqrt(math.pi)), apply("exp", neg(square(x))))

    def lower_power(n: int) -> int:
        return x if n == 2 else apply("integer_pow", x, settings=(n - 1,))

    rules = {
        "mul": lambda: operands[1 - place],
        "div": lambda: neg(div(result, y)) if place else div(one, y),
        "share": lambda: div(neg(result) if place else add(one, neg(result)), add(x, y)),
        "integer_pow": lambda: mul(graph.constant(settings[0]), lower_power(settings[0])),
        "pow": lambda: (
            mul(result, apply("log", x)) if place else mul(y, apply("pow", x, add(y, neg(one))))
        ),
        "x_log_x": lambda: add(one, apply("log", x)),
        "exp": lambda: result,
        "exp2": lambda: mul(near(math.log(2)), result),
        "expm1": lambda: apply("exp", x),
        "log": lambda: div(one, x),
        "log1p": lambda: div(one, add(one, x)),
        "sqrt": lambda: div(graph.constant(0.5), result),
        "cbrt": lambda: div(near(1 / 3), square(result)),
        "logistic": lambda: mul(result, apply("logistic", neg(x))),
        "erf": bell,
        "erfc": lambda: neg(bell()),
        "sin": lambda: apply("cos", x),
        "cos": lambda: neg(apply("sin", x)),
        "asin": lambda: div(one, apply("sqrt", add(one, neg(square(x))))),
        "acos": lambda: div(neg(one), apply("sqrt", add(one, neg(square(x))))),
        "atan": lambda: div(one, add(one, square(x))),
        "sinh": lambda: apply("cosh", x),
        "cosh": lambda: apply("sinh", x),
        "tanh": lambda: add(one, neg(square(result))),
        "asinh": lambda: div(one, apply("sqrt", add(one, square(x)))),
        "acosh": lambda: div(one, apply("sqrt", add(square(x), neg(one)))),
        "atanh": lambda: div(one, add(one, neg(square(x)))),
    }
    return rules[operation]()
