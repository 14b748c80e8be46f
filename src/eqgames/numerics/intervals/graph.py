"""A program as a graph of operations on single numbers, in which equal terms are one node.

Truth values are 0 and 1. An order is -1, 0 or 1: the sign of a difference.
"""

import math
from collections.abc import Callable, Container, Hashable, Iterable
from typing import Any, NamedTuple, SupportsFloat, cast

import numpy as np

from eqgames.numerics.intervals import arithmetic
from eqgames.numerics.intervals.arithmetic import ELEMENTARY, Interval, hull, point, unless, where

ANY_SIGN = Interval(-np.ones(1), np.ones(1))
_SINGLE = np.finfo(np.float32)
_LEAST_X_LOG_X = -0.36787944117145  # Just below -1/e.
_ARGMIN_LOW, _ARGMIN_HIGH = 0.36787944, 0.36787945  # Either side of 1/e, where that is attained.

MOST_NODES = 300_000  # Each is a Python object, and some NumPy calls in every pass.
NODE_COST, STEP_COST, COMPILE_COST = 6, 30, 20_000
"""On a `Meter`: to add a node, to bound one on a few boxes, and to run a new operation in JAX."""
COMMUTATIVE = frozenset({"add", "mul", "max", "min"})
_NEVER_ROUNDING = frozenset({"neg", "abs", "max", "min"})


def _order(x: Interval, y: Interval, *twins: Interval) -> Interval:
    """The sign of `x - y`. They are equal wherever each pair of `twins` is, however they round."""
    low = (x.low > y.high).astype(float) - (x.low < y.high)
    high = (x.high > y.low).astype(float) - (x.high < y.low)
    if twins:
        pairs = zip(twins[::2], twins[1::2], strict=True)
        differ = sum((a.low != b.high) | (a.high != b.low) for a, b in pairs)
        low, high = np.where(differ, low, 0), np.where(differ, high, 0)
    return unless(np.isnan(x.low) | np.isnan(y.low), Interval(low, high))


def _is_positive(x: Interval) -> Interval:
    return Interval((x.low > 0).astype(float), (~(x.high <= 0)).astype(float))


def _is_zero(x: Interval) -> Interval:
    surely, never = (x.low == 0) & (x.high == 0), (x.low > 0) | (x.high < 0)
    return Interval(surely.astype(float), (~never).astype(float))


def _select(condition: Interval, x: Interval, y: Interval) -> Interval:
    return where(condition.low == 1, x, where(condition.high == 0, y, hull(x, y)))


def _of_larger(x: Interval, y: Interval, if_x: Interval, if_y: Interval) -> Interval:
    return where(x.low >= y.high, if_x, where(y.low >= x.high, if_y, hull(if_x, if_y)))


def _round_away(x: np.ndarray) -> np.ndarray:
    whole = np.trunc(x)
    return whole + np.sign(x) * (np.abs(x - whole) >= 0.5)


def _in_float32(x: Interval, units: int) -> Interval:
    """An interval that also holds what float32 gives, if it errs by so many units in last place."""
    low, high = arithmetic.widened(x.low, x.high, units * float(_SINGLE.eps))
    least = _SINGLE.tiny * (4 if units else 1)  # XLA flushes, and `asin` halves its argument first.

    def below(end: np.ndarray) -> np.ndarray:
        near = end.astype(np.float32)
        near = np.where(near > end, np.nextafter(near, np.float32(-np.inf)), near)
        return np.where((near > 0) & (near < least), 0, near).astype(float)

    return Interval(below(low), -below(-high))


def _signed(x: Interval, sign: Interval) -> Interval:
    least, most = np.where(sign.low >= 0, 0, -np.inf), np.where(sign.high <= 0, 0, np.inf)
    return Interval(np.clip(x.low, least, most), np.clip(x.high, least, most))


