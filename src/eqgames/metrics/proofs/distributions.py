"""Each kind of strategy, cut into pieces."""

import functools
import math
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from eqgames.metrics.proofs.domains import stored_bounds
from eqgames.metrics.proofs.pieces import Boxes, Pieces, PieceTree, somewhere_in, whole_cells
from eqgames.strategies.cells import Cells
from eqgames.strategies.continuous import AbstractContinuousStrategy, ImplicitDensity
from eqgames.strategies.spaces import Box, Simplex
from eqgames.tracing.intervals.arithmetic import Interval, add, multiply, point, widened
from eqgames.tracing.intervals.graph import Graph, Unprovable
from eqgames.tracing.intervals.program import Program
from eqgames.tracing.intervals.reader import read

_NOISE_BITS, _MOST_NOISE = 16, 2


def piece_tree(strategy: Any) -> PieceTree:
    """The pieces of one strategy, with no trials axis."""
    if type(strategy) is Cells and type(strategy.space) in (Box, Simplex):
        mass, columns = _distinct(strategy.probs, strategy.positions, strategy.widths)
        centres, widths = np.split(columns, 2, axis=1)
        boxes = whole_cells(centres, np.abs(widths))
        place = _in_box if type(strategy.space) is Box else _in_simplex
        place = functools.partial(place, strategy.space, strategy.positions.dtype)
        return PieceTree(place(mass, boxes), (boxes, place))
    if type(strategy) is ImplicitDensity:
        return PieceTree(_through_network(strategy))
    if isinstance(strategy, AbstractContinuousStrategy) and (support := strategy.support()):
        mass, actions = _distinct(support[1], support[0])
        return PieceTree(somewhere_in(mass, actions, actions))
    raise Unprovable(f"a {type(strategy).__name__} can only be sampled")


def _distinct(probs: Any, *fields: Any) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each distinct row that is played, and those rows."""
    probs = np.asarray(probs, float)
    rows = np.hstack([np.asarray(field, float).reshape(len(probs), -1) for field in fields])
    if not ((probs >= 0).all() and 0 < probs.sum() < np.inf and np.isfinite(rows[probs > 0]).all()):
        raise Unprovable("the profile holds numbers that are not finite")
    shares: dict[tuple, list[float]] = {}
    for row, share in zip(rows[probs > 0].tolist(), probs[probs > 0].tolist(), strict=True):
        shares.setdefault(tuple(row), []).append(share)
    mass = np.array([math.fsum(parts) for parts in shares.values()])
    return mass / math.fsum(probs), np.array(list(shares))


def _before_projection(mass: np.ndarray, boxes: Boxes) -> Pieces:
    def place(fraction: np.ndarray) -> Interval:
        return add(point(boxes.origin), multiply(point(boxes.sides), point(fraction)))

    start, end = (place(boxes.offset + side * boxes.share) for side in (-0.5, 0.5))
    mean, spread = place(boxes.offset), boxes.sides * boxes.share / 4
    return Pieces(mass, start.low, end.high, mean.low, mean.high, spread)


def _in_box(space: Box, dtype: Any, mass: np.ndarray, boxes: Boxes) -> Pieces:
    least, most = stored_bounds(space, dtype)
    raw = _before_projection(mass, boxes)
    low, high = np.clip(raw.low, least, most), np.clip(raw.high, least, most)
    # Projection moves no action, and so not their mean, further than the box sticks out.
    over, under = np.maximum(raw.high - most, 0), np.maximum(least - raw.low, 0)
    mean = add(Interval(raw.mean_low, raw.mean_high), widened(-over, under, 1e-15))
    spread = np.minimum(raw.spread + over + under, high - low)
    mean_low, mean_high = (np.clip(end, low, high) for end in mean)
    return Pieces(mass, low, high, mean_low, mean_high, spread)


def _in_simplex(space: Simplex, dtype: Any, mass: np.ndarray, boxes: Boxes) -> Pieces:
    total = stored_bounds(space, dtype).high[0]
    raw, parts = _before_projection(mass, boxes), space.parts

    def extreme(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        """A projected coordinate rises with its own value, and falls with each other."""
        corners = np.where(np.eye(parts, dtype=bool), own[:, None], others[:, None])
        sums = np.cumsum(-np.sort(-corners), axis=-1)
        return own - ((sums - total) / np.arange(1, parts + 1)).max(axis=-1)

    size = np.maximum(-raw.low, raw.high).max(axis=1, keepdims=True) + total
    # JAX's projection also zeroes what is within rounding of a face, and rounds the rest.
    rounding = 8 * parts * float(np.finfo(dtype).eps) * size
    low, high = extreme(raw.low, raw.high) - rounding, extreme(raw.high, raw.low) + rounding
    return somewhere_in(mass, np.clip(low, 0, total), np.clip(high, 0, total))


def _through_network(density: ImplicitDensity) -> Pieces:
    """The actions to which equally likely boxes of the noise lead."""
    size, dtype = len(density.hidden_weight), density.hidden_weight.dtype
    if size > _MOST_NOISE:
        raise Unprovable(f"a network with more than {_MOST_NOISE} inputs can only be sampled")
    steps = 2 ** (_NOISE_BITS // size)
    edges = ndtri(np.arange(steps + 1) / steps)
    places = np.indices((steps,) * size).reshape(size, -1)
    noise = widened(edges[places], edges[places + 1], 1e-12)
    graph = Graph()
    inputs = np.array([[graph.leaf("input", i) for i in range(size)]])
    closed = jax.make_jaxpr(lambda z: density(z))(jax.ShapeDtypeStruct((1, size), dtype))
    (outputs,) = read(closed, graph, [inputs])
    ranges = [Program(graph, output, size).values(noise) for output in outputs.ravel().tolist()]
    actions = Interval(*(np.stack(ends, axis=1) for ends in zip(*ranges, strict=True)))
    if not np.isfinite(actions.high - actions.low).all():
        raise Unprovable("a network's actions have no finite bounds")
    return somewhere_in(np.full(len(actions.low), 1 / len(actions.low)), *actions)
