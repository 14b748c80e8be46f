"""Arithmetic and comparisons on nodes, rewritten by our own rules against the dependency problem.

An interval extension treats each use of a variable apart, so `a / (a + b)` is unbounded near 0.
"""

from collections.abc import Sequence

import numpy as np

from eqgames.numerics.intervals.arithmetic import ELEMENTARY
from eqgames.numerics.intervals.graph import COMMUTATIVE, DECISIONS, Graph

# How far to look for a pattern. Giving up can only widen a bound.
_MOST_TERMS, _DEEPEST_CHOICE, _MOST_OUTCOMES, _DEEPEST_SIGN = 64, 32, 256, 6
_LARGEST_EXPONENT = 1024  # Of a power by repeated squaring. Beyond it, even 2 overflows.
_LARGEST_WHOLE = 2**53 - 1  # Up to here float64 holds every integer.
_CHOICES = ("max", "min", "select")
# In float32's last place, beyond correct rounding. XLA's functions are seen to err by at most 3;
# but those that round an argument of `exp` err by up to half that argument, which reaches 89.
_UNITS_OF_ERROR: dict[str, int] = dict.fromkeys(("add", "mul", "div", "sqrt", "as_float32"), 0)
_UNITS_OF_ERROR |= dict.fromkeys({*ELEMENTARY, "pow"} - {"sqrt"}, 16)
_UNITS_OF_ERROR |= dict.fromkeys(("exp2", "erfc", "sinh", "cosh"), 128)


class _Comparisons:
    """Adds decisions to a graph. With `in_float32`, they allow for that precision's rounding."""

    def __init__(self, graph: Graph, in_float32: bool) -> None:
        self.graph, self.in_float32 = graph, in_float32
        self._rounded: dict[int, int] = {}
        self._orders: dict[tuple[int, int], int] = {}
        self._choices: dict[int, tuple[frozenset[int], int]] = {}

    def greater(self, x: int, y: int) -> int:
        """`x > y`."""
        return self.graph.apply("is_positive", self.order(x, y))

    def equal(self, x: int, y: int) -> int:
        """`x == y`."""
        return self.graph.apply("is_zero", self.order(x, y))

    def order(self, x: int, y: int) -> int:
        """The sign of `x - y`, which is unknown if either may be NaN."""
        if (x, y) not in self._orders:
            self._orders[x, y] = self._order(x, y)
        return self._orders[x, y]

    def step(self, operation: str, x: int) -> int:
        """`x` rounded to a whole number."""
        return self.graph.apply(operation, self._as_computed(x))

    def assumed_sign(self, x: int) -> int:
        """The sign of `x` within a case that assumes one, and otherwise any sign."""
        graph = self.graph
        terms = graph.operands(x, "add")
        order = self.order(terms[0], graph.apply("neg", terms[1])) if terms else None
        order = self.order(x, graph.constant(0)) if order is None else order
        if flipped := graph.operands(order, "neg"):
            return graph.apply("neg", graph.leaf("assumed", flipped[0]))
        return graph.leaf("assumed", order)

    def _order(self, x: int, y: int) -> int:
        graph = self.graph
        if x == y:
            return graph.apply("zero_unless_nan", self._as_computed(x))
        if (graph.value(x) is not None, x) > (graph.value(y) is not None, y):
            return graph.apply("neg", self.order(y, x))
        if graph.value(y) == 0 and (terms := graph.operands(x, "add")):
            first, second = terms[0], graph.apply("neg", terms[1])
            if graph.value(first) != 0 and graph.value(second) != 0:
                return graph.apply("add", self.order(first, second), self.order(x, x))
        inner = graph.operands(x, "neg")
        if inner and (graph.value(y) is not None or graph.operands(y, "neg")):
            return self.order(graph.apply("neg", y), inner[0])
        if self._outcomes(x) & self._outcomes(y):
            if len(self._outcomes(y)) > 1:
                return self._by_choice(x, y)
            return graph.apply("neg", self._by_choice(y, x))
        return graph.apply("order", self._as_computed(x), self._as_computed(y), *self._twins(x, y))

    def _twins(self, x: int, y: int) -> list[int]:
        """Pairs of leaves, if `x` and `y` are one formula of them, as rivals' scores often are."""
        nodes, leaves, seen = self.graph.nodes, [], {(x, y)}
        waiting = [(x, y)] if nodes[x].operands else []
        while waiting:
            a, b = waiting.pop()
            first, second = nodes[a], nodes[b]
            if {first.operation, second.operation} in ({"input"}, {"input", "constant"}):
                leaves += [a, b]
                continue
            if not first.operands or first.operation != second.operation:
                return []
            if first.settings != second.settings:
                return []
            mine, theirs = first.operands, second.operands
            if first.operation in ("signed", "divisor"):  # Their other operand changes no value.
                mine, theirs = mine[:1], theirs[:1]
            if first.operation in COMMUTATIVE and (mine[0] == theirs[1] or mine[1] == theirs[0]):
                theirs = theirs[::-1]
            if len(mine) != len(theirs) or len(seen) > _MOST_OUTCOMES:
                return []
            pairs = {(p, q) for p, q in zip(mine, theirs, strict=True) if p != q} - seen
            seen |= pairs
            waiting += sorted(pairs)
        return leaves

    def _by_choice(self, x: int, choice: int) -> int:
        operation, operands, _ = self.graph.nodes[choice]
        first, second = operands[-2:]
        if operation == "select":
            condition = operands[0]
        else:
            condition = self.greater(*(operands if operation == "max" else operands[::-1]))
        return self.graph.apply("select", condition, self.order(x, first), self.order(x, second))

    def _outcomes(self, number: int) -> frozenset[int]:
        """The nodes among which this one chooses; itself if it makes no choice, or too many."""
        for n in self.graph.ancestors([number], self._choices):
            operation, operands, _ = self.graph.nodes[n]
            self._choices[n] = frozenset([n]), 0
            if operation in _CHOICES:
                (first, a), (second, b) = (self._choices[x] for x in operands[-2:])
                if max(a, b) < _DEEPEST_CHOICE and len(first) + len(second) <= _MOST_OUTCOMES:
                    self._choices[n] = first | second, max(a, b) + 1
        return self._choices[number][0]

    def _as_computed(self, number: int) -> int:
        """A node whose interval holds both the real value and that computed in floating point."""
        graph, rounded = self.graph, self._rounded
        for n in graph.ancestors([number], rounded):
            operation, operands, settings = graph.nodes[n]
            if not operands or operation in DECISIONS or operation == "zero_unless_nan":
                rounded[n] = n
                continue
            if operation == "rewritten":
                rounded[n] = self._as_computed(settings[0])
                continue
            copy = graph.apply(operation, *(rounded[x] for x in operands), settings=settings)
            units = settings[0] - 2 if operation == "integer_pow" else None
            units = _UNITS_OF_ERROR.get(operation, units)
            if self.in_float32 and units is not None:  # Rounding outward covers float64.
                copy = graph.apply("in_float32", copy, settings=(units,))
            rounded[n] = copy
            rounded.setdefault(copy, copy)
        return rounded[number]


