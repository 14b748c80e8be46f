"""Public names."""

from eqgames.core.archive import SolutionFileError
from eqgames.solvers.chunks import SolveInterrupted
from eqgames.solvers.storage import load_solution, save_solution

__all__ = ["SolutionFileError", "SolveInterrupted", "load_solution", "save_solution"]
