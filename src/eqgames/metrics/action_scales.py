"""How payoffs vary over the joint actions."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool

from eqgames.core.trees import replace
from eqgames.core.types import Key, PerPlayer
from eqgames.games.actions import AbstractActionGame
from eqgames.metrics.action_search import Actions, is_differentiable
from eqgames.tracing.dependence import may_depend

_PROBES = 256
_OUTLIERS = 2  # Left out of a range, since a payoff may have a pole.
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
    return jnp.stack(
        [game.action_payoffs(replace(actions, i, a), key)[i] for i, a in enumerate(own)]
    )


def payoff_ranges(game: AbstractActionGame) -> PerPlayer:
    """How much each player's own action can change their payoff; 1 if no change is seen."""
    (here, keys), (there, _) = _probes(game), _probes(game, seed=1)
    changed = jax.vmap(lambda *probe: _alone(game, *probe))(here, there, keys)
    changes = jnp.abs(changed.T - jnp.stack(jax.vmap(game.action_payoffs)(here, keys)))
    largest, _ = jax.lax.top_k(jnp.where(jnp.isfinite(changes), changes, 0), _OUTLIERS + 1)
    full, trimmed = largest[:, 0], largest[:, -1]
    return jnp.where(trimmed > 0, trimmed, jnp.where(full > 0, full, 1))


def reads_own_action(game: AbstractActionGame) -> Bool[np.ndarray, " players"]:
    """False for a player whose payoff is computed without their action, and so has no regret."""
    here = tuple(jnp.zeros(space.shape) for space in game.spaces)
    return may_depend(lambda own: _alone(game, here, own, jr.key(0)), here)


def has_slope(game: AbstractActionGame) -> Bool[Array, " players"]:
    """Whether each player's payoff responds, anywhere, to a small change in their own action."""
    here, keys = _probes(game)
    if is_differentiable(game):
        gradients = jax.vmap(jax.grad(lambda *probe: _alone(game, *probe).sum(), 1))(
            here, here, keys
        )
        return jnp.stack([(jnp.abs(gradient) > 0).any() for gradient in gradients])

    there, _ = _probes(game, seed=1)

    def nudged(share: Array) -> Array:
        own = tuple(a + share * (b - a) for a, b in zip(here, there, strict=True))
        return jax.vmap(lambda *probe: _alone(game, *probe))(here, own, keys)

    # One short step may cross a jump. Four in a row that all change the payoff are on a slope.
    changes = jnp.diff(jax.lax.map(nudged, _NUDGE * jnp.arange(5.0)), axis=0)
    return (jnp.abs(changes) > 0).all(axis=0).any(axis=0)
