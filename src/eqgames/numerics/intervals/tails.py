"""Bounds out to infinity, where plain intervals meet inf - inf: our own arithmetic of growth.

The open inputs are `s * u`, for `u` in a box and any `s >= 1`. Each node is then `s**k` times a
number in an interval, so the fastest term of a sum decides its sign.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from eqgames.numerics.intervals import arithmetic
from eqgames.numerics.intervals.arithmetic import Interval, hull, point
from eqgames.numerics.intervals.graph import ANY_SIGN, OPERATIONS, Node

_FAST, _SLOW = 8, 1 / 8  # The powers of s that stand in for an exponential and a logarithm.
_LOG_FACTOR = Interval(np.zeros(1), np.full(1, 3.0))  # Holds log(s) / s**_SLOW, at most 8 / e.
_GRAIN, _HIGHEST = 2**-30, 2**10  # Powers of this grain and size add exactly.
_FIRST = ("neg", "abs", "signed", "divisor", "rewritten", "as_float32")
_UNIT = Interval(np.zeros(1), np.ones(1))


class Growth(NamedTuple):
    """The numbers `s**power * factor`."""

    power: int | float
    factor: Interval

    def at_power(self, power: int | float) -> Interval:
        """The factor with which `s**power` holds the same numbers."""
        if power == self.power:
            return self.factor
        if power > self.power:
            return hull(self.factor, point(0.0))
        low, high = self.factor
        grown = Interval(np.where(low < 0, -np.inf, low), np.where(high > 0, np.inf, high))
        return arithmetic.add(grown, point(0.0))  # Unknown if it reaches both infinities.


def growth(node: Node, operands: list[Growth]) -> Growth:
    """The growth of a node that is no input, given that of its operands."""
    operation, _, settings = node
    if operation in ("constant", "assumed"):
        return Growth(0, point(settings[0]) if operation == "constant" else ANY_SIGN)
    if any(x.power for x in operands) and (result := _by_rule(operation, operands, settings)):
        return result
    return Growth(0, OPERATIONS[operation](*(x.at_power(0) for x in operands), *settings))


def _by_rule(operation: str, operands: list[Growth], settings: tuple) -> Growth | None:
    rule, x, y = OPERATIONS[operation], operands[0], operands[-1]
    factors = [z.factor for z in operands]
    if operation == "select" and ((x.factor.low == 1).all() or (x.factor.high == 0).all()):
        return operands[1 if x.factor.low[0] == 1 else 2]
    if operation in ("add", "max", "min", "select"):
        power = max(z.power for z in operands[-2:])
        return Growth(power, rule(*factors[:-2], *(z.at_power(power) for z in operands[-2:])))
    if operation == "share":
        rest = operands[1]
        if x.power < rest.power and (x.factor.low >= 0).all() and (rest.factor.low > 0).all():
            most = arithmetic.divide(x.factor, rest.factor)
            return Growth(x.power - rest.power, hull(most, point(0.0)))
        power = max(x.power, rest.power)
        scaled = rule(*(z.at_power(power) for z in operands[:2]), y.at_power(0))
        is_share = (
            (x.factor.low >= 0) & (rest.factor.low >= 0) & (x.factor.low + rest.factor.low > 0)
        )
        is_share &= np.isfinite(x.factor.high + rest.factor.high)
        return Growth(0, arithmetic.intersection(scaled, arithmetic.unless(~is_share, _UNIT)))
    if operation == "exp" and x.power >= 1 and (x.factor.high <= -_FAST).all():
        return Growth(-_FAST, hull(rule(x.factor), point(0.0)))  # exp(-c (s - 1)) <= s**-c.
    if operation in ("log", "log1p") and x.power > 0:
        if operation == "log1p":
            x = Growth(x.power, arithmetic.add(x.factor, Growth(0, point(1.0)).at_power(x.power)))
        start = Growth(0, OPERATIONS["log"](x.factor)).at_power(_SLOW)
        return Growth(
            _SLOW, arithmetic.add(start, arithmetic.multiply(point(x.power), _LOG_FACTOR))
        )
    if (
        operation == "pow"
        and not y.power
        and np.ptp(y.factor) == 0
        and abs(y.factor.low[0]) < _FAST
    ):
        exact = Fraction(x.power) * Fraction(y.factor.low[0])
        power = math.ceil(exact / Fraction(_GRAIN)) * _GRAIN
        value = rule(*factors) if power == exact else hull(rule(*factors), point(0.0))
        return Growth(power, value) if abs(power) < _HIGHEST else None
    powers = dict.fromkeys(_FIRST, x.power)
    powers |= {"mul": x.power + y.power, "div": x.power - y.power, "sqrt": x.power / 2}
    power = x.power * settings[0] if operation == "integer_pow" else powers.get(operation)
    if power is None or power % _GRAIN or abs(power) > _HIGHEST:
        return None
    return Growth(power, rule(*factors, *settings))
