"""Choosing a solver that suits the game."""

import optax

from eqgames.dynamics.registry import get_dynamics
from eqgames.games.base import AbstractGame
from eqgames.solvers.discrete import Discrete
from eqgames.solvers.plan import Plan


def default_plan(game: AbstractGame) -> Plan:
    """The solver, step budget and tolerance of `solve(game, key=key)`."""
    steps = 20_000
    rate = optax.cosine_decay_schedule(1e-2, steps, alpha=1e-3)
    return Plan(Discrete(get_dynamics("BRE"), optax.adam(rate)), steps, None)
