"""Public names of the default solver."""

from eqgames.solvers.default import default_solver
from eqgames.solvers.logit_path import LogitPath
from eqgames.solvers.regret_matching import RegretMatching

__all__ = ["LogitPath", "RegretMatching", "default_solver"]
