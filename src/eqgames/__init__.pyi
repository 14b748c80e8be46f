# The exports. `register_kind` comes by way of the built-in kinds, so that it overrides them.
from .analysis.flow_comparison import (
    FlowComparison as FlowComparison,
    compare_with_flow as compare_with_flow,
)
from .analysis.stability import Stability as Stability, local_stability as local_stability
from .catalog.continuous import (
    blotto as blotto,
    cournot as cournot,
    glicksberg_gross as glicksberg_gross,
    glicksberg_gross_cdf as glicksberg_gross_cdf,
    security as security,
    tullock as tullock,
)
from .catalog.finite import (
    kuhn_poker as kuhn_poker,
    matching_pennies as matching_pennies,
    rock_paper_scissors as rock_paper_scissors,
    shapley as shapley,
)
from .catalog.gans import (
    cube_gan as cube_gan,
    grid_gan as grid_gan,
    mnist_gan as mnist_gan,
    ring_gan as ring_gan,
    spiral_gan as spiral_gan,
)
from .catalog.jumps import (
    all_pay as all_pay,
    bertrand as bertrand,
    hotelling as hotelling,
    sales as sales,
    sion_wolfe as sion_wolfe,
)
from .catalog.mnist import load_mnist as load_mnist
from .catalog.registry import get_game as get_game
from .catalog.saddle import saddle as saddle
from .comparison.compare import compare as compare
from .comparison.performance import Performance as Performance
from .comparison.report import Comparison as Comparison
from .core.result import Result as Result
from .dynamics.adjusted import (
    ConsensusOptimization as ConsensusOptimization,
    SymplecticGradientAdjustment as SymplecticGradientAdjustment,
)
from .dynamics.base import (
    AbstractDynamics as AbstractDynamics,
    Variables as Variables,
    velocity as velocity,
)
from .dynamics.competitive import (
    PolymatrixCompetitiveGradient as PolymatrixCompetitiveGradient,
)
from .dynamics.derivatives import Derivatives as Derivatives
from .dynamics.descent_ascent import ExtragradientDescentAscent as ExtragradientDescentAscent
from .dynamics.exploitability_descent import ExploitabilityDescent as ExploitabilityDescent
from .dynamics.gradient import AbstractGradientDynamics as AbstractGradientDynamics
from .dynamics.lookahead import (
    Extragradient as Extragradient,
    Lookahead as Lookahead,
    OpponentLearningAwareness as OpponentLearningAwareness,
    SymmetricLookahead as SymmetricLookahead,
)
from .dynamics.optimistic import OptimisticGradient as OptimisticGradient
from .dynamics.registry import get_dynamics as get_dynamics
from .dynamics.simultaneous import SimultaneousGradient as SimultaneousGradient
from .dynamics.surgery import (
    LocalSymplecticSurgery as LocalSymplecticSurgery,
    TwoTimescaleSymplecticSurgery as TwoTimescaleSymplecticSurgery,
)
from .dynamics.weighted_sum import WeightedSum as WeightedSum
from .formats.errors import GameFileError as GameFileError
from .formats.files import load_game as load_game, save_game as save_game
from .formats.openspiel import (
    from_openspiel as from_openspiel,
    to_openspiel_policy as to_openspiel_policy,
)
from .games.actions import AbstractActionGame as AbstractActionGame
from .games.base import AbstractGame as AbstractGame
from .games.calculus import nikaido_isoda as nikaido_isoda
from .games.continuous import ContinuousGame as ContinuousGame
from .games.extensive_form import ExtensiveFormGame as ExtensiveFormGame
from .games.finite import AbstractFiniteGame as AbstractFiniteGame
from .games.function import Game as Game
from .games.gan import GANGame as GANGame
from .games.normal_form import NormalFormGame as NormalFormGame
from .games.polymatrix import PolymatrixGame as PolymatrixGame
from .games.sequence_form import ImperfectRecallError as ImperfectRecallError
from .games.sequential import Sequential as Sequential
from .games.simulator import simulator as simulator
from .games.smoothed import Smoothed as Smoothed
from .games.tree import Chance as Chance, Decision as Decision, Terminal as Terminal
from .metrics.ascent import AscentEstimator as AscentEstimator
from .metrics.base import (
    AbstractEstimator as AbstractEstimator,
    ExactEstimator as ExactEstimator,
)
from .metrics.gap import Gap as Gap
from .metrics.proofs.certificate import Certificate as Certificate
from .metrics.proofs.certify import certify as certify
from .metrics.regrets import (
    exploitability as exploitability,
    measure_gap as measure_gap,
    regrets as regrets,
)
from .metrics.screening import ScreeningEstimator as ScreeningEstimator
from .metrics.search import SearchEstimator as SearchEstimator
from .metrics.tolerance import Tolerance as Tolerance
from .metrics.wasserstein import wasserstein_distance as wasserstein_distance
from .responders.ascent import AscentResponder as AscentResponder
from .responders.base import AbstractResponder as AbstractResponder
from .responders.ensemble import EnsembleResponder as EnsembleResponder
from .responders.exact import ExactResponder as ExactResponder
from .responders.function import FunctionResponder as FunctionResponder
from .responders.gradient import GradientResponder as GradientResponder
from .running.cache import use_cache as use_cache
from .running.chunks import SolveInterrupted as SolveInterrupted
from .running.defaults import default_solver as default_solver, register_kind as register_kind
from .running.solve import solve as solve
from .solvers.base import (
    AbstractSolver as AbstractSolver,
    KeptAfterFailure as KeptAfterFailure,
    Step as Step,
)
from .solvers.cells.descent import CellDescent as CellDescent
from .solvers.continuous import Continuous as Continuous
from .solvers.discrete import Discrete as Discrete
from .solvers.finite.logit_path import LogitPath as LogitPath
from .solvers.finite.regret_matching import RegretMatching as RegretMatching
from .solvers.finite.sequential import (
    AgentLogitPath as AgentLogitPath,
    BackwardInduction as BackwardInduction,
)
from .solvers.flow import ode_term as ode_term
from .solvers.newton.newton import Newton as Newton
from .solvers.particles.extragradient import ParticleExtragradient as ParticleExtragradient
from .solvers.replies import BestReplies as BestReplies
from .solvers.wrappers.alternating import Alternating as Alternating
from .solvers.wrappers.averaged import Averaged as Averaged
from .solvers.wrappers.best_so_far import BestSoFar as BestSoFar
from .solvers.wrappers.chain import Chain as Chain
from .solvers.wrappers.polished import Polished as Polished
from .storage.archive import SolutionFileError as SolutionFileError
from .storage.files import load_solution as load_solution, save_solution as save_solution
from .storage.solution import History as History, Solution as Solution
from .strategies.base import AbstractStrategy as AbstractStrategy
from .strategies.cells import Cells as Cells
from .strategies.continuous import (
    AbstractContinuousStrategy as AbstractContinuousStrategy,
    ImplicitDensity as ImplicitDensity,
    Particles as Particles,
    Point as Point,
)
from .strategies.families import (
    DensityFamily as DensityFamily,
    ParticleFamily as ParticleFamily,
)
from .strategies.finite import (
    AbstractFiniteStrategy as AbstractFiniteStrategy,
    Behavioral as Behavioral,
    Mixed as Mixed,
)
from .strategies.spaces import AbstractSpace as AbstractSpace, Box as Box, Simplex as Simplex

