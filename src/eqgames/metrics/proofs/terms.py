"""The terms of an expectation: one box of a player's actions, with one piece of each strategy.

Where the payoff is continuous on a term, it is its value at the centre plus slopes times distances.
Around a piece's mean those distances cancel, so the error is of second order in its size.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from eqgames.metrics.proofs.domains import Domain, centres
from eqgames.metrics.proofs.pieces import PieceTree
from eqgames.tracing.intervals import arithmetic
from eqgames.tracing.intervals.arithmetic import Interval, point
from eqgames.tracing.intervals.program import Program

_FIRST_TERMS = 32


class Terms(NamedTuple):
    """Each array has a row for each term."""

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
    """The slopes in the player's action if `linear`, and otherwise 0."""
    linear: np.ndarray
    to_open: np.ndarray
    """The strategy whose piece is best opened next, or -1."""

    def at(self, index: Any) -> "Terms":
        """Some of the terms."""
        return Terms(*(array[index] for array in self))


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

    def first_terms(self, boxes: Interval) -> Terms:
        """A few terms for each box, which together make up its expectation."""
        most = _FIRST_TERMS ** (1 / max(self.strategies, 1))
        levels = [next(x for x in rival.tree.levels if len(x) <= most) for rival in self._rivals]
        pieces, count = np.array(list(itertools.product(*levels)), int), len(boxes.low)
        return self._terms(boxes, np.arange(count).repeat(len(pieces)), np.tile(pieces, (count, 1)))

    def opened(self, boxes: Interval, terms: Terms) -> Terms:
        """The two terms that replace each of these."""
        pieces = terms.pieces.repeat(2, axis=0)
        for i, rival in enumerate(self._rivals):
            chosen = terms.to_open == i
            pieces[chosen.repeat(2), i] = rival.tree.children(terms.pieces[chosen, i]).ravel()
        return self._terms(boxes, terms.box.repeat(2), pieces)

    def _terms(self, boxes: Interval, box: np.ndarray, pieces: np.ndarray) -> Terms:
        own, mass = slice(self._own), np.ones(len(box))
        arrays = np.zeros((5, len(self.program.reads), len(box)))
        low, high, mean_low, mean_high, spread = arrays
        low[own], high[own] = boxes.low[box].T, boxes.high[box].T
        mean_low[own] = mean_high[own] = centres(boxes)[box].T
        for i, rival in enumerate(self._rivals):
            share, *parts = rival.tree.pieces.at(pieces[:, i])
            mass = mass * share
            arrays[:, rival.inputs] = [part.T for part in parts]

        value, slopes, continuous = self.program.enclose(Interval(low, high))
        slopes = arithmetic.where(high > low, slopes, point(0.0))
        doubt = (slopes.high - slopes.low) / 2
        blurs = doubt * spread
        error = blurs.sum(axis=0) + (doubt * (high - low) / 2)[own].sum(axis=0)
        linear = continuous & (error <= 2 * (value.high - value.low))
        centre = Interval(value.low.copy(), value.high.copy())
        if (moves := linear & (high > low).any(axis=0)).any():
            at_mean = self.program.values(Interval(mean_low[:, moves], mean_high[:, moves]))
            blur = blurs.sum(axis=0)[moves] * (1 + 1e-9)
            around = arithmetic.add(at_mean, Interval(-blur, blur))
            centre.low[moves], centre.high[moves] = arithmetic.meet(around, value.at(moves))
        least, most = arithmetic.where(linear, slopes.at(own), point(0.0))

        scores, finest = [np.zeros(len(box))], self._finest(boxes)[box]
        for i, (tree, inputs, scales) in enumerate(self._rivals):
            size = ((high[inputs] - low[inputs]) * scales).max(axis=0)
            by_slope = blurs[inputs].sum(axis=0) + 1e-300 * size
            score = np.where(linear, by_slope, size * (size > finest))
            scores.append(np.where(tree.can_open(pieces[:, i]), score, 0))
        to_open = np.argmax(scores, axis=0) - 1
        return Terms(box, pieces, mass, *value, *centre, least.T, most.T, linear, to_open)

    def _finest(self, boxes: Interval) -> np.ndarray:
        """The size below which pieces gain nothing at a jump, since it lies within the box."""
        if self.domain is None:
            return np.zeros(len(boxes.low))
        shares = self.domain.shares(boxes)
        return np.where(shares > 0, shares, shares.max(axis=1, keepdims=True)).min(axis=1) / 2
