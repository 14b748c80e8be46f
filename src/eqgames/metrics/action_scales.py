"""How payoffs vary over the joint actions."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool

from eqgames.core.trees import replace
from eqgames.core.types import Key, PerPlayer
from eqgames.games.actions import AbstractActionGame
from eqgames.metrics.action_search import Actions, is_differentiable, with_gradients

_PROBES = 256
_OUTLIERS = 2  # Left out at each end of a range, since a payoff may have a pole.
_NUDGE = 1e-3


def _probes(game: AbstractActionGame, seed: int = 0) -> tuple[Actions, Array]:
    """Joint actions scattered over the spaces, and a key for each. They are always the same."""
    generator = np.random.default_rng(seed)
    actions = tuple(
        space.from_unit_cube(jnp.asarray(generator.random((_PROBES, *space.shape)), float))
        for space in game.spaces
    )
    return actions, jr.split(jr.key(seed), _PROBES)


def _alone(game: AbstractActionGame, actions: Actions, own: Actions, key: Key) -> PerPlayer:
    """Each player's payoff if they alone change to their action in `own`."""
    return jnp.stack([game.payoffs(replace(actions, i, a), key)[i] for i, a in enumerate(own)])


def _gradients(game: AbstractActionGame, actions: Actions, key: Key) -> Actions:
    return with_gradients(lambda own: _alone(game, actions, own, key))(actions)[1]


def payoff_ranges(game: AbstractActionGame) -> PerPlayer:
    """The spread of each player's payoffs; 1 if they are constant."""
    payoffs = jnp.stack(jax.vmap(game.payoffs)(*_probes(game)))
    both_ways = jnp.where(jnp.isfinite(payoffs)[None], jnp.stack([payoffs, -payoffs]), -jnp.inf)
    spreads = jax.lax.top_k(both_ways, _OUTLIERS + 1)[0].sum(axis=0)
    full, trimmed = spreads[:, 0], spreads[:, -1]
    return jnp.where(trimmed > 0, trimmed, jnp.where(full > 0, full, 1))


def has_slope(game: AbstractActionGame) -> Bool[Array, " players"]:
    """Whether each player's payoff responds, anywhere, to a small change in their own action."""
    here, keys = _probes(game)
    if is_differentiable(game):
        gradients = jax.vmap(lambda a, k: _gradients(game, a, k))(here, keys)
        return jnp.stack([(jnp.abs(gradient) > 0).any() for gradient in gradients])

    there, _ = _probes(game, seed=1)

    def nudged(share: Array) -> Array:
        own = tuple(a + share * (b - a) for a, b in zip(here, there, strict=True))
        return jax.vmap(lambda *probe: _alone(game, *probe))(here, own, keys)

    # One short step may cross a jump. Four in a row that all change the payoff are on a slope.
    changes = jnp.diff(jax.lax.map(nudged, _NUDGE * jnp.arange(5.0)), axis=0)
    return (jnp.abs(changes) > 0).all(axis=0).any(axis=0)
