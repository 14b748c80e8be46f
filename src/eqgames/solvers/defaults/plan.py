"""A solver together with its budget and its tolerance."""

from typing import NamedTuple

from jaxtyping import Array

from eqgames.solvers.base import AbstractSolver


class Plan(NamedTuple):
    """What `solve` uses in place of the arguments that were left out."""

    solver: AbstractSolver
    steps: int
    tol: Array | float | None
    """One number for the exploitability, or one for each player's regret."""
    check_every: int | None = None
    """The steps between tests of the tolerance, if not the solver's own interval."""
