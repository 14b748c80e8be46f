"""The ranges of elementary functions.

NumPy and SciPy do not round these correctly, so each result is widened well beyond their error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from eqgames.tracing.intervals import arithmetic
from eqgames.tracing.intervals.arithmetic import TINY, Interval, settled, unless, widened

_LIBRARY_ERROR = 2.0**-40
_LARGEST_ANGLE = 1e9


def _around(values: np.ndarray, exact: Any) -> Interval:
    low, high = widened(values, values, _LIBRARY_ERROR * ~exact)
    subnormal = TINY * (values != 0)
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
        low, high = self._at(start).low, self._at(end).high + TINY * self.underflows
        return settled(np.maximum(low, self.least), np.minimum(high, self.most))

    def _at(self, x: np.ndarray) -> Interval:
        values = self.function(x)
        return _around(values, (x == 0) & ((values == 1) | (values == 0.5)))


def _square_root(x: Interval) -> Interval:
    def at(end: np.ndarray) -> Interval:
        root = np.sqrt(end)
        exact = (root * root == end) & arithmetic.multiplies_exactly(root, root)
        return widened(root, root, arithmetic.EPSILON * ~(exact & (end > 4 * TINY)))

    return settled(at(x.low).low, at(x.high).high)


def _wave(function: Callable[[np.ndarray], np.ndarray], crest: float) -> Callable[..., Interval]:
    def bound(x: Interval) -> Interval:
        ends = arithmetic.hull(*(_around(function(end), end == 0) for end in x))
        size = np.maximum(np.abs(x.low), np.abs(x.high))

        def reaches(angle: float) -> np.ndarray:
            first, last = ((end - angle) / (2 * np.pi) for end in x)
            slack = 1e-14 * (1 + size)
            return (np.ceil(first - slack) <= last + slack) | (size > _LARGEST_ANGLE)

        low = np.where(reaches(crest + np.pi), -1.0, np.maximum(ends.low, -1))
        high = np.where(reaches(crest), 1.0, np.minimum(ends.high, 1))
        return unless(~np.isfinite(size), Interval(low, high))

    return bound


def power(x: Interval, y: Interval) -> Interval:
    """`x ** y`, which is unknown for a base that may be negative."""

    def at(base: np.ndarray, exponent: np.ndarray) -> Interval:
        low, high = _around(np.abs(base) ** exponent, (base == 1) | (exponent == 0))
        return Interval(np.maximum(low, 0), high + TINY * (base != 0))

    return unless(~(x.low >= 0) | np.isnan(y.low), arithmetic.over_corners(at, x, y))


_cosh_of_size = _Monotone(np.cosh, 1.0)

ELEMENTARY: dict[str, Callable[[Interval], Interval]] = {
    "exp": _Monotone(np.exp, 0.0, underflows=True),
    "exp2": _Monotone(np.exp2, 0.0, underflows=True),
    "expm1": _Monotone(np.expm1, -1.0),
    "log": _Monotone(np.log),
    "log1p": _Monotone(np.log1p),
    "sqrt": _square_root,
    "cbrt": _Monotone(np.cbrt),
    "logistic": _Monotone(special.expit, 0.0, 1.0, underflows=True),
    "erf": _Monotone(special.erf, -1.0, 1.0),
    "erfc": _Monotone(special.erfc, 0.0, 2.0, falls=True, underflows=True),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "asin": _Monotone(np.arcsin),
    "acos": _Monotone(np.arccos, 0.0, falls=True),
    "atan": _Monotone(np.arctan),
    "sinh": _Monotone(np.sinh),
    "cosh": lambda x: _cosh_of_size(arithmetic.absolute(x)),
    "tanh": _Monotone(np.tanh, -1.0, 1.0),
    "asinh": _Monotone(np.arcsinh),
    "acosh": _Monotone(np.arccosh, 0.0),
    "atanh": _Monotone(np.arctanh),
}
"""By the name of JAX's primitive."""
