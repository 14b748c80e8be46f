"""Estimating regrets where each player's deviations must keep the constraints that bind them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import checked, count
from eqgames.core.trees import map_in_batches, select, stop_gradient
from eqgames.core.types import Count, Key, PerPlayer, Profile, Scalar, Tree, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import AbstractEstimator, Gap
from eqgames.interfaces.joint_spaces import product_of
from eqgames.kinds import continuous
from eqgames.kinds.constrained.interior_point import kkt_problem
from eqgames.kinds.continuous import (
    ConstrainedGame,
    constrained,
    differentiable_deviations,
    has_poles,
    leeway,
    offers,
    payoffs_at,
    reads_own_action,
    sees_own_effect,
)
from eqgames.numerics.interior_point import Problem, interior_point, violations_of
from eqgames.search.climber import Blocks
from eqgames.search.pipeline import explore
from eqgames.search.stakes import gains_of, rounding_of
from eqgames.search.terrain import terrain_of

# These values are empirical.
_LARGEST_MULTIPLIER = 10  # In payoffs for each unit of relative violation.
_KKT_ERROR = 1e-13  # Where a run may stop: far below the default tolerance on the regret.
_CLEAR_GAIN = 0.01  # Of the payoff: such a gain needs no trust in the search.
_ROUNDINGS, _SQUEEZED = 6, 4e3  # Of a constraint; and the stakes that let a tolerance allow them.
_MOST_AT_ONCE = 2**16  # Entries in the directions of the players' Jacobians, to bound memory.


class _Response:
    """One player's best response within the constraints, with the others' actions fixed.

    Actions and constraints are padded to the most that any player has, so `player` may be traced.
    """

    def __init__(self, game: ConstrainedGame, joint: Vector, scales: Array, player: Array) -> None:
        self._game, self._joint, self._player = game.game, joint, player
        self._whole = whole = kkt_problem(game, joint.dtype)
        self._blocks = Blocks(product_of(game.game.spaces).sizes)
        self.low, self.high = self.own(whole.low), self.own(whole.high)

        rows, self._is_equality = _rows_of_each(whole, self._blocks)
        self._rows, eps = jnp.asarray(rows)[player], jnp.finfo(joint.dtype).eps
        if totals := len(whole.is_equality) - len(scales):
            scales = jnp.append(scales, jnp.full(totals, jnp.abs(joint).sum()))
        scales, values = self._binding(scales), self._binding(whole.constraints(joint, joint))
        self._leeway = leeway(joint.dtype) * scales
        # What the profile breaks by rounding alone, a deviation may break too.
        room = jnp.minimum(jnp.maximum(values, 0) + 2 * eps * scales, self._leeway)
        room += self._rows == len(whole.is_equality)  # Padding holds strictly.
        self._allowed = jnp.where(self._is_equality, (abs(values) <= self._leeway) * values, room)

    def _binding(self, rows: Array) -> Array:
        return rows if self._whole.binds is None else jnp.pad(rows, (0, 1))[self._rows]

    def own(self, vector: Vector) -> Array:
        """The player's part of a joint action."""
        return jnp.pad(vector, (0, 1))[self._blocks.columns()][self._player]

    def placed(self, own: Array, joint: Vector) -> Vector:
        """`joint`, with the player's part replaced."""
        sizes = self._blocks.sizes
        owners = np.repeat(np.arange(len(sizes)), sizes)
        places = np.arange(len(joint)) - self._blocks.starts[owners]
        spread = own[places] if np.ptp(sizes) else jnp.tile(own, len(sizes))
        return jnp.where(owners == self._player, spread, joint)

    def _payoff(self, own: Array) -> Scalar:
        joint = self.placed(own, self._joint)
        if has_poles(self._game, if_apart=True):
            return differentiable_deviations(self._game, self._joint, joint)[self._player]
        payoffs = payoffs_at(self._game, joint, None)
        return jnp.where(np.arange(len(payoffs)) == self._player, payoffs, 0).sum()

    def _constraints(self, own: Array) -> Array:
        values = self._whole.constraints(self._joint, self.placed(own, self._joint))
        return self._binding(values) - self._allowed

    def _violations(self, own: Array) -> Array:
        return violations_of(self._constraints(own), self._is_equality)

    def score(self, own: Array) -> Scalar:
        """The payoff, or minus infinity if the action is infeasible."""
        return jnp.where((self._violations(own) == 0).all(), self._payoff(own), -jnp.inf)

    def climb(self, start: Array) -> tuple[Array, Scalar, Scalar, Array]:
        """A local maximum, its score, the penalty on its violation, and whether the run settled."""
        block, is_equality = np.arange(len(start))[None], self._is_equality
        gradient = jax.grad(self._payoff)
        problem = Problem(
            gradient,
            lambda _, own: self._constraints(own),
            is_equality,
            self.low,
            self.high,
            block,
            jnp.abs(self._joint).max(),
        )
        end = interior_point(problem, start, max(_KKT_ERROR, 2 * float(jnp.finfo(start.dtype).eps)))
        violations = self._violations(end.x)
        shares = jnp.where(violations > 0, violations / self._leeway, 0) * leeway(start.dtype)
        # The penalty |λ|·violation is what the violation gains, to first order. Where the others
        # leave a player no room, λ grows without limit and would hide a real gain.
        penalty = jnp.abs(end.multipliers) @ violations
        size = jnp.abs(self._payoff(end.x)) + jnp.abs(gradient(end.x) * end.x).sum()
        penalty = jnp.minimum(penalty, _LARGEST_MULTIPLIER * size * shares.max())
        score = self._payoff(end.x) - penalty
        is_usable = ((violations <= self._leeway).all() | end.is_solved()) & jnp.isfinite(score)
        return end.x, jnp.where(is_usable, score, -jnp.inf), penalty, is_usable & end.is_solved()


