"""Nash equilibria of continuous games, in JAX.

The names exported here and from `eqgames.plots` are the public interface. The modules that they
come from are not.
"""

from inspect import ismodule as _ismodule

from eqgames.analysis.flow_comparison import (
    FlowComparison as FlowComparison,
    compare_with_flow as compare_with_flow,
)
from eqgames.analysis.stability import Stability as Stability, local_stability as local_stability
from eqgames.catalog.continuous import (
    blotto as blotto,
    cournot as cournot,
    glicksberg_gross as glicksberg_gross,
    glicksberg_gross_cdf as glicksberg_gross_cdf,
    security as security,
    tullock as tullock,
)
from eqgames.catalog.finite import (
    kuhn_poker as kuhn_poker,
    matching_pennies as matching_pennies,
    rock_paper_scissors as rock_paper_scissors,
    shapley as shapley,
)
from eqgames.catalog.gans import (
    cube_gan as cube_gan,
    grid_gan as grid_gan,
    mnist_gan as mnist_gan,
    ring_gan as ring_gan,
    spiral_gan as spiral_gan,
)
from eqgames.catalog.jumps import (
    all_pay as all_pay,
    bertrand as bertrand,
    hotelling as hotelling,
    sales as sales,
    sion_wolfe as sion_wolfe,
)
from eqgames.catalog.mnist import load_mnist as load_mnist
from eqgames.catalog.registry import get_game as get_game
from eqgames.catalog.saddle import saddle as saddle
from eqgames.comparison.compare import compare as compare
from eqgames.comparison.performance import Performance as Performance
from eqgames.comparison.report import Comparison as Comparison
from eqgames.core.result import Result as Result
from eqgames.core.version import VERSION as _VERSION
from eqgames.dynamics.adjusted import (
    ConsensusOptimization as ConsensusOptimization,
    SymplecticGradientAdjustment as SymplecticGradientAdjustment,
)
from eqgames.dynamics.base import (
    AbstractDynamics as AbstractDynamics,
    Variables as Variables,
    velocity as velocity,
)
from eqgames.dynamics.competitive import (
    PolymatrixCompetitiveGradient as PolymatrixCompetitiveGradient,
)
from eqgames.dynamics.derivatives import Derivatives as Derivatives
from eqgames.dynamics.descent_ascent import ExtragradientDescentAscent as ExtragradientDescentAscent
from eqgames.dynamics.exploitability_descent import ExploitabilityDescent as ExploitabilityDescent
from eqgames.dynamics.gradient import AbstractGradientDynamics as AbstractGradientDynamics
from eqgames.dynamics.lookahead import (
    Extragradient as Extragradient,
    Lookahead as Lookahead,
    OpponentLearningAwareness as OpponentLearningAwareness,
    SymmetricLookahead as SymmetricLookahead,
)
from eqgames.dynamics.optimistic import OptimisticGradient as OptimisticGradient
from eqgames.dynamics.registry import get_dynamics as get_dynamics
from eqgames.dynamics.simultaneous import SimultaneousGradient as SimultaneousGradient
from eqgames.dynamics.surgery import (
    LocalSymplecticSurgery as LocalSymplecticSurgery,
    TwoTimescaleSymplecticSurgery as TwoTimescaleSymplecticSurgery,
)
from eqgames.dynamics.weighted_sum import WeightedSum as WeightedSum
from eqgames.formats.errors import GameFileError as GameFileError
from eqgames.formats.files import load_game as load_game, save_game as save_game
from eqgames.formats.openspiel import (
    from_openspiel as from_openspiel,
    to_openspiel_policy as to_openspiel_policy,
)
from eqgames.games.actions import AbstractActionGame as AbstractActionGame
from eqgames.games.base import AbstractGame as AbstractGame
from eqgames.games.calculus import nikaido_isoda as nikaido_isoda
from eqgames.games.continuous import ContinuousGame as ContinuousGame
from eqgames.games.extensive_form import ExtensiveFormGame as ExtensiveFormGame
from eqgames.games.finite import AbstractFiniteGame as AbstractFiniteGame
from eqgames.games.function import Game as Game
from eqgames.games.gan import GANGame as GANGame
from eqgames.games.kinds import register_kind as register_kind
from eqgames.games.normal_form import NormalFormGame as NormalFormGame
from eqgames.games.polymatrix import PolymatrixGame as PolymatrixGame
from eqgames.games.sequence_form import ImperfectRecallError as ImperfectRecallError
from eqgames.games.simulator import simulator as simulator
from eqgames.games.smoothed import Smoothed as Smoothed
from eqgames.games.tree import Chance as Chance, Decision as Decision, Terminal as Terminal
from eqgames.metrics.ascent import AscentEstimator as AscentEstimator
from eqgames.metrics.base import (
    AbstractEstimator as AbstractEstimator,
    ExactEstimator as ExactEstimator,
)
from eqgames.metrics.gap import Gap as Gap
from eqgames.metrics.proofs.certificate import Certificate as Certificate
from eqgames.metrics.proofs.certify import certify as certify
from eqgames.metrics.regrets import (
    exploitability as exploitability,
    measure_gap as measure_gap,
    regrets as regrets,
)
from eqgames.metrics.screening import ScreeningEstimator as ScreeningEstimator
from eqgames.metrics.search import SearchEstimator as SearchEstimator
from eqgames.metrics.tolerance import Tolerance as Tolerance
from eqgames.metrics.wasserstein import wasserstein_distance as wasserstein_distance
from eqgames.responders.ascent import AscentResponder as AscentResponder
from eqgames.responders.base import AbstractResponder as AbstractResponder
from eqgames.responders.ensemble import EnsembleResponder as EnsembleResponder
from eqgames.responders.exact import ExactResponder as ExactResponder
from eqgames.responders.function import FunctionResponder as FunctionResponder
from eqgames.responders.gradient import GradientResponder as GradientResponder
from eqgames.running.chunks import SolveInterrupted as SolveInterrupted
from eqgames.running.defaults import default_solver as default_solver
from eqgames.running.solve import solve as solve
from eqgames.solvers.base import (
    AbstractSolver as AbstractSolver,
    KeptAfterFailure as KeptAfterFailure,
    Step as Step,
)
from eqgames.solvers.cells.descent import CellDescent as CellDescent
from eqgames.solvers.continuous import Continuous as Continuous
from eqgames.solvers.discrete import Discrete as Discrete
from eqgames.solvers.finite.logit_path import LogitPath as LogitPath
from eqgames.solvers.finite.regret_matching import RegretMatching as RegretMatching
from eqgames.solvers.flow import ode_term as ode_term
from eqgames.solvers.newton.newton import Newton as Newton
from eqgames.solvers.particles.extragradient import ParticleExtragradient as ParticleExtragradient
from eqgames.solvers.replies import BestReplies as BestReplies
from eqgames.solvers.wrappers.alternating import Alternating as Alternating
from eqgames.solvers.wrappers.averaged import Averaged as Averaged
from eqgames.solvers.wrappers.best_so_far import BestSoFar as BestSoFar
from eqgames.solvers.wrappers.chain import Chain as Chain
from eqgames.solvers.wrappers.polished import Polished as Polished
from eqgames.storage.archive import SolutionFileError as SolutionFileError
from eqgames.storage.files import load_solution as load_solution, save_solution as save_solution
from eqgames.storage.solution import History as History, Solution as Solution
from eqgames.strategies.base import AbstractStrategy as AbstractStrategy
from eqgames.strategies.cells import Cells as Cells
from eqgames.strategies.continuous import (
    AbstractContinuousStrategy as AbstractContinuousStrategy,
    ImplicitDensity as ImplicitDensity,
    Particles as Particles,
    Point as Point,
)
from eqgames.strategies.families import (
    DensityFamily as DensityFamily,
    ParticleFamily as ParticleFamily,
)
from eqgames.strategies.finite import (
    AbstractFiniteStrategy as AbstractFiniteStrategy,
    Behavioral as Behavioral,
    Mixed as Mixed,
)
from eqgames.strategies.spaces import AbstractSpace as AbstractSpace, Box as Box, Simplex as Simplex

__version__ = _VERSION
__all__ = [name for name, item in globals().items() if name[0] != "_" and not _ismodule(item)]  # pyright: ignore[reportUnsupportedDunderAll]
