"""Bounds on a player's expected payoff, for their action anywhere in a box X of centre c.

It intersects the natural interval extension F(X) with the mean-value (centred) form
f(c) + G(X)·(X − c), where G encloses the gradient (Moore, Kearfott and Cloud, 2009). The rest is
our own. Each is summed over pieces of the rivals' strategies, with a piece expanded about its mean
m, so that its linear term cancels but for radius(G)·E|y − m|. The widest terms are split first.
"""

import itertools
from typing import NamedTuple

import numpy as np

from eqgames.kinds.continuous.proofs.domains import NEGLIGIBLE, Domain, centres
from eqgames.kinds.continuous.proofs.pieces import PieceTree
from eqgames.numerics.intervals import arithmetic
from eqgames.numerics.intervals.arithmetic import EPSILON, Interval, indexed, joined, point
from eqgames.numerics.intervals.program import Program

_FIRST_TERMS = 32  # For each box, to spare the first few rounds of splitting. Empirical.
_MOST_OPENED, _MOST_TERMS = 2**16, 2**22  # In a round and in all, to bound memory.
_DEAREST_TERM = 8  # In evaluations. A small pass's overhead would overstate the cost of more.
_MASS_ROUNDINGS = 32  # For each strategy: a margin for the sums and the quotient in its share.
_INFLATION = 1 + 1e-9  # Covers the rounding of an error term, which is not rounded outward.


class _Terms(NamedTuple):
    """Each array has a row for each term."""

    box: np.ndarray
    pieces: np.ndarray
    mass: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre_low: np.ndarray
    centre_high: np.ndarray
    """The mean payoff at the box's centre if `linear`, and otherwise anywhere in the box."""
    gradient_low: np.ndarray
    gradient_high: np.ndarray
    """The gradient in the player's action if `linear`, and otherwise 0."""
    linear: np.ndarray
    to_open: np.ndarray
    """The strategy whose piece is best opened next, or -1."""
    at = indexed


class _Rival(NamedTuple):
    tree: PieceTree
    inputs: slice
    scales: np.ndarray


class Integrand:
    """A program whose inputs are an action in `domain`, if any, then one of each mixed strategy."""

    def __init__(
        self, program: Program, domain: Domain | None, mixed: list[tuple[PieceTree, Domain]]
    ) -> None:
        self.program, self.domain = program, domain
        self._own = start = 0 if domain is None else len(domain.widths)
        self._rivals: list[_Rival] = []
        for tree, space in mixed:
            inputs = slice(start, start := start + len(space.widths))
            if program.reads[inputs].any():
                scales = program.reads[inputs] / np.where(space.widths > 0, space.widths, 1)
                self._rivals.append(_Rival(tree, inputs, scales[:, None]))
        self.strategies = len(self._rivals)
        """How many of the mixed strategies the payoff reads."""
        self.is_sum = all(rival.tree.is_atomic for rival in self._rivals)
        """Whether its expectation is a finite sum, not an integral."""

    def most_beyond(self, boxes: Interval, grows: np.ndarray) -> np.ndarray:
        """An upper bound for each box, with the coordinates in `grows` scaled up at will."""
        ends = np.zeros((2, len(self.program.reads), len(boxes.low)))
        ends[:, : self._own] = boxes.low.T, boxes.high.T
        for tree, inputs, _ in self._rivals:
            ends[:, inputs, :] = np.array([tree.parts.low.min(0), tree.parts.high.max(0)])[
                ..., None
            ]
        grows = np.pad(grows, (0, len(self.program.reads) - self._own))
        return np.fmin(self.program.beyond(Interval(*ends), grows).high, np.inf)

    def first_terms(self, boxes: Interval) -> _Terms:
        """A few terms for each box, which together make up its expectation."""
        most = _FIRST_TERMS ** (1 / max(self.strategies, 1))
        levels = [next(x for x in rival.tree.levels if len(x) <= most) for rival in self._rivals]
        pieces, count = np.array(list(itertools.product(*levels)), int), len(boxes.low)
        return self._terms(boxes, np.arange(count).repeat(len(pieces)), np.tile(pieces, (count, 1)))

    def opened(self, boxes: Interval, terms: _Terms) -> _Terms:
        """The two terms that replace each of these."""
        pieces = terms.pieces.repeat(2, axis=0)
        for i, rival in enumerate(self._rivals):
            chosen = terms.to_open == i
            pieces[chosen.repeat(2), i] = rival.tree.children(terms.pieces[chosen, i]).ravel()
        return self._terms(boxes, terms.box.repeat(2), pieces)

    def _terms(self, boxes: Interval, box: np.ndarray, pieces: np.ndarray) -> _Terms:
        own, mass = slice(self._own), np.ones(len(box))
        arrays = np.zeros((5, len(self.program.reads), len(box)))
        low, high, mean_low, mean_high, spread = arrays
        low[own], high[own] = boxes.low[box].T, boxes.high[box].T
        mean_low[own] = mean_high[own] = centres(boxes)[box].T
        for i, rival in enumerate(self._rivals):
            share, *parts = rival.tree.pieces.at(pieces[:, i])
            mass = mass * share
            arrays[:, rival.inputs] = [part.T for part in parts]

        value, gradient, continuous = self.program.enclose(Interval(low, high))
        gradient = arithmetic.where(high > low, gradient, point(0.0))
        radius = (gradient.high - gradient.low) / 2
        remainders = radius * spread
        error = remainders.sum(axis=0) + (radius * (high - low) / 2)[own].sum(axis=0)
        # Use the mean-value form unless it is far wider than the natural extension.
        linear = continuous & (error <= 2 * (value.high - value.low))
        centre = Interval(value.low.copy(), value.high.copy())
        if (moves := linear & (high > low).any(axis=0)).any():
            at_mean = self.program.values(Interval(mean_low[:, moves], mean_high[:, moves]))
            remainder = remainders.sum(axis=0)[moves] * _INFLATION
            around = arithmetic.add(at_mean, Interval(-remainder, remainder))
            centre.low[moves], centre.high[moves] = arithmetic.intersection(around, value.at(moves))
        least, most = arithmetic.where(linear, gradient.at(own), point(0.0))

        scores, finest = [np.zeros(len(box))], self._finest(boxes)[box]
        for i, (tree, inputs, scales) in enumerate(self._rivals):
            size = ((high[inputs] - low[inputs]) * scales).max(axis=0)
            by_gradient = remainders[inputs].sum(axis=0) + NEGLIGIBLE * size
            score = np.where(linear, by_gradient, size * (size > finest))
            scores.append(np.where(tree.can_open(pieces[:, i]), score, 0))
        to_open = np.argmax(scores, axis=0) - 1
        return _Terms(box, pieces, mass, *value, *centre, least.T, most.T, linear, to_open)

    def _finest(self, boxes: Interval) -> np.ndarray:
        """The size below which pieces gain nothing at a jump, since it lies within the box."""
        if self.domain is None:
            return np.zeros(len(boxes.low))
        shares = self.domain.relative_widths(boxes)
        return np.where(shares > 0, shares, shares.max(axis=1, keepdims=True)).min(axis=1) / 2


