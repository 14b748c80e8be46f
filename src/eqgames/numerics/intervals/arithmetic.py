"""Interval arithmetic in NumPy's float64, with outward rounding.

See Moore, Kearfott and Cloud, "Introduction to Interval Analysis" (2009). NumPy has no directed
rounding, so an inexact end is widened instead. Exact ones stay, so that ties and the ends of a
domain survive. An interval whose ends are NaN is unknown: it stands for any number, and for NaN.
"""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

EPSILON = 2.0**-52
_TINY = float(np.finfo(np.float64).tiny)
_HUGE = float(np.finfo(np.float64).max)
_MANTISSA, _LOWER_HALF = 2**52 - 1, 2**27 - 1  # Masks. Two 26-bit factors multiply exactly.
_LIBRARY_ERROR = 2.0**-40  # Assumed of `exp` and the like: a margin of 4,096 units in last place.
_LARGEST_ANGLE = 1e9  # A precaution: beyond it, a sine is only said to lie within ±1.
_PHASE_ERROR = 1e-14  # Covers the rounding of π and of a division by it.

_Index: TypeAlias = int | slice | tuple | np.ndarray | np.bool_
_Arrays = TypeVar("_Arrays", bound=tuple)


def indexed(self: _Arrays, index: _Index) -> _Arrays:
    """Each array of a named tuple, indexed."""
    return type(self)(*[array[index] for array in self])


def joined(parts: Sequence[_Arrays], axis: int = 0) -> _Arrays:
    """Named tuples of arrays, concatenated field by field."""
    return type(parts[0])(*(np.concatenate(field, axis) for field in zip(*parts, strict=True)))


class Interval(NamedTuple):
    """Arrays of lower and upper ends."""

    low: np.ndarray
    high: np.ndarray
    at = indexed


def point(values: int | float | np.ndarray) -> Interval:
    """The intervals that hold only these numbers."""
    array = np.atleast_1d(np.asarray(values, np.float64))
    return Interval(array, array)


def _settled(low: np.ndarray, high: np.ndarray) -> Interval:
    """The interval between computed ends, which may have overflowed or be undefined."""
    if np.isfinite(high - low).all():
        return Interval(low, high)
    # Whatever hides inf - inf or 0 * inf inside it reaches both infinities.
    unknown = np.isnan(low) | np.isnan(high) | ((low == -np.inf) & (high == np.inf))
    return unless(unknown, Interval(np.minimum(low, _HUGE), np.maximum(high, -_HUGE)))


def unless(unknown: np.ndarray, x: Interval) -> Interval:
    """`x`, but unknown where that is asked."""
    return where(unknown, point(np.nan), x) if unknown.any() else x


def where(condition: np.ndarray, x: Interval, y: Interval) -> Interval:
    """`x` where the condition holds, and `y` elsewhere."""
    return Interval(np.where(condition, x.low, y.low), np.where(condition, x.high, y.high))


def hull(x: Interval, y: Interval) -> Interval:
    """The least interval that holds both."""
    return Interval(np.minimum(x.low, y.low), np.maximum(x.high, y.high))


def intersection(x: Interval, y: Interval) -> Interval:
    """What two enclosures of one value have in common."""
    return Interval(np.fmax(x.low, y.low), np.fmin(x.high, y.high))


def widened(low: np.ndarray, high: np.ndarray, share: float | np.ndarray) -> Interval:
    """Each end moved outward by a share of its size."""
    return Interval(low * (1 - np.copysign(share, low)), high * (1 + np.copysign(share, high)))


def _sum(a: np.ndarray, b: np.ndarray, direction: float) -> np.ndarray:
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)  # Knuth's two-sum: exactly what was lost.
    short = ~(error <= 0) if direction > 0 else ~(error >= 0)
    return total * (1 + direction * np.copysign(EPSILON * short, total))


def add(x: Interval, y: Interval) -> Interval:
    """`x + y`."""
    return _settled(_sum(x.low, y.low, -1.0), _sum(x.high, y.high, 1.0))


def negate(x: Interval) -> Interval:
    """`-x`."""
    return Interval(-x.high, -x.low)


def subtract(x: Interval, y: Interval) -> Interval:
    """`x - y`."""
    return add(x, negate(y))


def _multiplies_exactly(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """True where a factor is a power of two, or both have so few bits that the product fits."""
    first, second = a.view(np.int64), b.view(np.int64)
    short = (first | second) & _LOWER_HALF == 0
    return short | (first & _MANTISSA == 0) | (second & _MANTISSA == 0)


def _rounded(value: np.ndarray, exact: np.ndarray, is_zero: np.ndarray) -> Interval:
    low, high = widened(value, value, EPSILON * ~exact)
    underflows = (np.abs(value) < 2 * _TINY) & ~is_zero
    if underflows.any():
        negative = np.signbit(value)
        low = np.where(underflows, -4 * _TINY * negative, low)
        high = np.where(underflows, 4 * _TINY * ~negative, high)
    return Interval(low, high)


def _product(a: np.ndarray, b: np.ndarray) -> Interval:
    return _rounded(a * b, _multiplies_exactly(a, b), (a == 0) | (b == 0))


def _quotient(a: np.ndarray, b: np.ndarray) -> Interval:
    value = a / b
    exact = (value * b == a) & _multiplies_exactly(value, b) & (np.abs(a) > _TINY)
    return _rounded(value, exact, a == 0)


def _over_corners(
    function: Callable[[np.ndarray, np.ndarray], Interval], x: Interval, y: Interval
) -> Interval:
    """The range of a function that is monotone in each argument while the other is fixed."""
    xs, ys = ([z.low] if (z.low == z.high).all() else z for z in (x, y))
    return _settled(*functools.reduce(hull, [function(a, b) for a in xs for b in ys]))


def multiply(x: Interval, y: Interval) -> Interval:
    """`x * y`."""
    if (x.low >= 0).all() and (y.low >= 0).all() and np.isfinite(x.high + y.high).all():
        return _settled(_product(x.low, y.low).low, _product(x.high, y.high).high)
    return _over_corners(_product, x, y)


def divide(x: Interval, y: Interval) -> Interval:
    """`x / y`. A divisor that only ends at zero gives the limit from its side."""
    crosses = (y.low <= 0) & (y.high >= 0) & ((y.low == 0) == (y.high == 0))
    sided = Interval(np.where(y.low == 0, 0.0, y.low), np.where(y.high == 0, -0.0, y.high))
    return unless(crosses, _over_corners(_quotient, x, sided))


def absolute(x: Interval) -> Interval:
    """`|x|`."""
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0), np.maximum(-x.low, x.high))


