"""Scoring, ranking and choosing among the members of an ensemble."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.types import Key, Profile, Tree
from eqgames.games.base import AbstractGame

# Comparing all pairs beats sorting up to about this many members.
_PAIRWISE_LIMIT = 512
# XLA would hold a longer sum's terms in memory.
_RIVALS_AT_ONCE = 32


def member_values(game: AbstractGame, profile: Profile, members: Tree, key: Key) -> Array:
    """Each member's utility, with shape `(members, players)`."""
    return jax.vmap(lambda y: game.deviation_utilities(profile, eqx.combine(y, profile), key))(
        members
    )


def places_of(values: Float[Array, "members players"]) -> Float[Array, "members players"]:
    """How many members beat each member, the lower index winning a tie."""
    members = len(values)
    if members > _PAIRWISE_LIMIT:
        places = jnp.arange(members, dtype=values.dtype)
        order = jnp.argsort(-values, axis=0)
        return jax.vmap(lambda order: places.at[order].set(places), 1, 1)(order)
    places = jnp.zeros_like(values)
    for first in range(0, members, _RIVALS_AT_ONCE):
        rivals, own = values[first : first + _RIVALS_AT_ONCE, None], values[None]
        earlier = np.triu(np.ones((len(rivals), members), bool), first + 1)[..., None]
        places += jnp.where(earlier, rivals >= own, rivals > own).astype(values.dtype).sum(axis=0)
    return places


def ranked(
    values: Float[Array, "members players"], sizes: Array | np.ndarray
) -> tuple[Array, Array]:
    """Weights by rank, and a one-hot weight on each best member. Empty places have value -inf."""
    places = places_of(values)
    # A member that is not a number spoils the step, instead of dropping out unnoticed.
    best = jnp.where(jnp.isnan(values), jnp.nan, places == 0).astype(values.dtype)
    return jnp.maximum(1 - places / sizes.astype(values.dtype), 0), best


def pick(members: Tree, best: Float[Array, "members players"]) -> Profile:
    """Each player's best member. A weighted sum vectorises over trials; indexing does not."""

    def weighted(leaf: Array, weights: Array) -> Array:
        return (leaf * jnp.expand_dims(weights.astype(leaf.dtype), range(1, leaf.ndim))).sum(axis=0)

    return tuple(
        jax.tree.map(lambda leaf, w=weights: weighted(leaf, w), ensemble)
        for ensemble, weights in zip(members, jnp.unstack(best, axis=1), strict=True)
    )
