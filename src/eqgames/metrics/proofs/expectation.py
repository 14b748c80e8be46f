"""Bounds on a player's expected payoff, for their action anywhere in each of some boxes.

The slopes in that action are summed over the terms before they are bounded, so near an optimum
they cancel.
"""

from typing import NamedTuple

import numpy as np

from eqgames.metrics.proofs.domains import centres
from eqgames.metrics.proofs.terms import Integrand, Terms
from eqgames.tracing.intervals import arithmetic
from eqgames.tracing.intervals.arithmetic import EPSILON, Interval, point

_MOST_OPENED, _MOST_TERMS = 2**16, 2**22


class Bounds(NamedTuple):
    """What is known of the expected payoff over each box."""

    lower: np.ndarray
    upper: np.ndarray
    at_centre: np.ndarray
    """A guess at its value at the centre."""
    size: np.ndarray
    """The mean size of the payoffs in it."""
    slopes: Interval
    """Unknown unless it is continuous on the box."""


def expectation(
    integrand: Integrand, boxes: Interval, accuracy: float, floor: float, work: float
) -> Bounds:
    """Bounds for each box, with pieces opened until they blur it by at most `accuracy`.

    It gives up on a box that is at or below `floor`, and on all once it has spent `work`.
    """
    program, count = integrand.program, len(boxes.low)
    started = program.work
    terms, closed = integrand.first_terms(boxes), []
    made = len(terms.box)
    while True:
        blur = terms.mass * (terms.centre_high - terms.centre_low)
        blur = np.where(terms.to_open < 0, 0, np.where(np.isnan(blur), np.inf, blur))
        total = np.bincount(terms.box, blur, count)
        typical = total / np.bincount(terms.box, blur > 0, count)
        beaten = np.bincount(terms.box, terms.mass * terms.high, count) <= floor
        goes_on = ((total > accuracy) & ~(beaten & (floor > -np.inf)))[terms.box]
        (worst,) = np.nonzero(goes_on & (blur >= typical[terms.box] / 2))
        spent = program.work - started
        affordable = (work - spent) / (2 * min(spent / made, 8))
        room = min(affordable, _MOST_OPENED, (_MOST_TERMS - made) / 2)
        if not worst.size or room < 1:
            return _summed(integrand, boxes, _joined([*closed, terms]))
        if len(worst) > room:
            worst = worst[np.argsort(-blur[worst])[: int(room)]]
        closed.append(terms.at(~goes_on))
        goes_on[worst], made = False, made + 2 * len(worst)
        terms = _joined([terms.at(goes_on), integrand.opened(boxes, terms.at(worst))])


def _joined(parts: list[Terms]) -> Terms:
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def _summed(integrand: Integrand, boxes: Interval, terms: Terms) -> Bounds:
    count, domain = len(boxes.low), integrand.domain
    # Each mass is a product of rounded shares, and each sum rounds once a term.
    rounding = EPSILON * (np.bincount(terms.box, minlength=count) + 32 * integrand.strategies)
    mass = np.maximum(terms.mass, 1e-280)

    def mean(values: np.ndarray, side: int) -> np.ndarray:
        """The weighted sum for each box, rounded to one side despite any over- or underflow."""
        if not integrand.strategies:
            return values
        values = side * np.maximum(side * values, -1e300)
        total = np.bincount(terms.box, mass * values, count)
        sizes = np.bincount(terms.box, (mass + 1e-250) * np.abs(values), count)
        return total + side * np.where(np.isfinite(total), rounding * sizes + 1e-300, 0)

    centre = Interval(mean(terms.centre_low, -1), mean(terms.centre_high, 1))
    slopes, gain, loss = Interval(*np.zeros((2, count, 0))), np.zeros(count), np.zeros(count)
    if domain is not None:
        ends = (terms.slope_low, -1), (terms.slope_high, 1)
        slopes = Interval(*(np.stack([mean(x, side) for x in xs.T], 1) for xs, side in ends))
        gain, loss = (domain.most_gain(s, boxes) for s in (slopes, arithmetic.negate(slopes)))
    lower = np.fmax(mean(terms.low, -1), arithmetic.add(point(centre.low), point(-loss)).low)
    upper = np.fmin(mean(terms.high, 1), arithmetic.add(point(centre.high), point(gain)).high)
    jumps = np.bincount(terms.box, ~terms.linear, count) > 0
    size = np.bincount(terms.box, terms.mass * np.abs(terms.centre_high), count)
    slopes = arithmetic.unless(jumps[:, None], slopes)
    return Bounds(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), centres(centre), size, slopes)
