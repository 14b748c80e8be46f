"""Keeping sampling noise out of a table.

A ragged strategy gives a lumpy density of actions, and that biases its rivals' slopes.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.strategies.knots import Knots

_Values = Float[Array, "knots size"]
_BLUR, _JUMP, _FULL_AXIS, _SHORTEST_AXIS = 8.0, 5.0, 33, 10


def blurred(knots: Knots, moves: _Values) -> _Values:
    """Each knot's move, shared with its neighbours. It is 0 only where all of `moves` are."""
    grid = moves.reshape(*knots.sizes, -1)
    for axis, size in enumerate(knots.sizes):
        differences = np.diff(np.eye(size), axis=0)
        penalty = _BLUR * (size / _FULL_AXIS) ** 2 * differences.T @ differences
        weights = np.linalg.inv(np.eye(size) + penalty).astype(moves.dtype)
        grid = jnp.moveaxis(jnp.tensordot(weights, grid, (1, axis)), 0, axis)
    return grid.reshape(moves.shape)


def denoised(
    knots: Knots, actions: _Values, noise: Float[Array, " size"], strength: float
) -> _Values:
    """Actions that are nearer to a parabola along each axis, but keep their jumps.

    None moves by more than `noise`.
    """
    grid = (actions / noise[None]).reshape(*knots.sizes, -1)
    for axis, values in enumerate(knots.axes):
        if len(values) >= _SHORTEST_AXIS:
            lines, bends = jnp.moveaxis(grid, axis, -1), _third_differences(values)
            seen = lines @ bends.T
            tautness = strength * (len(values) / _FULL_AXIS) ** 3 * jnp.exp(-((seen / _JUMP) ** 4))
            matrix = jnp.einsum("...k,ki,kj->...ij", tautness, bends, bends)
            matrix += jnp.broadcast_to(jnp.eye(len(values), dtype=matrix.dtype), matrix.shape)
            change = jnp.linalg.solve(matrix, ((tautness * seen) @ bends)[..., None])[..., 0]
            grid = jnp.moveaxis(lines - change, -1, axis)
    return actions + noise[None] * jnp.clip(
        grid.reshape(actions.shape) - actions / noise[None], -1, 1
    )


def _third_differences(values: Array) -> Array:
    """Rows that vanish on parabolas, each as long as (1, -3, 3, -1)."""
    rows, values = jnp.eye(len(values), dtype=values.dtype), values / jnp.ptp(values)
    for order in (1, 2, 3):
        rows = jnp.diff(rows, axis=0) / (values[order:] - values[:-order])[:, None]
    rows /= jnp.abs(rows).max(axis=1, keepdims=True)
    return 20**0.5 * rows / jnp.linalg.norm(rows, axis=1, keepdims=True)
