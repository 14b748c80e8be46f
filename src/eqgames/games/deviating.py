"""Each player's payoff from a deviation of their own, with the payoff traced once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.types import PerPlayer

Vector = Float[Array, " size"]

_MOST_AT_ONCE = 2**12  # Players times coordinates. Past it, players take turns to bound memory.


def each_alone(
    payoffs: Callable[[Vector], PerPlayer], sizes: np.ndarray, joint: Vector, own: Vector
) -> PerPlayer:
    """What each player earns if they alone change from `joint` to their part of `own`."""
    players = np.arange(len(sizes), dtype=np.int32)
    owners = np.repeat(players, sizes)

    def earned(player: Array) -> Array:
        return payoffs(jnp.where(owners == player, own, joint))

    if players.size * owners.size <= _MOST_AT_ONCE:
        everyone = jax.vmap(earned)(jnp.asarray(players))
        return jnp.where(np.eye(len(players), dtype=bool), everyone, 0).sum(axis=0)
    return jax.lax.map(jax.checkpoint(lambda i: earned(i)[i], prevent_cse=False), players)  # pyright: ignore
