"""Laying cells where the players play, and where they would like to."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.lattice import lattice
from eqgames.core.scales import LEAP
from eqgames.strategies.cells import Cells, fill_out, within
from eqgames.strategies.spaces import AbstractSpace

_MARGIN = 0.07  # The share of a scatter that lands on each bound, where atoms are common.
_FARTHEST, _NEAREST = 0.1, 0.01  # A blur's lengths: in widths, and as a share of that.
_FURTHER_HALVINGS = 12
_ROOM = 16  # Roundings between two actions.
_INSET = 1e-3  # A node just inside an edge sees the cell's own side of a jump there.


def scatter(space: AbstractSpace, n: int, shift: Array) -> Array:
    """Actions spread evenly over the space and its boundary."""
    points = lattice(n, space.size).T / n + shift
    fractions = jnp.clip(((points % 1) - _MARGIN) / (1 - 2 * _MARGIN), 0, 1)
    return space.from_unit_cube(fractions.reshape(n, *space.shape))


def blur(space: AbstractSpace, actions: Array, n: int, shift: Array) -> Array:
    """Some of the actions, moved by lengths of every scale, so that a support has room to shift."""
    uniforms = (lattice(n, space.size + 2).T / n + shift) % 1
    chosen = actions[(uniforms[:, 0] * (len(actions) - 1)).astype(int)]
    moves = (2 * uniforms[:, 2:] - 1) * _FARTHEST * _NEAREST ** uniforms[:, 1:2]
    return space.project(chosen + moves.reshape(chosen.shape) * space.widths(chosen))


def spaced(space: AbstractSpace, actions: Array) -> Array:
    """Actions on a line, rounded so that there are many floating-point numbers between any two.

    Atoms at neighbouring numbers would leave no room for the deviation that beats them in real
    numbers, and so could pass for an equilibrium of a game that has none. Bounds stay as they are.
    """
    if space.size > 1:
        return actions
    size = jnp.maximum(jnp.abs(actions), space.widths(actions))
    step = _ROOM * jnp.finfo(actions.dtype).eps * jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1])
    is_bound = (space.project(actions - step) == actions) | (
        space.project(actions + step) == actions
    )
    return jnp.where(is_bound, actions, space.project(jnp.round(actions / step) * step))


def off_fines(payoff: Callable[[Array], Array], actions: Array, unit: Array) -> Array:
    """The actions, with each that is fined moved to the brink, where atoms lie as at a bound."""

    def earned(actions: Array) -> Array:
        return jnp.nan_to_num(jax.vmap(payoff)(actions), nan=-jnp.inf, neginf=-jnp.inf)

    values = earned(actions)
    least, axes = values.max() - LEAP * unit, tuple(range(1, actions.ndim))

    def halve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        safe, fined = pair
        middle = (safe + fined) / 2
        is_safe = jnp.expand_dims(earned(middle) >= least, axes)
        return jnp.where(is_safe, middle, safe), jnp.where(is_safe, fined, middle)

    is_fined = jnp.expand_dims(values < least, axes)
    start = jnp.where(is_fined, actions[values.argmax()][None], actions), actions
    halvings = is_fined.any() * (jnp.finfo(actions.dtype).nmant + _FURTHER_HALVINGS)
    return jax.lax.fori_loop(0, halvings, halve, start)[0]


def mesh(space: AbstractSpace, actions: Array, size: int) -> Cells:
    """`size` cells of equal weight, each around an equal share of the `actions`."""
    points = actions.reshape(len(actions), space.size)
    if space.size == 1:
        groups = jnp.sort(points, axis=0).reshape(size, -1, 1)
        low, high = groups[:, 0], jnp.concatenate([groups[1:, 0], groups[-1:, -1]])
    else:
        groups = _halve(points, space.widths(actions).reshape(points.shape).mean(axis=0), size)
        low, high = groups.min(axis=1), groups.max(axis=1)
    low, high = low.reshape(size, *space.shape), high.reshape(size, *space.shape)
    return Cells(space.project((low + high) / 2), jnp.zeros(size, low.dtype), space, high - low)


def _halve(points: Array, units: Array, size: int) -> Array:
    """Split each group at the median of its longest side, until there are `size` groups."""

    def split(level: Array, points: Array) -> Array:
        groups = jnp.arange(len(points)) // (len(points) >> level)
        spans = jax.ops.segment_max(points, groups, size) - jax.ops.segment_min(
            points, groups, size
        )
        along = jnp.take_along_axis(points, (spans / units[None]).argmax(1)[groups, None], axis=1)
        return points[jnp.lexsort((along[:, 0], groups))]

    return jax.lax.fori_loop(0, size.bit_length() - 1, split, points).reshape(size, -1, len(units))


def nodes(cells: Cells, on_lines: bool) -> tuple[Array, np.ndarray]:
    """The same few actions within every cell, cell by cell, and their weights in its average."""
    size, shape = len(cells.logits), cells.space.shape
    if on_lines:
        first, weights = np.array([_INSET, 0.25, 0.5, 0.75, 1 - _INSET]), np.array([1, 2, 2, 2, 1])
    else:
        first, weights = (np.arange(8) + 0.5) / 8, np.ones(8)
    counts = jnp.arange(size * len(first))
    fractions = fill_out(jnp.asarray(np.tile(first, size), float), 1.0 * counts, shape)
    return within(cells, counts // len(first), fractions), weights / weights.sum()
