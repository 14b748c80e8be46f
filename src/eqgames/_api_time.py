from eqgames.solvers.continuous import Continuous
from eqgames.solvers.flow import ode_term
from eqgames.solvers.flow_comparison import FlowComparison, compare_with_flow
from eqgames.solvers.stability import Stability, local_stability
from eqgames.solvers.wrappers.alternating import Alternating
from eqgames.solvers.wrappers.averaged import Averaged
from eqgames.solvers.wrappers.best_so_far import BestSoFar
from eqgames.solvers.wrappers.chain import Chain

__all__ = [
    "Alternating",
    "Averaged",
    "BestSoFar",
    "Chain",
    "Continuous",
    "FlowComparison",
    "Stability",
    "compare_with_flow",
    "local_stability",
    "ode_term",
]
