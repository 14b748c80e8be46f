"""The default solver of each built-in kind of game, now and in earlier releases."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.random as jr
import optax

from eqgames.core.checks import checked
from eqgames.core.types import Key, Profile, Scalar
from eqgames.dynamics.registry import get_dynamics
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.finite import MOST_DENSE_MOVES, AbstractFiniteGame, count_moves, is_small
from eqgames.games.kinds import default_for, register_kind
from eqgames.metrics.defaults import action_tolerance, finite_tolerance, general_tolerance
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.discrete import Discrete
from eqgames.solvers.finite.logit_path import LogitPath
from eqgames.solvers.finite.moves import Moves
from eqgames.solvers.finite.regret_matching import RegretMatching
from eqgames.solvers.finite.slopes import is_read_by_pairs
from eqgames.solvers.particles.extragradient import ParticleExtragradient
from eqgames.solvers.wrappers.best_so_far import BestSoFar
from eqgames.strategies.continuous import Particles, Point

_STEPS = 20_000


class Plan(NamedTuple):
    """What `solve` uses in place of the arguments that were left out."""

    solver: AbstractSolver
    steps: Any = None
    check_every: Any = None
    tol: Any = None


def _decaying_bre(rate: float, last_share: float) -> Discrete:
    schedule = optax.cosine_decay_schedule(rate, _STEPS, alpha=last_share)
    return Discrete(get_dynamics("BRE"), optax.adam(schedule))


def _scaled_exploitability(game: Any, profile: Profile, key: Key) -> Scalar:
    moves = Moves(profile)
    return moves.exploitability(game.unwrapped(), moves.logits())


def _general_plan(game: AbstractGame) -> Plan:
    return Plan(_decaying_bre(1e-2, 1e-3), _STEPS, check_every=1_000)


def _finite_plan(game: AbstractFiniteGame) -> Plan:
    if not is_small(game) and is_read_by_pairs(game) and count_moves(game) <= MOST_DENSE_MOVES:
        return Plan(LogitPath(), _STEPS)
    return _first_finite_plan(game)


def _first_finite_plan(game: AbstractFiniteGame) -> Plan:
    if is_small(game):
        return Plan(LogitPath(), 2_000 + 100 * count_moves(game))
    return Plan(BestSoFar(RegretMatching(), metric=_scaled_exploitability, every=100), _STEPS)


def _particle_plan(game: AbstractActionGame) -> Plan:
    if all(isinstance(s, Point | Particles) for s in eqx.filter_eval_shape(game.init, jr.key(0))):
        return Plan(ParticleExtragradient(), _STEPS)
    return Plan(_decaying_bre(3e-3, 1e-2), _STEPS, check_every=2_000)


def _register(kind: type, plan: Any) -> None:
    parts = ("solver", "steps", "check_every")
    register_kind(kind, **{p: lambda game, p=p: getattr(plan(game), p) for p in parts})


_register(AbstractGame, _general_plan)
_register(AbstractFiniteGame, _finite_plan)
_register(AbstractActionGame, _particle_plan)


def default_plans(game: AbstractGame) -> Iterator[Plan]:
    """Today's plan, and then the first release's, with which its stored runs go on."""
    yield Plan(*(default_for(game, argument) for argument in Plan._fields))
    if isinstance(game, AbstractFiniteGame):
        yield _first_finite_plan(game)._replace(tol=finite_tolerance(game))
    elif isinstance(game, AbstractActionGame):
        yield _particle_plan(game)._replace(tol=action_tolerance(game))
    else:
        yield _general_plan(game)._replace(tol=general_tolerance(game))


@checked
def default_solver(game: AbstractGame) -> AbstractSolver:
    """The solver that `solve(game, key=key)` runs, to wrap or to chain with others.

    Once you pass a solver to `solve`, the steps and the tolerance are yours to choose too.

    Example:
        ```python
        import eqgames as eqg

        assert isinstance(eqg.default_solver(eqg.get_game("kuhn3")), eqg.LogitPath)
        ```
    """
    return default_for(game, "solver")
