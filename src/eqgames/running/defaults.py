"""The default solver of each built-in kind of game, now and in earlier releases."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.random as jr

from eqgames.core.checks import checked
from eqgames.core.trees import is_shaped
from eqgames.core.types import Key, Profile, Scalar
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.bayesian.game import BayesianGame
from eqgames.games.constrained import ConstrainedGame
from eqgames.games.extensive_form import ExtensiveFormGame
from eqgames.games.finite import (
    MOST_DENSE_MOVES,
    AbstractFiniteGame,
    count_moves,
    is_small,
    payoff_units,
)
from eqgames.games.kinds import default_for, register_kind
from eqgames.games.normal_form import NormalFormGame
from eqgames.games.sequential import Sequential, tree_nodes
from eqgames.games.validation import template_of
from eqgames.metrics.action_scales import has_jumps, is_differentiable
from eqgames.metrics.defaults import suits_cells
from eqgames.metrics.interim.estimator import InterimEstimator
from eqgames.metrics.screening import ScreeningEstimator
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.bayesian.averaging import DualAveraging
from eqgames.solvers.bayesian.trembling import TremblingAscent
from eqgames.solvers.cells.descent import CellDescent
from eqgames.solvers.constraints.interior_point import RUNS, InteriorPoint
from eqgames.solvers.finite.logit_path import LogitPath
from eqgames.solvers.finite.moves import Moves
from eqgames.solvers.finite.regret_matching import RegretMatching
from eqgames.solvers.finite.sequential import AgentLogitPath, BackwardInduction
from eqgames.solvers.finite.slopes import is_read_by_pairs
from eqgames.solvers.newton.newton import Newton, suits_plain_game
from eqgames.solvers.particles.extragradient import ParticleExtragradient
from eqgames.solvers.replies import BestReplies
from eqgames.solvers.wrappers.best_so_far import BestSoFar
from eqgames.solvers.wrappers.polished import Polished
from eqgames.strategies.continuous import Particles, Point
from eqgames.tracing.jumps import may_jump

_STEPS, _CELL_STEPS, _STAGES = 20_000, 30, 4
_MOST_TO_REPLY = 16  # Players, and coordinates of each.


class Plan(NamedTuple):
    """What `solve` uses in place of the arguments that were left out."""

    solver: AbstractSolver
    steps: Any = None
    check_every: Any = None
    tol: Any = None


def _decaying(method: str, rate: float, last_share: float) -> AbstractSolver:
    import optax  # It and the dynamics are slow to import, and most games need neither.

    from eqgames.dynamics.registry import get_dynamics
    from eqgames.solvers.discrete import Discrete

    schedule = optax.cosine_decay_schedule(rate, _STEPS, alpha=last_share)
    return Discrete(get_dynamics(method), optax.adam(schedule))


def _scaled_exploitability(game: Any, profile: Profile, key: Key) -> Scalar:
    moves = Moves(profile)
    return moves.exploitability(game.unwrapped(), payoff_units(game.unwrapped())[0], moves.logits())


def _general_plan(game: AbstractGame) -> Plan:
    return Plan(_decaying("BRE", 1e-2, 1e-3), _STEPS, check_every=1_000)


def _finite_plan(game: AbstractFiniteGame) -> Plan:
    if not is_small(game) and is_read_by_pairs(game) and count_moves(game) <= MOST_DENSE_MOVES:
        return Plan(LogitPath(), _STEPS)
    return _first_finite_plan(game)


def _first_finite_plan(game: AbstractFiniteGame) -> Plan:
    if is_small(game):
        return Plan(LogitPath(), 2_000 + 100 * count_moves(game))
    return Plan(BestSoFar(RegretMatching(), metric=_scaled_exploitability, every=100), _STEPS)


def _sequential_plan(game: Sequential) -> Plan:
    if len((nodes := tree_nodes(game.game)).decisions) == nodes.shape[0]:
        return Plan(BackwardInduction(), nodes.depth + 1)
    return Plan(AgentLogitPath(), 2_000 + 100 * count_moves(game))


def _particle_plan(game: AbstractActionGame) -> Plan:
    if all(isinstance(s, Point | Particles) for s in template_of(game)):
        return Plan(ParticleExtragradient(), _STEPS)
    return Plan(_decaying("BRE", 3e-3, 1e-2), _STEPS, check_every=2_000)


def _plan_over_spaces(game: AbstractActionGame) -> Plan:
    plan, profile = _particle_plan(game), template_of(game)
    if not isinstance(plan.solver, ParticleExtragradient):
        return plan
    newton = [Newton(atoms=1)] if _suits_newton(game) else []
    replies = [BestReplies()] if _suits_replies(game) and has_jumps(game, or_kinks=True) else []
    if suits_cells(game):
        screening = ScreeningEstimator()
        return Plan(Polished(CellDescent(), newton + replies, estimator=screening), _CELL_STEPS)
    if newton and any(isinstance(strategy, Particles) for strategy in profile):
        newton.append(Newton())
    polishers = newton + replies
    return plan._replace(solver=Polished(plan.solver, polishers)) if polishers else plan


def _plan_for_any_game(game: AbstractGame) -> Plan:
    plan, profile = _general_plan(game), template_of(game)
    if not (all(map(is_shaped, profile)) and suits_plain_game(game)):
        return plan
    polishers: list[AbstractSolver] = [Newton()]
    if _suits_replies(game) and may_jump(lambda x: game.utilities(x, jr.key(0)), profile, True):
        polishers.append(BestReplies())
    return plan._replace(solver=Polished(plan.solver, polishers, every=plan.check_every))


def _bayesian_plan(game: BayesianGame) -> Plan:
    if game.strategy != "table":
        return Plan(_decaying("SG", 3e-3, 1e-2), _STEPS, check_every=_STEPS)
    screening = InterimEstimator(draws=2**18)
    # Trembles blur a cliff, such as a reserve price. There the mean actions alone do better.
    polishers = [TremblingAscent(), TremblingAscent(0)]
    solver = Polished(DualAveraging(), polishers, every=_STAGES, estimator=screening)
    return Plan(solver, _STAGES, check_every=1)


def _suits_newton(game: AbstractActionGame) -> bool:
    return not game.is_random() and is_differentiable(game, order=2)


def _first_try_if_finite(game: AbstractFiniteGame) -> LogitPath | None:
    return LogitPath() if type(game) in (NormalFormGame, ExtensiveFormGame) else None


def _first_try_over_spaces(game: AbstractActionGame) -> Newton | None:
    listed = all(isinstance(strategy, Point | Particles) for strategy in template_of(game))
    # Where all are fined, a start is an equilibrium of no use. The default solver looks further.
    is_rough = _suits_replies(game) and has_jumps(game)
    return Newton() if listed and not is_rough and _suits_newton(game) else None


def _first_try_in_any_game(game: AbstractGame) -> Newton | None:
    solver = _plan_for_any_game(game).solver
    return Newton() if isinstance(solver, Polished) and len(solver.polishers) == 1 else None


def _suits_replies(game: AbstractGame) -> bool:
    if isinstance(game, AbstractActionGame):
        sizes, is_random = [space.size for space in game.spaces], game.is_random()
    else:
        sizes, is_random = [x.size for x in template_of(game)], False
    return not is_random and len(sizes) <= _MOST_TO_REPLY and max(sizes) <= _MOST_TO_REPLY


def _register(kind: type, plan: Any, first_try: Any = None) -> None:
    parts = ("solver", "steps", "check_every")
    entries = {part: lambda game, part=part: getattr(plan(game), part) for part in parts}
    register_kind(kind, first_try=first_try, **entries)


_register(AbstractGame, _plan_for_any_game, _first_try_in_any_game)
_register(AbstractFiniteGame, _finite_plan, _first_try_if_finite)
_register(BayesianGame, _bayesian_plan)
_register(Sequential, _sequential_plan)
register_kind(ConstrainedGame, solver=InteriorPoint(), steps=RUNS, first_try=InteriorPoint())
_register(AbstractActionGame, _plan_over_spaces, _first_try_over_spaces)


def default_plans(game: AbstractGame) -> Iterator[Plan]:
    """Today's plan, and then the first release's, with which its stored runs go on."""
    today = Plan(*(default_for(game, argument) for argument in Plan._fields))
    yield today
    if isinstance(game, AbstractFiniteGame):
        yield _first_finite_plan(game)._replace(tol=today.tol)
    elif isinstance(game, AbstractActionGame):
        yield _particle_plan(game)._replace(tol=today.tol)
    else:
        yield _general_plan(game)._replace(tol=today.tol)


@checked
def default_solver(game: AbstractGame) -> AbstractSolver:
    """The solver that `solve(game, key=key)` runs, to wrap or to chain with others.

    On a smooth game `solve` first tries `Newton` alone, unless it is given `steps`.

    Once you pass a solver to `solve`, the steps and the tolerance are yours to choose too.

    Args:
        game: The game.

    Returns:
        A composition of public solvers.

    Example:
        ```python
        import eqgames as eqg

        assert isinstance(eqg.default_solver(eqg.get_game("kuhn3")), eqg.LogitPath)
        ```
    """
    return default_for(game, "solver")