class Scalars(_Comparisons):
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
                bounded = graph.apply("mul", factor, share)
                return graph.apply("rewritten", bounded, settings=(plain,))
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

    def _has_positive_zero(self, x: int, depth: int = _DEEPEST_SIGN) -> bool:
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

    def fitting(self, x: int, dtype: np.dtype) -> int:
        """`x` in this type: unknown where an integer would wrap around."""
        if not np.issubdtype(dtype, np.integer):
            return x
        limits = np.iinfo(dtype)
        settings = max(limits.min, -_LARGEST_WHOLE), min(limits.max, _LARGEST_WHOLE)
        return self.graph.apply("in_range", x, settings=settings)

    def convert(self, x: int, source: np.dtype, target: np.dtype) -> int:
        """`x.astype(target)`."""
        if target == np.bool_ and source != np.bool_:
            return self.negation(self.equal(x, self.zero))
        if np.issubdtype(target, np.integer) and source != np.bool_:
            whole = self.step("trunc", x) if np.issubdtype(source, np.floating) else x
            return self.fitting(whole, target)
        if target == np.float32 and source not in (np.bool_, np.float32):
            return self.graph.apply("as_float32", x)
        return x

    def choose(self, index: int, cases: Sequence[int], first: int = 0) -> int:
        """`cases[index - first]`, or the nearest case if there is none such."""
        if len(cases) == 1:
            return cases[0]
        half = len(cases) // 2
        later = self.greater(index, self.graph.constant(first + half - 0.5))
        below = self.choose(index, cases[:half], first)
        above = self.choose(index, cases[half:], first + half)
        return self.graph.apply("select", later, above, below)
