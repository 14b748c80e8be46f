"""Estimating regrets in any game, by gradient ascent from several starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax
from jaxtyping import Array

from eqgames.core.trees import stop_gradient, take, trained
from eqgames.core.types import Key, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.metrics.gap import Gap
from eqgames.strategies.base import project

_RANDOM_STARTS = 3
_STEPS = 200
_SAMPLES = 32


def ascent_gap(game: AbstractGame, profile: Profile, key: Key) -> Gap:
    """Climb from the profile and from random starts; score each player's best on fresh samples."""
    start_key, climb_key, choice_key, score_key = jr.split(key, 4)
    fixed_game, fixed = stop_gradient((game, profile))
    drawn = jax.vmap(lambda k: trained(fixed_game.init(k)))(jr.split(start_key, _RANDOM_STARTS))
    starts = jax.tree.map(lambda x, ys: jnp.concatenate([x[None], ys]), trained(fixed), drawn)
    climbed, moved = jax.vmap(lambda y: _climb(fixed_game, fixed, y, climb_key))(starts)
    climbed = jax.lax.stop_gradient(climbed)

    def gains(deviations: Tree, key: Key) -> Array:
        def sample(key: Key) -> Array:
            deviated = game.deviation_utilities(profile, eqx.combine(deviations, profile), key)
            return deviated - game.utilities(profile, key)

        return jax.lax.map(sample, jr.split(key, _SAMPLES))

    means = jax.vmap(lambda y: gains(y, choice_key).mean(axis=0))(climbed)
    winners = jnp.where(jnp.isnan(means), -jnp.inf, means).argmax(axis=0)
    samples = gains(tuple(take(ys, winners[i]) for i, ys in enumerate(climbed)), score_key)
    errors = jax.lax.stop_gradient(samples).std(axis=0, ddof=1) / _SAMPLES**0.5
    return Gap(jnp.maximum(samples.mean(axis=0), 0), errors, moved.any(), exact=False)


def _climb(game: AbstractGame, profile: Profile, start: Tree, key: Key) -> tuple[Tree, Array]:
    """Where Adam gets from `start`, and whether it met any gradient on the way."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, _STEPS))

    def loss(deviations: Tree, key: Key) -> Array:
        return -game.deviation_utilities(profile, eqx.combine(deviations, profile), key).sum()

    def step(carry: tuple, key: Key) -> tuple[tuple, Array]:
        deviations, state = carry
        gradient = jax.grad(loss)(deviations, key)
        updates, state = optimizer.update(gradient, state)
        moved = jnp.stack([(leaf != 0).any() for leaf in jax.tree.leaves(gradient)]).any()
        return (project(optax.apply_updates(deviations, updates)), state), moved

    (end, _), moved = jax.lax.scan(step, (start, optimizer.init(start)), jr.split(key, _STEPS))
    return end, moved.any()
