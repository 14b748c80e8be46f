"""Choosing a solver that suits the game."""

import optax

from eqgames.core.checks import checked
from eqgames.dynamics.registry import get_dynamics
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.discrete import Discrete
from eqgames.solvers.finite_default import finite_plan
from eqgames.solvers.plan import Plan


def default_plan(game: AbstractGame) -> Plan:
    """The solver, step budget and tolerance of `solve(game, key=key)`."""
    if isinstance(game, AbstractFiniteGame):
        return finite_plan(game)
    steps = 20_000
    rate = optax.cosine_decay_schedule(1e-2, steps, alpha=1e-3)
    return Plan(Discrete(get_dynamics("BRE"), optax.adam(rate)), steps, None)


@checked
def default_solver(game: AbstractGame) -> AbstractSolver:
    """The solver that `solve(game, key=key)` runs, to wrap or to chain with others."""
    return default_plan(game).solver
