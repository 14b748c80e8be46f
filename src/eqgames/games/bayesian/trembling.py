"""A mean payoff that has derivatives across its jumps."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from eqgames.core.types import Key, Scalar
from eqgames.games.bayesian.play import Play, payoffs
from eqgames.tracing.jumps import may_jump


def mean_payoff(game: Any, play: Play, player: int, key: Key) -> Scalar:
    """The player's mean payoff; if it may jump, with the derivatives of trembling actions."""

    def earned(actions: tuple[Array, ...]) -> Array:
        return payoffs(game, play._replace(actions=actions))[player]

    fixed = jax.lax.stop_gradient(play.actions)
    if not may_jump(earned, fixed):
        return earned(play.actions).mean()

    shaken, log_ratios = [], 0
    keys = jr.split(key, len(fixed))
    for space, live, still, own_key in zip(game.spaces, play.actions, fixed, keys, strict=True):
        sigma = jax.lax.stop_gradient(game.tremble) * space.widths(still)
        noise = jr.normal(own_key, still.shape, still.dtype)
        noise, move = jnp.stack([noise, -noise]), ((live - still) / sigma)[None]
        shaken.append(space.project(still[None] + sigma[None] * noise))
        # These are 0, but their derivatives are those of the noise's density.
        log_ratios += (noise * move - move**2 / 2).reshape(2, len(still), -1).sum(axis=-1)
    own = earned(fixed)
    changes = jnp.nan_to_num(jax.vmap(earned)(tuple(shaken)) - own[None], posinf=0, neginf=0)
    return own.mean() + (jnp.expm1(log_ratios) * changes).mean()
