from eqgames.solvers.wrappers.alternating import Alternating
from eqgames.solvers.wrappers.averaged import Averaged
from eqgames.solvers.wrappers.best_so_far import BestSoFar
from eqgames.solvers.wrappers.chain import Chain

__all__ = ["Alternating", "Averaged", "BestSoFar", "Chain"]
