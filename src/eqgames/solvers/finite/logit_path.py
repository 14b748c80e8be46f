"""Following logit equilibria from a prior to a Nash equilibrium."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqgames.core.result import no_failure
from eqgames.core.types import Index, Key, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.games.kinds import of_kind
from eqgames.solvers.base import AbstractSolver, Step
from eqgames.solvers.finite.continuation import Point, Tracker
from eqgames.solvers.finite.moves import Moves, Table
from eqgames.solvers.finite.paths import (
    PathState,
    extrapolated,
    follow,
    least_exploitable,
    moved_on,
    path_units,
    start_path,
)
from eqgames.solvers.finite.slopes import payoffs_near

_LEAST_LOGIT = -1000.0
_NEAR_THE_END = 100.0


class LogitPath(AbstractSolver):
    r"""Follows logit equilibria from the starting profile to a Nash equilibrium of a finite game.

    With the starting profile as the prior $q$, and each player's payoffs scaled to span [0, 1],

    $$x_{ia} \propto q_{ia} \exp \lambda u_i(a, x_{-i})$$

    defines a path from $q$ at $\lambda = 0$ to an equilibrium as $\lambda \to \infty$ (McKelvey
    and Palfrey, 1995; Turocy, 2005). In a tree the equation holds for whole plans of action, and
    is solved in sequence form.

    A step is one Newton iteration of a predictor and corrector, and costs the cube of the number
    of moves. The candidates are the points found and a Newton step on the Nash conditions from
    each, and the profile is the least exploitable one so far. Once rounding limits $\lambda$, the
    prior moves towards the point instead. Where the path bifurcates or circles, it restarts from
    a perturbed prior. If fines dwarf the other payoffs, it restarts with those scaled to [0, 1].

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        solution = eqg.solve(eqg.get_game("shapley"), eqg.LogitPath(), key=jr.key(0), tol=1e-5)
        ```
    """

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> PathState:
        return start_path(of_kind(game, AbstractFiniteGame, self), Moves(profile))

    def step(
        self, game: AbstractGame, profile: Profile, state: PathState, index: Index, key: Key
    ) -> Step:
        finite, moves = of_kind(game, AbstractFiniteGame, self), Moves(profile)
        if state.prior.size:
            with jax.default_matmul_precision("highest"):
                tracker = _follow(finite, moves, state)
                profile = moves.with_logits(_best(finite, moves, state, tracker))
            state = moved_on(state, tracker)
        return Step(profile, state, jnp.ones(()), no_failure())

    def stats(self, game: AbstractGame, profile: Profile, state: PathState) -> dict[str, Array]:
        """`"restarts"`: how often the path was lost."""
        return {"restarts": state.restarts}

    def check_interval(self) -> int:
        return 10


def _follow(game: AbstractFiniteGame, moves: Moves, state: PathState) -> Tracker:
    payoffs_of = payoffs_near(game, path_units(state), moves, _plan(moves, state.tracker.guess))
    return follow(moves, state, lambda x: payoffs_of(moves.plan(jnp.exp(x))), moves.advantages)


def _plan(moves: Moves, point: Point) -> Table:
    return moves.plan(jax.nn.softmax(moves.masked(moves.unpack(point[:-1]))))


def _best(game: AbstractFiniteGame, moves: Moves, state: PathState, tracker: Tracker) -> Table:
    """The least exploitable of the profile and what the latest iteration has found."""
    guess = state.tracker.guess
    old, polished = moves.logits(), moves.unpack(jnp.maximum(extrapolated(tracker), _LEAST_LOGIT))
    # Early points are far from any tolerance, and stored runs go on as they would have.
    on_path = jnp.where(guess[-1] > _NEAR_THE_END, _straight(moves, guess, tracker.anchor), old)
    gap = partial(moves.exploitability, game, state.units[0])
    return least_exploitable([old, polished, on_path], gap)


def _straight(moves: Moves, guess: Point, corrected: Point) -> Table:
    """Logits after a correction that is made along a straight line in the plans.

    Payoffs are linear in a plan, so this leaves a gap of about 1/λ. Made in the logits, the
    correction would leave its own square, however large λ grew.
    """
    plan, change = jax.jvp(lambda point: _plan(moves, point), (guess,), (corrected - guess,))
    played = plan + change > jnp.finfo(plan.dtype).eps ** 2
    return jnp.where(played, jnp.log(jnp.where(played, plan + change, 1)), _LEAST_LOGIT)