def _rows_of_each(whole: Problem, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Each player's rows, padded with one past the last; and which columns are equalities."""
    end = len(whole.is_equality)
    binds = np.ones((end, blocks.sizes.sum()), bool) if whole.binds is None else whole.binds
    kinds = [binds[:, blocks.starts].T & kind for kind in (~whole.is_equality, whole.is_equality)]
    counts = [kind.sum(axis=1).max() for kind in kinds]
    rows = (np.sort(np.where(kind, np.arange(end), end), axis=1) for kind in kinds)
    cut = [x[:, :n] for x, n in zip(rows, counts, strict=True)]
    return np.hstack(cut), np.repeat([False, True], counts)


class FeasibleEstimator(AbstractEstimator):
    """Searches each player's feasible deviations, given the others' actions.

    These regrets are 0 at any generalised Nash equilibrium, variational or not.

    It screens actions at every distance, and changes one coordinate at a time. Where actions are
    vectors or there are equalities, an interior-point method then runs from the best that it found,
    from the player's own action, and from others. Where a payoff is concave over a convex set, that
    finds the regret to rounding. In general the regrets are estimates of a lower bound.

    Args:
        candidates: The actions spread over each space.
        starts: The further runs, where an action has several coordinates or there are equalities.

    Raises:
        ValueError: If `candidates` is below 1, or `starts` is negative.

    Example:
        ```python
        import eqgames as eqg

        game, estimator = eqg.river_basin(), eqg.FeasibleEstimator(candidates=63)
        print(eqg.measure_gap(game, game.profile([10, 10, 2]), estimator=estimator))
        ```
    """

    candidates: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    @checked
    def __init__(self, *, candidates: Count = 255, starts: Count = 6) -> None:
        self.candidates = count("candidates", candidates)
        self.starts = count("starts", starts, minimum=0)

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        if (shared := constrained(game)) is None:
            raise ValueError("FeasibleEstimator needs a game with `constraints` or `equalities`.")
        joint, space = shared.joint(profile), product_of(shared.game.spaces)
        fixed, at = stop_gradient((shared, joint))
        scales = fixed.constraint_scales(at)

        def each(function: Callable[[_Response], Tree]) -> Tree:
            def of(player: Array) -> Tree:
                return function(_Response(fixed, at, scales, player))

            at_once = _MOST_AT_ONCE // int(space.size * space.sizes.max())
            return map_in_batches(of, jnp.arange(len(profile)), at_once)

        terrain = terrain_of(space, lambda x: each(lambda r: r.score(r.own(x))), at.dtype)
        centres, scatter = offers(space, at[None], self.candidates, key)
        (swept,), _ = explore(terrain, centres, scatter)
        starts = jnp.concatenate([swept[None], at[None], scatter[1 : 1 + self.starts]])
        climbs = space.sizes.max() > 1 or shared.is_equality.any()

        def best(response: _Response) -> tuple[Vector, Scalar, Array]:
            own, penalty, is_settled = response.own(swept), jnp.zeros((), at.dtype), jnp.array(True)
            if climbs:
                ends, heights, penalties, settled = jax.vmap(response.climb)(
                    jax.vmap(response.own)(starts)
                )
                top, is_settled = heights.argmax(), settled.any()
                is_higher = heights[top] > response.score(own)
                own, penalty = select(is_higher, (ends[top], penalties[top]), (own, penalty))
            return response.placed(own, joint), penalty, is_settled

        deviations, penalties, is_settled = each(best)
        rows = jnp.concatenate([deviations, joint[None]])
        earned = jax.vmap(lambda x: payoffs_at(shared.game, x, None))(rows)
        deviated, own = jnp.diagonal(earned), earned[-1]
        gains, reads = (
            jnp.maximum(gains_of(deviated - penalties, own), 0),
            reads_own_action(fixed.game),
        )
        informative = (is_settled | ~reads).all() & sees_own_effect(fixed.game)
        informative |= (gains > _CLEAR_GAIN * jnp.abs(own)).any()
        informative |= ~fixed.violation(at)[1]  # A broken constraint needs no search at all.
        return Gap(gains, None, informative, rounding=reads * rounding_of(deviated, own))


def stakes(game: ConstrainedGame, profile: Profile, key: Key) -> tuple[PerPlayer, PerPlayer]:
    """Those of the spaces, with what each player would gain from the rounding of a constraint."""
    joint, space = game.joint(profile), product_of(game.game.spaces)
    blocks, scales = Blocks(space.sizes), game.constraint_scales(joint)
    slopes = jnp.where(blocks.spread(game.binds), game.constraint_slopes(joint), 0)
    binds = (game.constraint_values(joint) >= -leeway(joint.dtype) * scales)[:, None] & (slopes > 0)
    lengths = jnp.where(binds, scales[:, None] / slopes, jnp.inf).min(axis=0)
    room = jnp.where(binds.any(axis=0), jnp.minimum(lengths, jnp.abs(joint).sum()), 0)
    gradient = jax.grad(lambda own: differentiable_deviations(game.game, joint, own).sum())(joint)
    gains = jnp.nan_to_num(jnp.abs(space.tangent(joint, gradient)) * room, posinf=0)
    gains = _ROUNDINGS * jnp.finfo(joint.dtype).eps * blocks.reduce(jnp.max, gains)
    at_stake, noise = continuous.stakes(game.game, profile, key)
    # A player who is squeezed out has nothing at stake but that.
    squeezed = ~blocks.reduce(jnp.any, jnp.abs(joint) > leeway(joint.dtype) * room)
    return jnp.maximum(at_stake, squeezed * _SQUEEZED * gains), jnp.maximum(noise, gains)
