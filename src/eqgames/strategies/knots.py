"""A grid over one player's signals."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.lattice import fractions

MOST_COORDINATES = 6
_ALONG_AN_AXIS = 33, 13, 7, 5, 3, 3, 3  # By the number of coordinates.
_BY_CHANCE = 0.6  # The rest of the knots are spread by length, so that tails get some.


def _axis(sample: np.ndarray, most: int) -> np.ndarray:
    """All values, if they are few; or else some of them, with the two ends."""
    ordered = np.sort(sample.astype(np.float32))
    if len(values := np.unique(ordered)) <= most:
        return values
    chances = np.linspace(0, 1, len(ordered))
    lengths = np.interp(ordered, np.quantile(ordered, [5e-4, 1 - 5e-4]), [0, 1])
    spread = _BY_CHANCE * chances + (1 - _BY_CHANCE) * lengths
    return np.unique(ordered[np.searchsorted(spread[:-1], np.linspace(spread[0], 1, most))])


class Knots(eqx.Module):
    """Rising values along each coordinate of a signal. A knot is one choice from each.

    Args:
        sample: Many draws of the signal.
    """

    bits: tuple[Array, ...]
    """The values as whole numbers, so that they are stored with a strategy but never trained."""
    shape: tuple[int, ...] = eqx.field(static=True)
    """Of one signal."""

    def __init__(self, sample: np.ndarray) -> None:
        columns = sample.reshape(len(sample), -1).T
        axes = (_axis(column, _ALONG_AN_AXIS[len(columns) - 1]) for column in columns)
        self.bits = tuple(jnp.asarray(axis.view(np.int32)) for axis in axes)
        self.shape = sample.shape[1:]

    @property
    def axes(self) -> list[Array]:
        """The values along each coordinate."""
        return [jax.lax.bitcast_convert_type(x, jnp.float32).astype(float) for x in self.bits]

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many there are along each."""
        return tuple(x.shape[-1] for x in self.bits)

    @property
    def count(self) -> int:
        """The number of knots."""
        return math.prod(self.sizes)

    def signals(self) -> Array:
        """The signal at each knot."""
        grids = jnp.meshgrid(*self.axes, indexing="ij")
        return jnp.stack(grids, axis=-1).reshape(self.count, *self.shape)

    def places(self, signals: Array) -> list[tuple[Array, Array]]:
        """For each coordinate, the knot below each signal and its share of the way to the next."""

        def along(axis: Array, values: Array) -> tuple[Array, Array]:
            if len(axis) == 1:
                return jnp.zeros(len(values), jnp.int32), jnp.zeros_like(values)
            below = jnp.searchsorted(axis[1:-1], values, method="compare_all").astype(jnp.int32)
            return below, jnp.clip((values - axis[below]) / jnp.diff(axis)[below], 0, 1)

        columns = signals.reshape(len(signals), -1).T.astype(jnp.float32).astype(float)
        return list(map(along, self.axes, columns))

    def corners(self, signals: Array) -> tuple[Array, Array]:
        """Rows of the knots around each signal, and of their weights in linear interpolation."""
        sides = [
            [(below, 1 - share), (below + 1, share)][:size]
            for (below, share), size in zip(self.places(signals), self.sizes, strict=True)
        ]
        corners = [tuple(zip(*corner, strict=True)) for corner in itertools.product(*sides)]
        weights = jnp.stack([math.prod(shares) for _, shares in corners])
        return jnp.stack([self._number(indices) for indices, _ in corners]), weights

    def nearby(self, signals: Array, key: Array) -> Array:
        """One of the knots around each signal, drawn with its weight."""
        places = self.places(signals)
        pairs = zip(places, fractions(key, len(places), len(signals)), strict=True)
        return self._number(tuple(below + (drawn < share) for (below, share), drawn in pairs))

    def _number(self, indices: tuple[Array, ...]) -> Array:
        return jnp.ravel_multi_index(indices, self.sizes, mode="clip")
