"""How payoffs vary over the joint actions."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from eqgames.core.trees import replace
from eqgames.core.types import Key, PerPlayer
from eqgames.games.actions import AbstractActionGame
from eqgames.tracing.dependence import may_depend
from eqgames.tracing.jumps import may_jump

Actions = tuple[Array, ...]

_PROBES = 256
_OUTLIERS = 2  # Left out of a range, since a payoff may have a pole.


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


def _changes(game: AbstractActionGame) -> Float[Array, "players probes"]:
    """How much a player's payoff changes when they alone move from one probe to another."""
    (here, keys), (there, _) = _probes(game), _probes(game, seed=1)
    changed = jax.vmap(lambda *probe: _alone(game, *probe))(here, there, keys)
    changes = jnp.abs(changed.T - jnp.stack(jax.vmap(game.action_payoffs)(here, keys)))
    return jnp.where(jnp.isfinite(changes), changes, 0)


def payoff_ranges(game: AbstractActionGame) -> PerPlayer:
    """How much each player's own action can change their payoff; 1 if no change is seen."""
    largest, _ = jax.lax.top_k(_changes(game), _OUTLIERS + 1)
    full, trimmed = largest[:, 0], largest[:, -1]
    return jnp.where(trimmed > 0, trimmed, jnp.where(full > 0, full, 1))


def reads_own_action(game: AbstractActionGame) -> Bool[np.ndarray, " players"]:
    """False for a player whose payoff is computed without their action, and so has no regret."""
    here = tuple(jnp.zeros(space.shape) for space in game.spaces)
    return may_depend(lambda own: _alone(game, here, own, jr.key(0)), here)


def feels_own_action(game: AbstractActionGame) -> Bool[Array, " players"]:
    """Whether each player's payoff is seen to change with their own action, anywhere."""
    return (_changes(game) > 0).any(axis=1)


def has_jumps(game: AbstractActionGame) -> bool:
    """Whether the payoff compares, ranks or rounds anything that depends on the actions."""
    actions = tuple(jax.ShapeDtypeStruct(s.shape, jnp.result_type(float)) for s in game.spaces)
    return may_jump(lambda joint: game.action_payoffs(joint, jr.key(0)), actions)


def is_differentiable(game: AbstractActionGame) -> bool:
    """False for a payoff that JAX refuses to differentiate, such as a call out to a simulator."""
    actions = tuple(jax.ShapeDtypeStruct(s.shape, jnp.result_type(float)) for s in game.spaces)
    try:
        jax.eval_shape(jax.grad(lambda a: sum(game.action_payoffs(a, jr.key(0)))), actions)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
