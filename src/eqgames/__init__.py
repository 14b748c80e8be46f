"""Nash equilibria of continuous games, in JAX.

The names exported here and from `eqgames.plots` are the public interface. The modules that they
come from are not.
"""

from eqgames._api_continuous import *
from eqgames._api_dynamics import *
from eqgames._api_finite import *
from eqgames._api_formats import *
from eqgames._api_gans import *
from eqgames._api_runs import *
from eqgames._api_time import *
from eqgames._api_compare import *
from eqgames.catalog.finite import kuhn_poker, matching_pennies, rock_paper_scissors, shapley
from eqgames.catalog.registry import get_game
from eqgames.catalog.saddle import saddle
from eqgames.core.result import Result
from eqgames.dynamics.base import AbstractDynamics, Variables, velocity
from eqgames.dynamics.exploitability_descent import ExploitabilityDescent
from eqgames.dynamics.registry import get_dynamics
from eqgames.dynamics.simultaneous import SimultaneousGradient
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import nikaido_isoda
from eqgames.games.extensive_form import ExtensiveFormGame
from eqgames.games.function import Game
from eqgames.games.normal_form import NormalFormGame
from eqgames.games.polymatrix import PolymatrixGame
from eqgames.games.sequence_form import ImperfectRecallError
from eqgames.games.tree import Chance, Decision, Terminal
from eqgames.metrics.gap import Gap
from eqgames.metrics.regrets import exploitability, measure_gap, regrets
from eqgames.responders.base import AbstractResponder
from eqgames.responders.ensemble import EnsembleResponder
from eqgames.responders.exact import ExactResponder
from eqgames.responders.function import FunctionResponder
from eqgames.solvers.base import AbstractSolver, Step
from eqgames.solvers.discrete import Discrete
from eqgames.solvers.solution import History, Solution
from eqgames.solvers.solve import solve
from eqgames.strategies.base import AbstractStrategy
from eqgames.strategies.finite import Behavioral, Mixed