class Bounds(NamedTuple):
    """What is known of the expected payoff over each box."""

    lower: np.ndarray
    upper: np.ndarray
    at_centre: np.ndarray
    """A guess at its value at the centre."""
    size: np.ndarray
    """The mean size of the payoffs in it."""
    gradient: Interval
    """Unknown unless it is continuous on the box."""


def expectation(
    integrand: Integrand, boxes: Interval, accuracy: float, floor: float, work: float
) -> Bounds:
    """Bounds for each box, with pieces opened until they widen it by at most `accuracy`.

    It gives up on a box that is at or below `floor`, and on all once it has spent `work`.
    """
    program, count = integrand.program, len(boxes.low)
    started = program.work
    terms, closed = integrand.first_terms(boxes), []
    made = len(terms.box)
    while True:
        width = terms.mass * (terms.centre_high - terms.centre_low)
        width = np.where(terms.to_open < 0, 0, np.where(np.isnan(width), np.inf, width))
        total = np.bincount(terms.box, width, count)
        typical = total / np.bincount(terms.box, width > 0, count)
        beaten = np.bincount(terms.box, terms.mass * terms.high, count) <= floor
        goes_on = ((total > accuracy) & ~(beaten & (floor > -np.inf)))[terms.box]
        (worst,) = np.nonzero(goes_on & (width >= typical[terms.box] / 2))
        spent = program.work - started
        affordable = (work - spent) / (2 * min(spent / made, _DEAREST_TERM))
        room = min(affordable, _MOST_OPENED, (_MOST_TERMS - made) / 2)
        if not worst.size or room < 1:
            return _summed(integrand, boxes, joined([*closed, terms]))
        if len(worst) > room:
            worst = worst[np.argsort(-width[worst])[: int(room)]]
        closed.append(terms.at(~goes_on))
        goes_on[worst], made = False, made + 2 * len(worst)
        terms = joined([terms.at(goes_on), integrand.opened(boxes, terms.at(worst))])


def _summed(integrand: Integrand, boxes: Interval, terms: _Terms) -> Bounds:
    count, domain = len(boxes.low), integrand.domain
    # Each mass is a product of rounded shares, and each sum rounds once a term.
    roundings = np.bincount(terms.box, minlength=count) + _MASS_ROUNDINGS * integrand.strategies
    # The tiny and huge numbers below keep products clear of under- and overflow, on the safe side.
    rounding, mass = EPSILON * roundings, np.maximum(terms.mass, 1e-280)

    def mean(values: np.ndarray, side: int) -> np.ndarray:
        """The weighted sum for each box, rounded to one side despite any over- or underflow."""
        if not integrand.strategies:
            return values
        values = side * np.maximum(side * values, -1e300)
        total = np.bincount(terms.box, mass * values, count)
        sizes = np.bincount(terms.box, (mass + 1e-250) * np.abs(values), count)
        return total + side * np.where(np.isfinite(total), rounding * sizes + NEGLIGIBLE, 0)

    centre = Interval(mean(terms.centre_low, -1), mean(terms.centre_high, 1))
    gradient, gain, loss = Interval(*np.zeros((2, count, 0))), np.zeros(count), np.zeros(count)
    if domain is not None:
        ends = (terms.gradient_low, -1), (terms.gradient_high, 1)
        gradient = Interval(*(np.stack([mean(x, side) for x in xs.T], 1) for xs, side in ends))
        gain, loss = (domain.most_gain(s, boxes) for s in (gradient, arithmetic.negate(gradient)))
    lower = np.fmax(mean(terms.low, -1), arithmetic.add(point(centre.low), point(-loss)).low)
    upper = np.fmin(mean(terms.high, 1), arithmetic.add(point(centre.high), point(gain)).high)
    jumps = np.bincount(terms.box, ~terms.linear, count) > 0
    size = np.bincount(terms.box, terms.mass * np.abs(terms.centre_high), count)
    gradient = arithmetic.unless(jumps[:, None], gradient)
    return Bounds(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), centres(centre), size, gradient)