def _divisor(x: Interval, sign: Interval, has_positive_zero: bool) -> Interval:
    """`x`, but unknown where it may be a zero whose sign is not that of its other values."""
    x = _signed(x, sign)
    from_above = (x.low == 0) & ~(sign.low > 0) & (not has_positive_zero)
    return unless(from_above | ((x.high == 0) & ~(sign.high < 0)), x)


def _share(part: Interval, rest: Interval, sign: Interval) -> Interval:
    """`part / (part + rest)`, given if that sum is positive. It stays bounded as both near zero."""

    def plain(x: Interval, y: Interval) -> Interval:
        return arithmetic.divide(x, arithmetic.add(x, y))

    low = np.fmax(plain(point(part.low), point(rest.high)).low, (rest.high == 0).astype(float))
    high = np.fmin(plain(point(part.high), point(rest.low)).high, (part.high > 0).astype(float))
    usable = (part.low >= 0) & (rest.low >= 0) & ((sign.low > 0) | (part.low + rest.low > 0))
    usable &= np.isfinite(part.high + rest.high)
    bounds = Interval(np.minimum(low, high), high)
    if usable.all():
        return bounds
    total = _divisor(arithmetic.add(part, rest), ANY_SIGN, False)
    return where(usable, bounds, arithmetic.divide(part, total))


def _x_log_x(x: Interval, sign: Interval) -> Interval:
    """`x * log(x)`, given the sign of `x`. It stays bounded as `x` nears zero."""

    def at(end: np.ndarray) -> Interval:
        product = arithmetic.multiply(point(end), ELEMENTARY["log"](point(end)))
        return where(end == 0, point(0.0), product)

    low, high = hull(at(x.low), at(x.high))
    low = np.where((x.low < _ARGMIN_HIGH) & (x.high > _ARGMIN_LOW), _LEAST_X_LOG_X, low)
    defined = (x.low > 0) | ((x.low == 0) & (sign.low > 0))
    return unless(~defined, Interval(low, high))


def _each_end(function: Callable[..., np.ndarray]) -> Callable[..., Interval]:
    return lambda *xs: Interval(function(*(x.low for x in xs)), function(*(x.high for x in xs)))


_STEPS = {
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "round_even": np.rint,
    "round_away": _round_away,
}
DECISIONS = frozenset({"order", *_STEPS})
"""The operations that jump, from one whole number to another."""

OPERATIONS: dict[str, Callable[..., Interval]] = {
    **ELEMENTARY,
    **{name: _each_end(step) for name, step in _STEPS.items()},
    "add": arithmetic.add,
    "neg": arithmetic.negate,
    "mul": arithmetic.multiply,
    "div": arithmetic.divide,
    "abs": arithmetic.absolute,
    "integer_pow": arithmetic.integer_power,
    "pow": arithmetic.power,
    "max": _each_end(np.maximum),
    "min": _each_end(np.minimum),
    "order": _order,
    "is_positive": _is_positive,
    "is_zero": _is_zero,
    "zero_unless_nan": lambda x: unless(np.isnan(x.low), point(0.0)),
    "select": _select,
    "of_larger": _of_larger,
    "in_float32": _in_float32,
    "as_float32": lambda x: x,  # It marks a place where floating point rounds.
    "rewritten": lambda x, original: x,  # Equal in real numbers, but it rounds otherwise.
    "in_range": lambda x, least, most: unless((x.low < least) | (x.high > most), x),
    "signed": _signed,
    "divisor": _divisor,
    "share": _share,
    "x_log_x": _x_log_x,
    "between": lambda low, high: Interval(np.array([low]), np.array([high])),
}
"""Each takes its operands' intervals, and then its node's settings."""


class Unprovable(Exception):
    """No bound can be proven. The message is a clause that says why."""


class Meter:
    """The work that a proof may still do. It is counted, not timed, so a proof is repeatable.

    The unit is about a microsecond of one core.
    """

    def __init__(self, left: int | float = math.inf) -> None:
        self.left, self._paid = left, set()

    def spend(self, work: int | float, once_for: Hashable = None) -> None:
        """Pay for work before it is done, or raise `Unprovable`."""
        if once_for in self._paid:
            return
        if work > self.left:
            raise Unprovable("the payoff takes more work than is allowed")
        self.left -= work
        if once_for is not None:
            self._paid.add(once_for)