def integer_power(x: Interval, exponent: int) -> Interval:
    """`x ** exponent`, for an exponent of at least 1."""
    if exponent == 1:
        return x
    if exponent % 2 == 0:
        half = integer_power(absolute(x), exponent // 2)
        return multiply(half, half)
    low, high = (multiply(end, integer_power(end, exponent - 1)) for end in map(point, x))
    return Interval(low.low, high.high)


def _around(values: np.ndarray, exact: np.ndarray) -> Interval:
    low, high = widened(values, values, _LIBRARY_ERROR * ~exact)
    subnormal = _TINY * (values != 0)
    return Interval(low - subnormal, high + subnormal)


class _Monotone(NamedTuple):
    """A function that is NaN outside one interval, and monotone within it."""

    function: Callable[[np.ndarray], np.ndarray]
    least: float = -np.inf
    most: float = np.inf
    falls: bool = False
    underflows: bool = False

    def __call__(self, x: Interval) -> Interval:
        start, end = x[::-1] if self.falls else x
        low, high = self._at(start).low, self._at(end).high + _TINY * self.underflows
        return _settled(np.maximum(low, self.least), np.minimum(high, self.most))

    def _at(self, x: np.ndarray) -> Interval:
        values = self.function(x)
        return _around(values, (x == 0) & ((values == 1) | (values == 0.5)))


def _square_root(x: Interval) -> Interval:
    def at(end: np.ndarray) -> Interval:
        root = np.sqrt(end)
        exact = (root * root == end) & _multiplies_exactly(root, root)
        return widened(root, root, EPSILON * ~(exact & (end > 4 * _TINY)))

    return _settled(at(x.low).low, at(x.high).high)


def _wave(function: Callable[[np.ndarray], np.ndarray], crest: float) -> Callable[..., Interval]:
    def bound(x: Interval) -> Interval:
        ends = hull(*(_around(function(end), end == 0) for end in x))
        size = np.maximum(np.abs(x.low), np.abs(x.high))

        def reaches(angle: float) -> np.ndarray:
            first, last = ((end - angle) / (2 * np.pi) for end in x)
            slack = _PHASE_ERROR * (1 + size)
            return (np.ceil(first - slack) <= last + slack) | (size > _LARGEST_ANGLE)

        low = np.where(reaches(crest + np.pi), -1.0, np.maximum(ends.low, -1))
        high = np.where(reaches(crest), 1.0, np.minimum(ends.high, 1))
        return unless(~np.isfinite(size), Interval(low, high))

    return bound


def power(x: Interval, y: Interval) -> Interval:
    """`x ** y`, which is unknown for a base that may be negative."""

    def at(base: np.ndarray, exponent: np.ndarray) -> Interval:
        low, high = _around(np.abs(base) ** exponent, (base == 1) | (exponent == 0))
        return Interval(np.maximum(low, 0), high + _TINY * (base != 0))

    return unless(~(x.low >= 0) | np.isnan(y.low), _over_corners(at, x, y))


def special(name: str, x: np.ndarray) -> np.ndarray:
    """One of SciPy's special functions. Few payoffs need them, and the import is slow."""
    return getattr(importlib.import_module("scipy.special"), name)(x)


_cosh_of_size = _Monotone(np.cosh, 1.0)

ELEMENTARY: dict[str, Callable[[Interval], Interval]] = {
    "exp": _Monotone(np.exp, 0.0, underflows=True),
    "exp2": _Monotone(np.exp2, 0.0, underflows=True),
    "expm1": _Monotone(np.expm1, -1.0),
    "log": _Monotone(np.log),
    "log1p": _Monotone(np.log1p),
    "sqrt": _square_root,
    "cbrt": _Monotone(np.cbrt),
    "logistic": _Monotone(lambda x: 1 / (1 + np.exp(-x)), 0.0, 1.0, underflows=True),
    "erf": _Monotone(functools.partial(special, "erf"), -1.0, 1.0),
    "erfc": _Monotone(functools.partial(special, "erfc"), 0.0, 2.0, falls=True, underflows=True),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "asin": _Monotone(np.arcsin),
    "acos": _Monotone(np.arccos, 0.0, falls=True),
    "atan": _Monotone(np.arctan),
    "sinh": _Monotone(np.sinh),
    "cosh": lambda x: _cosh_of_size(absolute(x)),
    "tanh": _Monotone(np.tanh, -1.0, 1.0),
    "asinh": _Monotone(np.arcsinh),
    "acosh": _Monotone(np.arccosh, 0.0),
    "atanh": _Monotone(np.arctanh),
}
"""By the name of JAX's primitive."""
