"""Finding the actions on either side of the jumps in a payoff."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from eqgames.games.actions import AbstractActionGame, alone
from eqgames.metrics.climber import Blocks, Vector
from eqgames.strategies.product import product_of

_GRID, _JUMPS, _HALVINGS = 128, 3, 56


def brinks(game: AbstractActionGame, joints: Float[Array, "rows size"]) -> Float[Array, "n size"]:
    """Actions at, and one rounding either side of, the largest jumps near some joint actions.

    For each row, one coordinate of each player's action crosses their space. The steps on which
    the payoff departs most from its trend are halved until their ends are neighbours.
    """
    space = product_of(game.spaces)
    blocks, corners = Blocks(space.sizes), np.outer([0, 1], np.ones(space.size))
    lowest, highest = space.from_unit_cube(jnp.asarray(corners.astype(joints.dtype)))
    rows = np.arange(len(joints))[:, None]
    axes = np.hstack([rows % size == np.arange(size) for size in space.sizes])

    def along_line(joint: Vector, axis: Array) -> Array:
        def rises(points: Array) -> Float[Array, "steps players"]:
            values = jax.vmap(lambda own: alone(game, joint, space.project(own), jr.key(0)))(points)
            return jnp.diff(jnp.nan_to_num(values, posinf=1e30, neginf=-1e30), axis=0)

        def halve(_: Array, pair: Array) -> Array:
            points = jnp.stack([pair[0], (pair[0] + pair[1]) / 2, pair[1]])
            left, right = jnp.abs(rises(points))
            return jnp.where(blocks.spread(left > right)[None], points[:2], points[1:])

        extent = space.widths(joint)
        first, last = jnp.minimum(joint - extent, lowest), jnp.maximum(joint + extent, highest)
        ends = jnp.where(axis, first, joint), jnp.where(axis, last, joint)
        line = jnp.linspace(*ends, 2 * _GRID + 1)
        trend = rises(line).T
        before, after = (jnp.abs(trend - jnp.roll(trend, shift, axis=1)) for shift in (1, -1))
        steps = jax.lax.top_k(jnp.minimum(before, after) + 1e-3 * jnp.abs(trend), _JUMPS)[1]
        steps = blocks.spread(steps.T)
        pairs = jnp.stack([jnp.take_along_axis(line, i, axis=0) for i in (steps, steps + 1)])
        low, high = jax.vmap(lambda p: jax.lax.fori_loop(0, _HALVINGS, halve, p), 1, 1)(pairs)
        # A tie is a third value between the two sides, and only one of its two jumps was found.
        return jnp.concatenate([low, high, low - 2 * (high - low), high + 2 * (high - low)])

    return space.project(jax.vmap(along_line)(joints, jnp.asarray(axes)).reshape(-1, space.size))
