"""Finding the actions on either side of the jumps in a payoff."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.trees import replace
from eqgames.games.actions import AbstractActionGame

_GRID, _JUMPS, _HALVINGS = 128, 3, 56


def brinks(game: AbstractActionGame, player: int, joint: tuple[Array, ...]) -> Array:
    """Actions at, and one rounding either side of, the largest jumps near some joint actions.

    For each row of `joint`, one coordinate of the player's action crosses the space. The steps on
    which the payoff departs most from its trend are halved until their ends are neighbours.
    """
    space, rows = game.spaces[player], len(joint[player])
    ends = np.array([0.0, 1.0]).reshape(2, *(1,) * len(space.shape)) * np.ones((2, *space.shape))
    lowest, highest = space.from_unit_cube(jnp.asarray(ends, joint[player].dtype))
    axes = (np.arange(rows)[:, None] % space.size == np.arange(space.size)).reshape(
        -1, *space.shape
    )

    def along_line(joint: tuple[Array, ...], axis: Array) -> Array:
        def payoff(action: Array) -> Array:
            actions = replace(joint, player, space.project(action))
            value = game.action_payoffs(actions, jr.key(0))[player]
            return jnp.nan_to_num(value, posinf=1e30, neginf=-1e30)

        def halve(_: Array, pair: Array) -> Array:
            points = jnp.stack([pair[0], (pair[0] + pair[1]) / 2, pair[1]])
            left, right = jnp.abs(jnp.diff(jax.vmap(payoff)(points)))
            return jnp.where(left > right, points[:2], points[1:])

        own = joint[player]
        extent = space.widths(own)
        first, last = jnp.minimum(own - extent, lowest), jnp.maximum(own + extent, highest)
        line = jnp.linspace(jnp.where(axis, first, own), jnp.where(axis, last, own), 2 * _GRID + 1)
        rises = jnp.diff(jax.vmap(payoff)(line))
        before, after = jnp.abs(rises - jnp.roll(rises, 1)), jnp.abs(rises - jnp.roll(rises, -1))
        steps = jax.lax.top_k(jnp.minimum(before, after) + 1e-3 * jnp.abs(rises), _JUMPS)[1]
        pairs = jnp.stack([line[steps], line[steps + 1]], axis=1)
        low, high = jax.vmap(lambda p: jax.lax.fori_loop(0, _HALVINGS, halve, p))(pairs).swapaxes(
            0, 1
        )
        # A tie is a third value between the two sides, and only one of its two jumps was found.
        return jnp.concatenate([low, high, low - 2 * (high - low), high + 2 * (high - low)])

    return space.project(jax.vmap(along_line)(joint, axes).reshape(-1, *space.shape))
