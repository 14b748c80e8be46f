"""The values of whole coordinates that a search tries: all, or else those nearest to the play."""

import itertools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.types import Vector
from eqgames.interfaces.integers import count_actions, integer_mask
from eqgames.interfaces.joint_spaces import Product
from eqgames.interfaces.spaces import Box

MOST_LISTED = 4096
"""Actions of one player that are all scored, at about the cost of the search that this replaces."""

_FAR = np.unique(np.rint(np.geomspace(3, 2**20, 48)))  # Each is about a third farther.


def is_enumerable(space: Product) -> bool:
    """Whether every player has few enough actions to score them all."""
    return all(count_actions(part) <= MOST_LISTED for part in space.parts)


def assignments(space: Product, x: Vector, most: int) -> Float[Array, "_ size"]:
    """Up to `most` rows like `x`, with other values in the whole coordinates.

    A player gets every combination if there is room, and otherwise a neighbourhood of `x`.
    """
    whole, starts = integer_mask(space), np.cumsum(space.sizes) - space.sizes
    high, kept, tables = np.full(space.size, np.inf), np.ones(space.size, bool), []
    for part, start in zip(space.parts, starts, strict=True):
        if not isinstance(part, Box) or not part.integer.any():
            continue
        columns, low = start + np.flatnonzero(part.integer), part.low[part.integer]
        high[columns] = part.high[part.integer]
        widths = high[columns] - low
        if math.prod((widths + 1).tolist()) <= most:
            table = np.array(list(np.ndindex(*(widths + 1).astype(int).tolist()))) + low
            kept[columns] = False
        else:
            table = np.array(list(itertools.islice(_moves(widths), most)))
        tables.append((columns, table))
    moves = np.zeros((max(len(table) for _, table in tables), len(whole)), x.dtype)
    for columns, table in tables:
        moves[:, columns] = np.resize(table, (len(moves), len(columns)))
    base = jnp.where(kept, x, 0)[None]
    # A step past the upper bound is taken the other way, so +1 flips a binary coordinate.
    return space.project(base + jnp.where(base + moves > high[None].astype(x.dtype), -moves, moves))


def _moves(widths: np.ndarray) -> Iterator[np.ndarray]:
    """No move; short ones in one coordinate; unit ones in two, as a swap is; then long ones."""

    def along_axes(lengths: list[float]) -> list[tuple[int, float]]:
        signed = [(i, s * n) for n in lengths for i in np.flatnonzero(widths >= n) for s in (1, -1)]
        return [(int(i), float(n)) for i, n in signed if n > 0 or widths[i] > 1]

    pairs = (p for p in itertools.combinations(along_axes([1.0]), 2) if p[0][0] != p[1][0])
    for steps in itertools.chain(
        [()], zip(along_axes([1.0, 2.0])), pairs, zip(along_axes(_FAR.tolist()))
    ):
        move = np.zeros(len(widths))
        for axis, length in steps:
            move[axis] = length
        yield move
