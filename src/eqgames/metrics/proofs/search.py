"""Branch and bound: the most that one player can earn, between proven bounds."""

from typing import Any, NamedTuple

import numpy as np

from eqgames.metrics.proofs.domains import Domain, centres
from eqgames.metrics.proofs.expectation import Bounds, expectation
from eqgames.metrics.proofs.terms import Integrand
from eqgames.tracing.intervals.arithmetic import Interval, joined, point

_FEWEST_BOXES, _MOST_BOXES = 64, 8192
_TRIED = 16
_SHARE_FOR_SUMS, _SHARE_FOR_INTEGRALS, _SHARE_OF_ROUNDING = 1e-7, 1e-4, 2e-11


class _Cover(NamedTuple):
    """Boxes outside which no action beats the best one known."""

    low: np.ndarray
    high: np.ndarray
    upper: np.ndarray
    slope_low: np.ndarray
    slope_high: np.ndarray
    accuracy: np.ndarray

    @property
    def boxes(self) -> Interval:
        return Interval(self.low, self.high)

    def at(self, index: Any) -> "_Cover":
        return _Cover(*(array[index] for array in self))


class Search:
    """The search for one player's best action, whose earnings lie between `lower` and `upper`.

    With no `tol`, it aims for a share of the payoffs that are at stake at the best action, or of
    `variation` if that is less. So neither a fine nor an offset loosens it.
    """

    def __init__(
        self, integrand: Integrand, domain: Domain, tol: float | None, variation: float
    ) -> None:
        self._integrand, self._domain = integrand, domain
        self._tol, self._variation, self._at_stake = tol, variation, 0.0
        self._whole = domain.whole(integrand.program.reads[: len(domain.widths)])
        self.action = domain.actions_near(centres(self._whole))[0]
        """The best action found, which earns at least `lower`."""
        self.lower, self.upper = -np.inf, np.inf

    def tolerance(self, is_sum: bool) -> float:
        """The distance between the bounds at which a sum, or else an integral, is close enough."""
        if self._tol is not None:
            return self._tol
        share = _SHARE_FOR_SUMS if is_sum else _SHARE_FOR_INTEGRALS
        least = max(_SHARE_OF_ROUNDING * self._at_stake, 1e-200)
        return max(share * min(self._at_stake, self._variation), least)

    def run(self, seeds: np.ndarray, budget: float) -> None:
        """Narrow the bounds until they are close enough, or `budget` is spent."""
        integrand, program = self._integrand, self._integrand.program
        self._try(seeds, 0.0, budget / 64)
        first = expectation(integrand, self._whole, np.inf, -np.inf, 0.0)
        cover = _Cover(*self._whole, first.upper, *first.slopes, np.full(1, np.inf))
        cost_of_a_box, is_undefined = 1.0, False
        while True:
            cover = cover.at(cover.upper > self.lower)
            self.upper = float(cover.upper.max(initial=self.lower))
            tol, left = self.tolerance(integrand.is_sum), budget - program.work
            is_open = cover.upper > self.lower + tol
            can_halve = self._domain.shares(cover.boxes).any(axis=1)
            slack = np.fmax(cover.upper[is_open & can_halve].max(initial=-np.inf) - self.lower, 0)
            accuracy = float(max(tol / 4, min(slack, self._variation, 1e300) / 8))
            is_open &= can_halve | (cover.accuracy > 2 * accuracy)
            if left <= 0 or is_undefined or not is_open.any():
                return
            chosen = self._most_promising(cover.upper, is_open, slack, left / cost_of_a_box / 3)
            boxes, inherited = self._divided(cover.at(chosen))
            if not inherited.size:  # They only grazed the simplex, through rounding.
                cover = cover.at(~chosen)
                continue
            bounds = expectation(integrand, boxes, accuracy, self.lower + tol, left)
            upper = np.minimum(bounds.upper, inherited)
            new = _Cover(*boxes, upper, *bounds.slopes, np.full(len(upper), accuracy))
            cover = _Cover(*map(np.concatenate, zip(cover.at(~chosen), new, strict=True)))
            spent = left - (budget - program.work)
            cost_of_a_box = spent / max(len(upper), _FEWEST_BOXES)
            work = max(min(spent / 2, left - spent), budget / 64)
            is_undefined = self._try(_candidates(boxes, bounds), accuracy / 2, work)

    def _most_promising(
        self, upper: np.ndarray, is_open: np.ndarray, slack: float, affordable: float
    ) -> np.ndarray:
        """Whether each box is among the highest, which must be divided to halve the slack."""
        (numbers,) = np.nonzero(is_open)
        needed = (upper[numbers] >= np.fmin(self.lower + slack / 2, np.inf)).sum()
        count = int(max(min(needed, affordable, _MOST_BOXES), _FEWEST_BOXES // 2))
        chosen = np.zeros(len(upper), bool)
        chosen[numbers[np.argsort(-upper[numbers], kind="stable")[:count]]] = True
        return chosen

    def _divided(self, cover: _Cover) -> tuple[Interval, np.ndarray]:
        """Smaller boxes that hold the maximum of each, and the bounds that they inherit."""
        domain, slopes = self._domain, Interval(cover.slope_low, cover.slope_high)
        boxes, upper = domain.uphill_faces(cover.boxes, slopes), cover.upper
        level = domain.level(slopes, boxes)
        steepness = np.maximum(slopes.high - level, level - slopes.low) * domain.widths
        usable = np.isfinite(steepness).all(axis=1, keepdims=True)
        steepness = np.where(usable, steepness + 1e-200, 1)
        while True:
            scores = domain.shares(boxes) * steepness
            wide = scores.any(axis=1)
            halves, parents = domain.halves(boxes.at(wide), scores[wide].argmax(axis=1))
            boxes = joined([boxes.at(~wide), halves])
            parents = np.concatenate([np.flatnonzero(~wide), np.flatnonzero(wide)[parents]])
            upper, steepness = upper[parents], steepness[parents]
            if not wide.any() or len(upper) >= _FEWEST_BOXES:
                return boxes, upper

    def _try(self, places: np.ndarray, accuracy: float, work: float) -> bool:
        """Keep the best action near these places. True if the payoff is undefined at many."""
        actions = np.unique(self._domain.actions_near(places), axis=0)
        bounds = expectation(self._integrand, point(actions), accuracy, self.lower, work)
        best = bounds.lower.argmax()
        if bounds.lower[best] > self.lower:
            self.action, self.lower = actions[best], float(bounds.lower[best])
            self._at_stake = float(np.nan_to_num(bounds.size[best], posinf=0))
        return bool((bounds.upper == np.inf).sum() >= _TRIED and self.lower > -np.inf)


def _candidates(boxes: Interval, bounds: Bounds) -> np.ndarray:
    """The centres that look best, and points of the boxes that may hold the most."""
    guess = np.fmax(bounds.at_centre, -np.inf)
    likely = boxes.at(np.argsort(-guess)[:_TRIED])
    hopeful = boxes.at(np.lexsort((-guess, -bounds.upper))[:_TRIED])
    corners = [end[: _TRIED // 4] for end in hopeful]
    return np.concatenate([centres(likely), centres(hopeful), *corners])
