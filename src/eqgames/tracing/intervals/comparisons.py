"""Comparisons as nodes, arranged so that all which ask the same question share one decision.

Intervals alone cannot tell that `a == max(a, b)` is `a >= b`, or that `a > b` excludes `a == b`.
"""

from eqgames.tracing.intervals.elementary import ELEMENTARY
from eqgames.tracing.intervals.graph import COMMUTATIVE, Graph
from eqgames.tracing.intervals.operations import DECISIONS

_DEEPEST_CHOICE, _MOST_OUTCOMES = 32, 256
_CHOICES = ("max", "min", "select")
_UNITS_OF_ERROR: dict[str, int] = dict.fromkeys(("add", "mul", "div", "sqrt", "as_float32"), 0)
_UNITS_OF_ERROR |= dict.fromkeys({*ELEMENTARY, "pow"} - {"sqrt"}, 16)


class Comparisons:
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
        if (inner := graph.operands(x, "neg")) and (
            graph.value(y) is not None or graph.operands(y, "neg")
        ):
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