class Node(NamedTuple):
    """One of `OPERATIONS`, or a leaf: a "constant", an "input", an "assumed" or a "no_rule"."""

    operation: str
    operands: tuple[int, ...]
    settings: tuple[Any, ...]


class Graph:
    """Nodes by number. A node's operands have lower numbers than it has."""

    def __init__(self, meter: Meter | None = None) -> None:
        self.meter = meter or Meter()
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}

    def leaf(self, operation: str, *settings: int | float | str) -> int:
        """A node with no operands."""
        return self._number(Node(operation, (), settings))

    def constant(self, value: SupportsFloat) -> int:
        """The node of a number."""
        number = float(value)
        if math.isnan(number):
            return self.leaf("between", math.nan, math.nan)
        return self.leaf("constant", number + 0.0)

    def value(self, number: int) -> float | None:
        """A node's value, if it is a constant."""
        node = self.nodes[number]
        return node.settings[0] if node.operation == "constant" else None

    def operands(self, number: int, operation: str) -> tuple[int, ...]:
        """A node's operands if it is this operation, and otherwise none."""
        node = self.nodes[number]
        return node.operands if node.operation == operation else ()

    def apply(self, operation: str, *operands: int, settings: tuple = ()) -> int:
        """The node of an operation, simplified only in ways that change no value."""
        if operation in COMMUTATIVE:
            operands = tuple(sorted(operands))
        node = Node(operation, operands, settings)
        self.meter.spend(NODE_COST)
        if node not in self._numbers and (simpler := self._simplified(node)) is not None:
            self._numbers[node] = simpler
        return self._number(node)

    def ancestors(self, numbers: Iterable[int], known: Container[int] = ()) -> list[int]:
        """These nodes and all that they need, in order, short of those that are `known`."""
        found, waiting = set(), list(numbers)
        while waiting:
            number = waiting.pop()
            if number not in found and number not in known:
                found.add(number)
                waiting += self.nodes[number].operands
        self.meter.spend(len(found))
        return sorted(found)

    def _number(self, node: Node) -> int:
        if node not in self._numbers:
            if len(self.nodes) >= MOST_NODES:
                raise Unprovable(f"the payoff takes more than {MOST_NODES:,} operations")
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def _simplified(self, node: Node) -> int | None:
        operation, operands, settings = node
        values = [self.value(operand) for operand in operands]
        if None not in values:
            self.meter.spend(STEP_COST)
            constants = map(point, cast(list[float], values))
            with np.errstate(all="ignore"):
                low, high = OPERATIONS[operation](*constants, *settings)
                never_rounds = operation in _NEVER_ROUNDING or low[0] == low.astype(np.float32)[0]
            if low[0] == high[0] and never_rounds:
                return self.constant(low[0])
        if operation in ("max", "min") and values.count(None) == 1:
            inner = self.operands(operands[values.index(None)], operation)
            fixed = [x for x in (*operands, *inner) if self.value(x) is not None]
            if len(fixed) == 2:
                free = next(x for x in inner if x not in fixed)
                return self.apply(operation, free, self.apply(operation, *fixed))
        if operation in ("add", "mul") and (neutral := float(operation == "mul")) in values:
            return operands[1 - values.index(neutral)]
        if operation == "mul" and -1 in values:
            return self.apply("neg", operands[1 - values.index(-1)])
        if operation == "mul" and operands[0] == operands[1]:
            return self.apply("integer_pow", operands[0], settings=(2,))
        if operation == "div" and values[1] == 1:
            return operands[0]
        if operation == "neg" and (inner := self.operands(operands[0], "neg")):
            return inner[0]
        if operation == "select" and values[0] is not None:
            return operands[1 if values[0] else 2]
        if operation in ("max", "min", "select", "of_larger") and operands[-1] == operands[-2]:
            return operands[-1]
        return None
