"""Making any solver heed what a game's players share."""

from eqgames.games.base import AbstractGame
from eqgames.games.bayesian.roles import bayesian
from eqgames.games.constrained import constrained
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.bayesian.shared import Shared
from eqgames.solvers.constraints.priced import Priced


def fitted(game: AbstractGame, solver: AbstractSolver) -> AbstractSolver:
    """The solver, wrapped if the players share constraints or strategies."""
    if constrained(game) is not None and not isinstance(solver, Priced):
        return Priced(solver)
    if (rules := bayesian(game)) is not None and len(rules.groups) < len(rules.spaces):
        return Shared(solver)
    return solver
