"""Bounds on a payoff's expectation over mixed strategies, for a player's action in each of some boxes.

A term is one box with one piece of each strategy. Where the payoff is continuous on a term, it is
its value at the centre plus slopes times distances. The slopes in the player's action are summed
over the terms before they are bounded, so they cancel near an optimum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from eqgames.metrics.proofs.domains import Domain, centres
from eqgames.metrics.proofs.pieces import PieceTree
from eqgames.tracing.intervals import arithmetic
from eqgames.tracing.intervals.arithmetic import EPSILON, Interval, point
from eqgames.tracing.intervals.program import Program

_FIRST_TERMS = 32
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


class _Terms(NamedTuple):
    box: np.ndarray
    pieces: np.ndarray
    mass: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre_low: np.ndarray
    centre_high: np.ndarray
    """The mean payoff at the box's centre if `linear`, and otherwise anywhere in the box."""
    slope_low: np.ndarray
    slope_high: np.ndarray
    linear: np.ndarray
    to_open: np.ndarray
    """The strategy whose piece is best opened next, or -1."""

    def at(self, index: Any) -> "_Terms":
        return _Terms(*(array[index] for array in self))


class Expectation:
    """A program whose inputs are an action in `domain`, if any, and then one from each tree."""

    def __init__(
        self, program: Program, domain: Domain | None, trees: list[PieceTree], widths: list
    ) -> None:
        self.program, self.domain = program, domain
        self._own = 0 if domain is None else len(domain.widths)
        ends = self._own + np.cumsum([0, *map(len, widths)])
        columns = list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))
        used = [i for i, part in enumerate(columns) if program.reads[part].any()]
        self._trees, self._columns = [trees[i] for i in used], [columns[i] for i in used]
        self._scales = [program.reads[columns[i]] / np.where(widths[i], widths[i], 1) for i in used]
        self.is_sum = all(tree.is_atomic for tree in self._trees)
        """Whether it is a finite sum, not an integral."""
        most = _FIRST_TERMS ** (1 / max(len(used), 1))
        levels = [next(x for x in tree.levels if len(x) <= most) for tree in self._trees]
        self._first = (
            np.array(np.meshgrid(*levels), int).reshape(len(used), -1).T
            if used
            else np.zeros((1, 0), int)
        )

    def over(self, boxes: Interval, accuracy: float, floor: float, work: float) -> Bounds:
        """Bounds for each box, with pieces opened until they blur it by at most `accuracy`.

        It gives up on a box that is at or below `floor`, and on all once it has spent `work`.
        """
        count, limit = len(boxes.low), self.program.work + work
        box = np.arange(count).repeat(len(self._first))
        terms = self._terms(boxes, box, np.tile(self._first, (count, 1)))
        closed: list[_Terms] = []
        while True:
            blur = terms.mass * (terms.centre_high - terms.centre_low)
            blur = np.where(np.isnan(blur), np.inf, blur)
            blur[terms.to_open < 0] = 0
            total = np.bincount(terms.box, blur, count)
            rough = np.bincount(terms.box, terms.mass * terms.high, count)
            number = np.bincount(terms.box, blur > 0, count)
            goes_on = ((total > accuracy) & ~(rough <= floor))[terms.box]
            (opened,) = np.nonzero(goes_on & (blur >= (total / 2 / number)[terms.box]) & (blur > 0))
            room = min((limit - self.program.work) / 4, _MOST_OPENED, _MOST_TERMS - len(blur))
            if not opened.size or room < 1:
                return self._summed(boxes, _joined([*closed, terms]))
            if len(opened) > room:
                opened = opened[np.argsort(-blur[opened])[: int(room)]]
            closed.append(terms.at(~goes_on))
            goes_on[opened] = False
            terms = _joined([terms.at(goes_on), self._opened(boxes, terms.at(opened))])

    def _opened(self, boxes: Interval, terms: _Terms) -> _Terms:
        pieces = terms.pieces.repeat(2, axis=0)
        for i, tree in enumerate(self._trees):
            chosen = terms.to_open == i
            pieces[chosen.repeat(2), i] = tree.children(terms.pieces[chosen, i]).ravel()
        return self._terms(boxes, terms.box.repeat(2), pieces)

    def _terms(self, boxes: Interval, box: np.ndarray, pieces: np.ndarray) -> _Terms:
        own, mass = self._own, np.ones(len(box))
        low, high, mean_low, mean_high, spread = np.zeros((5, len(self.program.reads), len(box)))
        low[:own], high[:own] = boxes.low[box].T, boxes.high[box].T
        mean_low[:own] = mean_high[:own] = centres(boxes)[box].T
        for i, (tree, columns) in enumerate(zip(self._trees, self._columns, strict=True)):
            part = tree.pieces.at(pieces[:, i])
            mass = mass * part.mass
            for array, values in zip(
                (low, high, mean_low, mean_high, spread), part[1:], strict=True
            ):
                array[columns] = values.T
        value, slopes, continuous = self.program.enclose(Interval(low, high))
        slopes = arithmetic.where(high > low, slopes, point(0.0))
        blurs = (slopes.high - slopes.low) * spread / 2
        own_blur = ((slopes.high - slopes.low) * (high - low) / 4)[:own].sum(axis=0)
        linear = continuous & (own_blur + blurs.sum(axis=0) <= 2 * (value.high - value.low))
        centre = Interval(value.low.copy(), value.high.copy())
        if (moves := linear & (high > low).any(axis=0)).any():
            at_mean = self.program.values(Interval(mean_low[:, moves], mean_high[:, moves]))
            blur = blurs.sum(axis=0)[moves] * (1 + 1e-9)
            around = arithmetic.add(at_mean, Interval(-blur, blur))
            centre.low[moves], centre.high[moves] = arithmetic.meet(around, value.at(moves))
        slopes = arithmetic.where(linear, slopes.at(slice(own)), point(0.0))
        to_open = self._to_open(boxes, box, pieces, high - low, blurs, linear)
        return _Terms(
            box, pieces, mass, *value, *centre, slopes.low.T, slopes.high.T, linear, to_open
        )

    def _to_open(
        self, boxes: Interval, box: Any, pieces: Any, widths: Any, blurs: Any, linear: Any
    ) -> np.ndarray:
        # A jump within the box itself stays, however fine the pieces around it.
        finest = np.zeros(len(box))
        if self.domain is not None:
            shares = self.domain.shares(boxes)
            finest = np.where(shares > 0, shares, np.inf).min(axis=1)[box] / 2
            finest[np.isinf(finest)] = 0
        scores = [np.zeros(len(box))]
        for i, (tree, columns) in enumerate(zip(self._trees, self._columns, strict=True)):
            size = (widths[columns] * self._scales[i][:, None]).max(axis=0)
            by_slope = blurs[columns].sum(axis=0) + 1e-300 * size
            score = np.where(linear, by_slope, size * (size > finest))
            scores.append(np.where(tree.can_open(pieces[:, i]), score, 0))
        return np.argmax(scores, axis=0) - 1

    def _summed(self, boxes: Interval, terms: _Terms) -> Bounds:
        count = len(boxes.low)
        # Each mass is a product of rounded shares, and each sum rounds once a term.
        rounding = EPSILON * (np.bincount(terms.box, minlength=count) + 32 * len(self._trees))

        def mean(values: np.ndarray, side: float) -> np.ndarray:
            if not self._trees:
                return values
            values = side * np.maximum(side * values, -1e300)  # So that no sum overflows inward.
            mass = np.maximum(terms.mass, 1e-280)  # So that no product underflows unnoticed.
            total = np.bincount(terms.box, mass * values, count)
            sizes = np.bincount(terms.box, (mass + 1e-250) * np.abs(values), count)
            return total + side * np.where(np.isfinite(total), rounding * sizes + 1e-300, 0)

        lower = np.fmax(mean(terms.low, -1), -math.inf)
        upper = np.fmin(mean(terms.high, 1), math.inf)
        centre = Interval(mean(terms.centre_low, -1), mean(terms.centre_high, 1))
        slopes, gain, loss = Interval(*np.zeros((2, count, 0))), np.zeros(count), np.zeros(count)
        if self.domain is not None:
            ends = (terms.slope_low, -1), (terms.slope_high, 1)
            slopes = Interval(*(np.stack([mean(x, side) for x in xs.T], 1) for xs, side in ends))
            gain = self.domain.most_gain(slopes, boxes)
            loss = self.domain.most_gain(arithmetic.negate(slopes), boxes)
        lower = np.fmax(lower, arithmetic.add(point(centre.low), point(-loss)).low)
        upper = np.fmin(upper, arithmetic.add(point(centre.high), point(gain)).high)
        jumps = np.bincount(terms.box, ~terms.linear, count) > 0
        size = np.bincount(terms.box, terms.mass * np.abs(terms.centre_high), count)
        return Bounds(
            lower, upper, centres(centre), size, arithmetic.unless(jumps[:, None], slopes)
        )


def _joined(parts: list[_Terms]) -> _Terms:
    return _Terms(*map(np.concatenate, zip(*parts, strict=True)))