__version__: str
from .catalog.auctions import (
    Auction as Auction,
    affiliated_auction as affiliated_auction,
    all_pay_auction as all_pay_auction,
    first_price as first_price,
    local_local_global as local_local_global,
    second_price as second_price,
)
from .catalog.river_basin import river_basin as river_basin
from .games.bayesian.game import BayesianGame as BayesianGame
from .games.priced import PricedGame as PricedGame
from .metrics.feasible import FeasibleEstimator as FeasibleEstimator
from .metrics.interim.estimator import (
    InterimEstimator as InterimEstimator,
    InterimRegrets as InterimRegrets,
)
from .responders.adaptive import AdaptiveEnsembleResponder as AdaptiveEnsembleResponder
from .responders.queries import QueryResponder as QueryResponder
from .responders.samples import SampleResponder as SampleResponder
from .solvers.bayesian.averaging import DualAveraging as DualAveraging
from .solvers.bayesian.trembling import TremblingAscent as TremblingAscent
from .solvers.constraints.interior_point import InteriorPoint as InteriorPoint
from .solvers.constraints.priced import Priced as Priced
from .strategies.policies import (
    AbstractPolicy as AbstractPolicy,
    NetworkPolicy as NetworkPolicy,
    TablePolicy as TablePolicy,
)
