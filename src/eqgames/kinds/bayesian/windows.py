"""For each knot, a box of actions with a grid of cells in it. The constants are empirical."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqgames.interfaces.spaces import AbstractSpace, Box, Simplex
from eqgames.kinds.bayesian.policies import Knots
from eqgames.numerics.qmc import low_discrepancy

# Cells by an action's size: about a hundred in all, as each costs a payoff in every draw.
_ALONG_AN_AXIS, _SCATTERED = {1: 32, 2: 9, 3: 5}, 128
FEW_KNOTS, _FINE_AXIS = 12, 96  # A player with few signals must mix, which takes a finer grid.
_OVERHANG = 0.1  # Past each end of a window: of scattered cells, and the least that it grows.
_GROWTH = 3  # The most that it grows beyond that, in its own lengths.
_SAMPLES, _MARGIN = 1024, 0.05  # For a box around a space of an unknown class.
_LEAST_SHARE = 0.25  # A range of play is no shorter than this share of its mean or of the others.
_FALLBACK = 0.1  # Of the space: the range of play in which every action is zero.
_OPEN_REACH = 2  # Times the largest signal: where a search starts, if the space has no end.


def cell_centres(space: AbstractSpace, knots: Knots) -> tuple[np.ndarray, float]:
    """Rows of points in the unit cube, corners included, and the distance between neighbours."""
    size = space.size
    along = _FINE_AXIS if size == 1 and knots.count <= FEW_KNOTS else _ALONG_AN_AXIS.get(size)
    if along is None:
        points = (1 + 2 * _OVERHANG) * low_discrepancy(_SCATTERED, size) - _OVERHANG
        return points, _SCATTERED ** (-1 / size)
    grids = np.meshgrid(*[np.linspace(0, 1, along)] * size, indexing="ij")
    return np.stack(grids, axis=-1).reshape(-1, size), 1 / (along - 1)


def _bounds(space: AbstractSpace) -> tuple[Array, Array]:
    """A box around the space, perhaps with no end."""
    if isinstance(space, Box):
        return jnp.asarray(space.low.ravel(), float), jnp.asarray(space.high.ravel(), float)
    if isinstance(space, Simplex):
        return jnp.zeros(space.size), jnp.full(space.size, space.total, float)
    scatter = jnp.asarray(np.random.default_rng(0).random((_SAMPLES, *space.shape)), float)
    actions = space.from_unit_cube(scatter).reshape(len(scatter), -1)
    margin = _MARGIN * jnp.ptp(actions, axis=0)
    return actions.min(axis=0) - margin, actions.max(axis=0) + margin


class Windows(NamedTuple):
    """Rows are knots, and columns the coordinates of an action."""

    low: Float[Array, "knots size"]
    high: Float[Array, "knots size"]

    def at(self, fractions: Array) -> Float[Array, "knots points size"]:
        """The actions at these rows of the unit cube, in each window."""
        fractions = fractions if fractions.ndim == 3 else fractions[None]
        return self.low[:, None] + fractions * (self.high - self.low)[:, None]

    def around(
        self, space: AbstractSpace, knots: Knots, is_kept: Bool[Array, "knots cells"], cells: float
    ) -> "Windows":
        """Those that hold the kept cells and so many more. They grow where an end cell is kept."""
        centres, spacing = cell_centres(space, knots)
        is_kept = (is_kept | ~is_kept.any(axis=1, keepdims=True))[..., None]
        first = jnp.where(is_kept, centres[None], 2).min(axis=1)
        last = jnp.where(is_kept, centres[None], -1).max(axis=1)
        # What is kept at one end alone may lie far beyond it.
        down = jnp.where(
            first < spacing / 2, _OVERHANG + _GROWTH * (1 - last) ** 2, cells * spacing
        )
        up = jnp.where(last > 1 - spacing / 2, _OVERHANG + _GROWTH * first**2, cells * spacing)
        first, last = first - down, last + up
        low, high = jnp.unstack(self.at(jnp.stack([first, last], axis=1)), axis=1)
        least, most = _bounds(space)
        return Windows(jnp.maximum(low, least[None]), jnp.minimum(high, most[None]))


def whole_space(space: AbstractSpace, knots: Knots) -> Windows:
    """The space for every knot; where it has no end, as far as the signals suggest."""
    low, high = _bounds(space)
    reach = _OPEN_REACH * jnp.maximum(jnp.abs(knots.signals()).max(), 1)
    first = jnp.where(jnp.isfinite(low), low, jnp.minimum(high, 0) - reach)
    last = jnp.where(jnp.isfinite(high), high, jnp.maximum(low, 0) + reach)
    return Windows(*(jnp.tile(end[None], (knots.count, 1)) for end in (first, last)))


def range_of_play(space: AbstractSpace, actions: Array) -> Float[Array, " size"]:
    """The length of the range in which play lies, or failing that a share of its size."""
    flat, widths = actions.reshape(-1, space.size), space.widths(actions[0]).ravel()
    reach = jnp.maximum(12**0.5 * flat.std(axis=0), _LEAST_SHARE * jnp.abs(flat).mean(axis=0))
    reach = jnp.maximum(reach, _LEAST_SHARE * reach.max() * widths / widths.max())
    low, high = _bounds(space)
    return jnp.where(reach > 0, jnp.minimum(reach, high - low), _FALLBACK * widths)
