"""What payoffs are like: their ranges, from fixed probes, and their smoothness, from the jaxpr."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from eqgames.compile.facts import calls_host, has_derivative, may_jump, may_read_own
from eqgames.compile.modes import with_forward_mode
from eqgames.core.types import PerPlayer, Vector
from eqgames.interfaces.joint_spaces import product_of
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.kinds.continuous.actions import (
    AbstractActionGame,
    deviation_payoffs,
    fixed_key,
    payoffs_at,
)
from eqgames.kinds.continuous.joint import JointGame
from eqgames.kinds.continuous.windows import joint_window
from eqgames.numerics.qmc import low_discrepancy
from eqgames.numerics.scales import beyond_rounding, ordinary_size

_PROBES = 256  # Empirical. A range sets a scale, so it need not be accurate.
_FEW_PROBES = 32
_DECADES = 9  # Either way, from the size of the spaces.
_OUTLIERS = 2  # Left out of a range, since a payoff may have a pole.


def scattered_actions(
    spaces: Sequence[AbstractSpace], seed: int = 0
) -> Float[Array, "probes size"]:
    """Joint actions from all over the spaces. They are always the same."""
    generator, space = np.random.default_rng(seed), product_of(spaces)
    fractions = np.hstack([generator.random((_PROBES, size)) for size in space.sizes])
    return space.from_unit_cube(jnp.asarray(fractions.astype(jnp.result_type(float))))


def at_every_scale(spaces: Sequence[AbstractSpace], seed: int = 0) -> Float[Array, "probes size"]:
    """`scattered_actions`, with every other one nearer to zero or farther, as units may be any."""
    space, actions = product_of(spaces), scattered_actions(spaces, seed)
    powers = _DECADES * (2 * low_discrepancy(_PROBES, 1) - 1) * (np.arange(_PROBES) % 2)[:, None]
    origin = space.project(jnp.zeros_like(actions[:1]))
    return space.project(origin + (10.0**powers).astype(actions.dtype) * (actions - origin))


def _moves(game: AbstractActionGame, here: Array, there: Array) -> Float[Array, "2 players probes"]:
    """Each player's payoff before and after they alone move from one probe to another."""
    keys = jr.split(jr.key(0), _PROBES) if game.is_random() else None
    moved = jax.vmap(partial(deviation_payoffs, game), out_axes=1)
    return jax.vmap(lambda own: moved(here, own, keys))(jnp.stack([here, there]))


@game_jit  # So that its trace is cached.
def payoff_ranges(game: AbstractActionGame) -> PerPlayer:
    """A solver's unit: how much an action in its window matters, penalties aside; or else 1."""
    window = joint_window(game)
    changes = beyond_rounding(
        *_moves(game, *(window.drawn_in(scattered_actions(game.spaces, i)) for i in (0, 1)))
    )
    largest, _ = jax.lax.top_k(changes, _OUTLIERS + 1)
    full, trimmed = largest[:, 0], largest[:, -1]
    ranges = jnp.minimum(jnp.where(trimmed > 0, trimmed, full), ordinary_size(changes))
    return jnp.where(ranges > 0, ranges, 1)


def reads_own_action(game: AbstractActionGame) -> Bool[np.ndarray, " players"]:
    """False for a player whose payoff is computed without their action, and so has no regret."""
    sizes = product_of(game.spaces).sizes
    owners = np.repeat(np.arange(len(sizes)), sizes)
    # Vectorising hides who reads what, so a `JointGame` gives the game as it was written.
    written = game.game if isinstance(game, JointGame) else game
    payoffs = partial(written.joint_payoffs, key=fixed_key(game))
    return may_read_own(payoffs, _any_joint_action(game), owners)


@game_jit  # So that its trace is cached.
def sees_own_effect(game: AbstractActionGame) -> Bool[Array, ""]:
    """Whether each payoff that reads its player's action is seen to change with it, anywhere."""
    probes = _FEW_PROBES if is_simulated(game) else _PROBES
    before, after = _moves(game, *(at_every_scale(game.spaces, i)[:probes] for i in (0, 1)))
    feels = ((before != after) & ~jnp.isnan(before) & ~jnp.isnan(after)).any(axis=1)
    return (feels | ~reads_own_action(game)).all()


def has_jumps(game: AbstractActionGame, *, or_kinks: bool = False) -> bool:
    """Whether the payoff compares, ranks or rounds anything that depends on the actions."""
    return may_jump(partial(_payoffs, game), _any_joint_action(game), or_kinks)


def is_simulated(game: AbstractActionGame) -> bool:
    """Whether the payoff is computed outside JAX with no key, so that each call of it counts."""
    return not game.is_random() and calls_host(partial(_payoffs, game), _any_joint_action(game))


def is_differentiable(game: AbstractActionGame, order: int = 1) -> bool:
    """False for a payoff that JAX refuses to differentiate, such as a call out to a simulator."""
    gradient = jax.grad(lambda joint: _payoffs(game, joint).sum())

    def second(joint: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(with_forward_mode(gradient), (joint,), (joint,))

    return has_derivative(gradient if order == 1 else second, _any_joint_action(game))


def _payoffs(game: AbstractActionGame, joint: Vector) -> PerPlayer:
    return payoffs_at(game, joint, fixed_key(game))


def _any_joint_action(game: AbstractActionGame) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(product_of(game.spaces).shape, jnp.result_type(float))
