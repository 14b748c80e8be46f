"""JAX's elementwise primitives, as nodes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from eqgames.tracing.intervals.comparisons import Comparisons
from eqgames.tracing.intervals.elementary import ELEMENTARY
from eqgames.tracing.intervals.graph import Graph

_MOST_TERMS = 64
_LARGEST_EXPONENT = 1024
_LARGEST_WHOLE = 2**53 - 1


class Scalars(Comparisons):
    """Adds arithmetic to a graph, in forms that stay bounded beside a guarded singularity."""

    def __init__(self, graph: Graph, in_float32: bool) -> None:
        super().__init__(graph, in_float32)
        self.zero, self.one = graph.constant(0), graph.constant(1)

    def subtract(self, x: int, y: int) -> int:
        """`x - y`."""
        return self.graph.apply("add", x, self.graph.apply("neg", y))

    def negation(self, x: int) -> int:
        """`not x`."""
        return self.graph.apply("select", x, self.zero, self.one)

    def multiply(self, x: int, y: int) -> int:
        """`x * y`."""
        graph = self.graph
        for factor, other in ((x, y), (y, x)):
            logged = graph.operands(other, "log")
            if logged and graph.operands(logged[0], "signed")[:1] == (factor,):
                bounded = graph.apply("x_log_x", logged[0], self.assumed_sign(factor))
                return graph.apply("rewritten", bounded, settings=(graph.apply("mul", x, y),))
        return graph.apply("mul", x, y)

    def divide(self, x: int, y: int) -> int:
        """`x / y`."""
        graph = self.graph
        choice = graph.operands(y, "select")
        if choice and any(graph.value(branch) is not None for branch in choice[1:]):
            return graph.apply("select", choice[0], *(self._divide(x, d) for d in choice[1:]))
        return self._divide(x, y)

    def _divide(self, x: int, y: int) -> int:
        graph = self.graph
        factors, plain = graph.operands(x, "mul"), graph.apply("div", x, self.signed(y))
        for part, factor in [(x, self.one), *([factors, factors[::-1]] if factors else [])]:
            if graph.value(part) is None and (rest := self._without(y, part)) is not None:
                share = graph.apply("share", part, rest, self.assumed_sign(y))
                return graph.apply(
                    "rewritten", graph.apply("mul", factor, share), settings=(plain,)
                )
        return plain

    def _without(self, total: int, term: int) -> int | None:
        """The rest of a sum, if `term` is among its first few terms."""
        waiting: list[tuple[int, tuple[int, ...]]] = [(total, ())]
        for _ in range(2 * _MOST_TERMS):
            if not waiting:
                break
            node, others = waiting.pop(0)
            if node == term:
                rest = self.zero
                for other in reversed(others):
                    rest = self.graph.apply("add", rest, other)
                return rest
            if terms := self.graph.operands(node, "add"):
                waiting += [(terms[0], (*others, terms[1])), (terms[1], (*others, terms[0]))]
        return None

    def signed(self, x: int) -> int:
        """`x`, narrowed within a case that assumes its sign, as under `where(x > 0, ...)`."""
        if self.graph.value(x) is not None:
            return x
        return self.graph.apply("signed", x, self.assumed_sign(x))

    def integer_power(self, x: int, exponent: int) -> int:
        """`x ** exponent`."""
        if exponent < 0:
            return self.graph.apply("div", self.one, self.integer_power(self.signed(x), -exponent))
        if exponent < 2:
            return x if exponent else self.one
        return self.graph.apply("integer_pow", x, settings=(exponent,))

    def power(self, x: int, y: int) -> int:
        """`x ** y`."""
        exponent = self.graph.value(y)
        if exponent is not None and abs(exponent) <= _LARGEST_EXPONENT and exponent.is_integer():
            return self.integer_power(x, int(exponent))
        return self.graph.apply("pow", self.signed(x), y)

    def remainder(self, x: int, y: int) -> int:
        """What is left of `x` after a whole number of `y`, toward zero."""
        times = self.step("trunc", self.graph.apply("div", x, y))
        return self.subtract(x, self.graph.apply("mul", times, y))

    def fitting(self, x: int, dtype: Any) -> int:
        """`x` in this type: unknown where an integer would wrap around."""
        if not np.issubdtype(dtype, np.integer):
            return x
        limits = np.iinfo(dtype)
        settings = max(limits.min, -_LARGEST_WHOLE), min(limits.max, _LARGEST_WHOLE)
        return self.graph.apply("in_range", x, settings=settings)

    def convert(self, x: int, source: Any, target: Any) -> int:
        """`x.astype(target)`."""
        if target == np.bool_ and source != np.bool_:
            return self.negation(self.equal(x, self.zero))
        if np.issubdtype(target, np.integer) and source != np.bool_:
            whole = self.step("trunc", x) if np.issubdtype(source, np.floating) else x
            return self.fitting(whole, target)
        if target == np.float32 and source not in (np.bool_, np.float32):
            return self.graph.apply("as_float32", x)
        return x

    def choose(self, index: int, cases: Any, first: int = 0) -> int:
        """`cases[index - first]`, or the nearest case if there is none such."""
        if len(cases) == 1:
            return cases[0]
        half = len(cases) // 2
        later = self.greater(index, self.graph.constant(first + half - 0.5))
        below = self.choose(index, cases[:half], first)
        return self.graph.apply(
            "select", later, self.choose(index, cases[half:], first + half), below
        )


def elementwise(scalars: Scalars, equation: Any) -> Callable[..., int] | None:
    """The function from operands' nodes to the result's node, if the primitive has one."""
    name, settings = equation.primitive.name, equation.params
    source, target = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    s, apply = scalars, scalars.graph.apply
    if name == "convert_element_type":
        return lambda x: s.convert(x, source, target)
    if name == "select_n":
        if source == np.bool_ and len(equation.invars) == 3:
            return lambda condition, no, yes: apply("select", condition, yes, no)
        return lambda index, *cases: s.choose(index, cases)
    if name == "round":
        away = settings["rounding_method"] == jax.lax.RoundingMethod.AWAY_FROM_ZERO
        return partial(s.step, "round_away" if away else "round_even")
    if name == "div" and np.issubdtype(target, np.integer):
        return lambda x, y: s.fitting(s.step("trunc", apply("div", x, y)), target)
    rules: dict[str, Callable[..., int]] = {
        **{n: partial(apply, n) for n in (*ELEMENTARY, "add", "neg", "abs", "max", "min")},
        **{n: lambda x, n=n: apply(n, s.signed(x)) for n in ("log", "sqrt")},
        **{n: partial(s.step, n) for n in ("floor", "ceil")},
        "add_any": partial(apply, "add"),
        "sub": s.subtract,
        "mul": s.multiply,
        "div": s.divide,
        "rem": s.remainder,
        "pow": s.power,
        "integer_pow": lambda x: s.integer_power(x, settings["y"]),
        "square": lambda x: s.integer_power(x, 2),
        "rsqrt": lambda x: apply("div", s.one, apply("sqrt", s.signed(x))),
        "tan": lambda x: apply("div", apply("sin", x), apply("cos", x)),
        "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
        "sign": lambda x: s.order(x, s.zero),
        "is_finite": lambda x: s.greater(s.graph.constant(math.inf), apply("abs", x)),
        "gt": s.greater,
        "eq": s.equal,
        "ne": lambda x, y: s.negation(s.equal(x, y)),
        "ge": lambda x, y: s.negation(s.greater(y, x)),
        **dict.fromkeys(("lt", "lt_to"), lambda x, y: s.greater(y, x)),
        **dict.fromkeys(("le", "le_to"), lambda x, y: s.negation(s.greater(x, y))),
    }
    if source == np.bool_:
        rules |= {"and": partial(apply, "min"), "or": partial(apply, "max"), "not": s.negation}
        rules["xor"] = rules["ne"]
    if name not in rules:
        return None
    may_wrap = name in ("add", "sub", "mul", "neg", "abs", "pow", "integer_pow", "square")
    return (lambda *xs: s.fitting(rules[name](*xs), target)) if may_wrap else rules[name]
