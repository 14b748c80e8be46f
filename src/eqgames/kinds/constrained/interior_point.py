"""The default solver for constraints: restarts of an interior-point method."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from eqgames.core.names import tagged
from eqgames.core.result import Result
from eqgames.core.trees import select
from eqgames.core.types import Index, Key, Profile, Scalar, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.joint_spaces import product_of
from eqgames.interfaces.solver import AbstractSolver, Step
from eqgames.interfaces.spaces import Simplex
from eqgames.kinds.constrained.lagrangian import PricedGame, by_owner, unpriced
from eqgames.kinds.continuous import ConstrainedGame, bounds_of, differentiable_deviations, points
from eqgames.numerics.interior_point import Problem, interior_point
from eqgames.search.climber import Blocks

# Both budgets are empirical. The method is local, so no number of runs is a proof.
RUNS = 24
_RESTORATIONS = 4  # Searches for a feasible point, before saying that there is none.
_FARTHEST_START = 1e12  # So that a run that diverged does not send the next ones after it.
_DECADES = -1.5, 1.5  # By which a later run varies each constraint's barrier. Empirical.


class InteriorState(NamedTuple):
    """How good the profile is, and what the runs so far have shown."""

    error: Scalar
    is_solved: Bool[Array, ""]
    violation: Scalar
    """The least that was seen; 0 once a feasible point is known."""
    runs: Int[Array, ""]
    start: Array
    """Of the next run."""


@tagged("InteriorPoint")
class InteriorPoint(AbstractSolver):
    r"""Finds a variational equilibrium, by a primal-dual interior-point method.

    That is the generalised Nash equilibrium whose KKT conditions, of stationarity and
    complementarity, hold with the same Lagrange multipliers $\lambda$ for all (Rosen, 1965):

    $$w_i \nabla_i u_i(x) = \nabla_i g(x)^\top \lambda, \qquad 0 \le \lambda \perp -g(x) \ge 0$$

    A player's own constraints add terms to their condition alone, with multipliers of their own.

    One step is a whole run, to rounding, of up to 200 Newton iterations with a dense matrix. The
    first starts at the profile, feasible or not. If the measured gap refuses its answer, later
    ones start at random, and it stops after 24. While no feasible point is known, every other run
    is a feasibility restoration, and four of those in vain end the trial as `INFEASIBLE`.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        solution = eqg.solve(eqg.river_basin(), eqg.InteriorPoint(), key=jr.key(0), tol=1e-3)
        print(solution.multipliers)
        ```
    """

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> InteriorState:
        if not isinstance(game, PricedGame):
            raise ValueError("InteriorPoint needs a game with `constraints` or `equalities`.")
        start = unpriced(game).joint(profile[:-1])
        unknown = jnp.full((), jnp.inf, start.dtype)
        return InteriorState(unknown, jnp.array(False), unknown, jnp.int32(0), start)

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, game: PricedGame, profile: Profile, state: InteriorState, index: Index, key: Key
    ) -> Step:
        shared, dtype = unpriced(game), state.start.dtype
        space, problem = product_of(shared.game.spaces), kkt_problem(shared, dtype)
        restoring = (state.violation > 0) & (state.runs % 2 == 1)
        if problem.binds is not None:
            # Players with one constraint in common get equal multipliers, unless these differ.
            decades = jr.uniform(jr.fold_in(key, 1), problem.is_equality.shape, dtype, *_DECADES)
            problem = problem._replace(barriers=10 ** (decades * (state.runs > 0)))
        found = interior_point(problem, state.start, 2 * float(jnp.finfo(dtype).eps), restoring)
        x, multipliers = space.project(found.x), found.multipliers[: len(shared.is_equality)]
        violation, is_feasible = shared.violation(x)
        violation = jnp.where(is_feasible, 0, violation)

        is_solved = found.is_solved() & ~restoring & is_feasible
        error = jnp.where(restoring, jnp.inf, found.error)
        is_better = is_solved | (violation < state.violation) | is_feasible & (error < state.error)
        answer = (*points(shared.game, x), game.prices(multipliers)), error, is_solved
        profile, error, is_solved = select(is_better, answer, (profile, *state[:2]))

        # Starts are spread over the spaces, and half are as large as this answer.
        anywhere = space.from_unit_cube(jr.uniform(key, x.shape, dtype))
        origin, widths = space.project(jnp.zeros_like(x)), space.widths(jnp.zeros_like(x))
        scale = jnp.minimum(jnp.abs(x - origin).max(), _FARTHEST_START) / widths
        scale = jnp.where(jnp.isinf(problem.high - problem.low), scale, jnp.minimum(scale, 1))
        anywhere = jnp.where(state.runs % 4 >= 2, origin + scale * (anywhere - origin), anywhere)
        # A restoration is no more accurate than this, so it must not count as one in vain.
        is_near = shared.violation(x, float(jnp.finfo(dtype).eps) ** 0.6)[1]
        start = jnp.where(restoring & is_near, x, space.project(anywhere))
        least = jnp.where(is_near, 0, jnp.fmin(violation, state.violation))
        is_empty = (least > 0) & (state.runs >= 2 * _RESTORATIONS - 1)
        state = InteriorState(error, is_solved, least, state.runs + 1, start)
        return Step(profile, state, 1, jnp.where(is_empty, int(Result.INFEASIBLE), 0))

    def check_interval(self) -> int:
        return 1

    def should_stop(
        self, game: AbstractGame, profile: Profile, state: InteriorState
    ) -> Bool[Array, ""]:
        return state.runs >= RUNS

    def stats(self, game: AbstractGame, profile: Profile, state: InteriorState) -> dict[str, Array]:
        """`"residual"`: the relative KKT error. `"multipliers"`: NaN until that is tiny."""
        multipliers = jnp.where(state.is_solved, profile[-1].action, jnp.nan)
        return {"residual": state.error} | by_owner(unpriced(cast(PricedGame, game)), multipliers)


def kkt_problem(shared: ConstrainedGame, dtype: DTypeLike) -> Problem:
    """The KKT conditions of the variational equilibrium. A simplex's total is a last equality."""
    spaces, sizes = shared.game.spaces, product_of(shared.game.spaces).sizes
    owners = np.repeat(np.arange(len(sizes)), sizes)
    simplices = [i for i, space in enumerate(spaces) if isinstance(space, Simplex)]
    members = (np.array(simplices, int)[:, None] == owners[None]).astype(dtype)
    totals = np.array([spaces[i].total for i in simplices], dtype)

    def constraints(joint: Vector, own: Vector) -> Array:
        return jnp.concatenate([shared.constraint_values(joint, own), members @ own - totals])

    def weighted_payoff(own: Vector, joint: Vector) -> Scalar:
        weights = jnp.asarray(shared.weights, dtype)
        return weights @ differentiable_deviations(shared.game, joint, own)

    is_equality = np.append(shared.is_equality, np.ones(len(simplices), bool))
    low, high = (jnp.asarray(end, dtype) for end in bounds_of(spaces))
    gradient, blocks = jax.grad(weighted_payoff), Blocks(sizes).columns()
    binds = None if shared.binds.all() else np.concatenate([shared.binds[:, owners], members > 0])
    return Problem(
        lambda x: gradient(x, x), constraints, is_equality, low, high, blocks, 0.0, binds
    )
