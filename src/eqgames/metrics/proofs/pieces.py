"""A strategy as a tree of pieces of probability, which is opened only as far as a bound needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eqgames.tracing.intervals.arithmetic import EPSILON

_NARROWEST = 2.0**-48  # Of a cell's distance from zero plus its width.
_UNOPENED = -1


class Pieces(NamedTuple):
    """Parts of a distribution. Each array has a row for each part."""

    mass: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """With `low`, a box that holds the part's actions."""
    mean_low: np.ndarray
    mean_high: np.ndarray
    """With `mean_low`, a box that holds its mean action."""
    spread: np.ndarray
    """At least the mean distance of each coordinate from its mean."""

    def at(self, index: Any) -> "Pieces":
        """Some of the parts."""
        return Pieces(*(array[index] for array in self))


def somewhere_in(mass: np.ndarray, low: np.ndarray, high: np.ndarray) -> Pieces:
    """Parts of which no more is known than a box that holds each."""
    return Pieces(mass, low, high, low, high, high - low)


class Boxes(NamedTuple):
    """Parts of cells: uniform over `origin + sides * (offset ± share / 2)`, before projection.

    Offsets and shares are sums of a few powers of two, and so exact.
    """

    origin: np.ndarray
    sides: np.ndarray
    offset: np.ndarray
    share: np.ndarray

    def at(self, index: Any) -> "Boxes":
        """Some of the parts."""
        return Boxes(*(array[index] for array in self))

    def halvable_widths(self) -> np.ndarray:
        """Each side's length, or 0 if it is too narrow to halve."""
        widths = self.sides * self.share
        return widths * (widths > _NARROWEST * (np.abs(self.origin) + self.sides))


def whole_cells(centres: np.ndarray, widths: np.ndarray) -> Boxes:
    """Cells that have not been halved."""
    return Boxes(centres, widths, np.zeros_like(widths), np.ones_like(widths))


Placer = Callable[[np.ndarray, Boxes], Pieces]


class PieceTree:
    """The pieces of one strategy, by number: the given parts, their unions, and cells' halves."""

    def __init__(self, parts: Pieces, cells: tuple[Boxes, Placer] | None = None) -> None:
        self.is_atomic = bool((parts.low == parts.high).all())
        """Whether it plays only finitely many actions."""
        self.is_pure = self.is_atomic and len(parts.mass) == 1
        self.parts, self.pieces = parts, parts
        blank = np.zeros_like(parts.low)
        self._boxes, self._place = cells or (whole_cells(blank, blank), None)
        self._children = np.full((len(parts.mass), 2), _UNOPENED)
        level = _nearby_together(np.nan_to_num(parts.low / 2 + parts.high / 2))
        self.levels = [level]
        """Ever coarser lists of pieces, each of which makes up the whole strategy."""
        while len(level) > 1:
            pairs = level[: len(level) // 2 * 2].reshape(-1, 2)
            blank = np.zeros((len(pairs), parts.low.shape[1]))
            unions = _union(self.pieces.at(pairs[:, 0]), self.pieces.at(pairs[:, 1]))
            numbers = self._append(unions, whole_cells(blank, blank), pairs)
            level = np.concatenate([numbers, level[pairs.size :]])
            self.levels.append(level)

    def can_open(self, numbers: np.ndarray) -> np.ndarray:
        """Whether each piece has two children."""
        wide = self._boxes.at(numbers).halvable_widths()
        return (self._children[numbers, 0] != _UNOPENED) | wide.any(axis=1)

    def children(self, numbers: np.ndarray) -> np.ndarray:
        """The two children of each piece, made now if need be."""
        new = np.unique(numbers[self._children[numbers, 0] == _UNOPENED])
        if new.size and self._place is not None:
            whole = self._boxes.at(new.repeat(2))
            widest = whole.halvable_widths().argmax(axis=1)
            cut = whole.share * (widest[:, None] == np.arange(whole.share.shape[1]))
            offset = whole.offset + np.tile([-0.25, 0.25], len(new))[:, None] * cut
            halves = whole._replace(offset=offset, share=whole.share - cut / 2)
            pieces = self._place(self.pieces.mass[new.repeat(2)] / 2, halves)
            made = self._append(pieces, halves, np.full((2 * len(new), 2), _UNOPENED))
            self._children[new] = made.reshape(-1, 2)
        return self._children[numbers]

    def _append(self, pieces: Pieces, boxes: Boxes, children: np.ndarray) -> np.ndarray:
        first = len(self._children)
        self.pieces = Pieces(*map(np.concatenate, zip(self.pieces, pieces, strict=True)))
        self._boxes = Boxes(*map(np.concatenate, zip(self._boxes, boxes, strict=True)))
        self._children = np.concatenate([self._children, children])
        return np.arange(first, len(self._children))


def _nearby_together(centres: np.ndarray) -> np.ndarray:
    """An order in which aligned runs of 2, 4, 8 and so on are compact, as in a k-d tree."""
    order = np.arange(len(centres))
    for power in range((len(centres) - 1).bit_length(), 0, -1):
        starts, runs = np.arange(0, len(order), 2**power), np.arange(len(order)) >> power
        places = centres[order]
        extents = np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)
        keys = places[np.arange(len(order)), extents.argmax(axis=1)[runs]]
        order = order[np.lexsort((keys, runs))]
    return order


def _union(a: Pieces, b: Pieces) -> Pieces:
    mass, low, high = a.mass + b.mass, np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    first, second = (a.mass / mass)[:, None], (b.mass / mass)[:, None]
    rounding = 128 * EPSILON * np.maximum(-low, high)
    mean_low = np.fmax(first * a.mean_low + second * b.mean_low - rounding, low)
    mean_high = np.fmin(first * a.mean_high + second * b.mean_high + rounding, high)
    apart = np.maximum(a.mean_high - b.mean_low, b.mean_high - a.mean_low)
    spread = first * a.spread + second * b.spread + 2 * first * second * apart
    return Pieces(mass, low, high, mean_low, mean_high, spread)
