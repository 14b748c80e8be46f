"""Arithmetic on nodes, in forms that intervals bound well."""

from typing import Any

import numpy as np

from eqgames.tracing.intervals.comparisons import Comparisons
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
        factors, plain = graph.operands(x, "mul"), graph.apply("div", x, self.divisor(y))
        for part, factor in [(x, self.one), *([factors, factors[::-1]] if factors else [])]:
            if graph.value(part) is None and (rest := self._without(y, part)) is not None:
                splits = part != y or not graph.operands(y, "add")
                signs = map(self.assumed_sign, (y, self._sum_of_bases(y) if splits else y))
                share = graph.apply("share", part, rest, graph.apply("max", *signs))
                return graph.apply(
                    "rewritten", graph.apply("mul", factor, share), settings=(plain,)
                )
        return plain

    def _sum_of_bases(self, total: int) -> int:
        """`a + b` for `a**r + b**r`: a guard may test either. Any other node stays as it is."""
        graph, bases = self.graph, []
        for term in graph.operands(total, "add") or [total]:
            operation, operands, _ = graph.nodes[term]
            if operation == "pow" and (graph.value(operands[1]) or 0) > 0:
                bases += graph.operands(operands[0], "signed")[:1] or operands[:1]
            elif operation == "integer_pow":
                bases.append(operands[0])
            else:
                return total
        return graph.apply("add", *bases) if bases[1:] else bases[0]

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

    def divisor(self, x: int) -> int:
        """`x`, for dividing by. Dividing by zero gives an infinity only if its sign is known."""
        if self.graph.value(x) is not None:
            return x
        settings = (self._has_positive_zero(x),)
        return self.graph.apply("divisor", x, self.assumed_sign(x), settings=settings)

    def _has_positive_zero(self, x: int, depth: int = 6) -> bool:
        """True if floating point never gives `x` as -0."""
        operation, operands, settings = self.graph.nodes[x]
        if operation in ("input", "abs", "exp") or (self.graph.value(x) or 0) != 0:
            return True
        if operation == "integer_pow" and settings[0] % 2 == 0:
            return True
        if operation == "mul" and any((self.graph.value(z) or 0) > 0 for z in operands):
            return depth > 0 and all(self._has_positive_zero(z, depth - 1) for z in operands)
        if operation in ("signed", "sqrt", "pow", "integer_pow"):
            operands = operands[:1]
        elif operation != "add":
            return False
        return depth > 0 and any(self._has_positive_zero(z, depth - 1) for z in operands)

    def integer_power(self, x: int, exponent: int) -> int:
        """`x ** exponent`."""
        if exponent < 0:
            base = self.divisor(x) if exponent % 2 else x
            return self.graph.apply("div", self.one, self.integer_power(base, -exponent))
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
