"""How payoffs vary over the joint actions."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from eqgames.core.lattice import scrambled
from eqgames.core.scales import beyond_rounding, ordinary_size
from eqgames.core.trees import replace
from eqgames.core.types import Key, PerPlayer
from eqgames.games.actions import AbstractActionGame
from eqgames.strategies.spaces import AbstractSpace
from eqgames.tracing.dependence import may_depend
from eqgames.tracing.jumps import may_jump

Actions = tuple[Array, ...]

_PROBES = 256
_OUTLIERS = 2  # Left out of a range, since a payoff may have a pole.


def scattered_actions(spaces: Sequence[AbstractSpace], seed: int = 0) -> Actions:
    """Joint actions from all over the spaces. They are always the same."""
    generator = np.random.default_rng(seed)
    return tuple(
        space.from_unit_cube(jnp.asarray(generator.random((_PROBES, *space.shape)), float))
        for space in spaces
    )


def alone(game: AbstractActionGame, actions: Actions, own: Actions, key: Key) -> PerPlayer:
    """Each player's payoff if they alone change to their action in `own`."""
    return jnp.stack(
        [game.action_payoffs(replace(actions, i, a), key)[i] for i, a in enumerate(own)]
    )


def _moves(game: AbstractActionGame) -> Float[Array, "2 players probes"]:
    """Each player's payoff before and after they alone move from one probe to another."""
    here, there = (scattered_actions(game.spaces, seed) for seed in (0, 1))
    keys = scrambled(jr.key(0), _PROBES)
    both = jax.tree.map(lambda *actions: jnp.stack(actions), here, there)
    return jax.vmap(lambda own: jax.vmap(partial(alone, game), out_axes=1)(here, own, keys))(both)


def payoff_ranges(game: AbstractActionGame) -> PerPlayer:
    """How much each player's own action can change their payoff, fines aside; else 1."""
    changes = beyond_rounding(*_moves(game))
    largest, _ = jax.lax.top_k(changes, _OUTLIERS + 1)
    full, trimmed = largest[:, 0], largest[:, -1]
    ranges = jnp.minimum(jnp.where(trimmed > 0, trimmed, full), ordinary_size(changes))
    return jnp.where(ranges > 0, ranges, 1)


def reads_own_action(game: AbstractActionGame) -> Bool[np.ndarray, " players"]:
    """False for a player whose payoff is computed without their action, and so has no regret."""
    here = tuple(jnp.zeros(space.shape) for space in game.spaces)
    return may_depend(lambda own: alone(game, here, own, jr.key(0)), here)


def is_sighted(game: AbstractActionGame) -> Bool[Array, ""]:
    """Whether each payoff that reads its player's action is seen to change with it, anywhere."""
    before, after = _moves(game)
    feels = ((before != after) & ~jnp.isnan(before) & ~jnp.isnan(after)).any(axis=1)
    return (feels | ~reads_own_action(game)).all()


def has_jumps(game: AbstractActionGame, *, or_kinks: bool = False) -> bool:
    """Whether the payoff compares, ranks or rounds anything that depends on the actions."""
    actions = tuple(jax.ShapeDtypeStruct(s.shape, jnp.result_type(float)) for s in game.spaces)
    return may_jump(lambda joint: game.action_payoffs(joint, jr.key(0)), actions, or_kinks)


def is_differentiable(game: AbstractActionGame) -> bool:
    """False for a payoff that JAX refuses to differentiate, such as a call out to a simulator."""
    actions = tuple(jax.ShapeDtypeStruct(s.shape, jnp.result_type(float)) for s in game.spaces)
    try:
        jax.eval_shape(jax.grad(lambda a: sum(game.action_payoffs(a, jr.key(0)))), actions)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
