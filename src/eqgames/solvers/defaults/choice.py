"""Choosing a solver that suits the game."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax

from eqgames.core.checks import checked
from eqgames.core.types import Key, PerPlayer
from eqgames.dynamics.registry import get_dynamics
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.defaults.continuous import particle_plan
from eqgames.solvers.defaults.finite import finite_plan
from eqgames.solvers.defaults.plan import Plan
from eqgames.solvers.discrete import Discrete

_STEPS = 20_000
_STEPS_BETWEEN_SEARCHES = 1_000
_SAMPLED_PROFILES = 16
_SHARE_OF_SPREAD = 1e-4


def default_plan(game: AbstractGame) -> Plan:
    """The solver, step budget and tolerance of `solve(game, key=key)`."""
    if isinstance(game, AbstractFiniteGame):
        return finite_plan(game)
    if isinstance(game, AbstractActionGame):
        return particle_plan(game)
    rate = optax.cosine_decay_schedule(1e-2, _STEPS, alpha=1e-3)
    solver = Discrete(get_dynamics("BRE"), optax.adam(rate))
    return Plan(solver, _STEPS, _tolerance(game), check_every=_STEPS_BETWEEN_SEARCHES)


@checked
def default_solver(game: AbstractGame) -> AbstractSolver:
    """The solver that `solve(game, key=key)` runs, to wrap or to chain with others.

    Once you pass a solver to `solve`, the steps and the tolerance are yours to choose too.

    Example:
        ```python
        import eqgames as eqg

        assert isinstance(eqg.default_solver(eqg.get_game("kuhn3")), eqg.LogitPath)
        ```
    """
    return default_plan(game).solver


@eqx.filter_jit
def _tolerance(game: AbstractGame) -> PerPlayer:
    """A small share of how much each player's utility varies between random profiles."""

    def utilities(key: Key) -> PerPlayer:
        return game.utilities(game.init(key), jr.key(0))

    sampled = jax.lax.map(utilities, jr.split(jr.key(1), _SAMPLED_PROFILES))
    sampled = jax.lax.stop_gradient(jnp.where(jnp.isfinite(sampled), sampled, jnp.nan))
    # Quartiles, because one wild profile must not loosen the tolerance.
    low, high = jnp.nanquantile(sampled, jnp.array([0.25, 0.75]), axis=0)
    return _SHARE_OF_SPREAD * jnp.nan_to_num(high - low)
