"""Estimating regrets where each player's deviations must keep the shared constraints."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import checked, count
from eqgames.core.interior import lengths
from eqgames.core.lattice import even_sequence
from eqgames.core.scales import beyond_rounding, typical_size
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Count, Key, Profile
from eqgames.games.actions import payoffs_at
from eqgames.games.base import AbstractGame
from eqgames.games.constrained import ConstrainedGame, constrained
from eqgames.games.deviating import Vector
from eqgames.metrics.action_scales import has_jumps, reads_own_action
from eqgames.metrics.action_search import cycled
from eqgames.metrics.base import AbstractEstimator
from eqgames.metrics.brinks import brinks
from eqgames.metrics.gap import Gap
from eqgames.metrics.own_problem import OwnProblem
from eqgames.metrics.stakes import gains_of, rounding_of
from eqgames.strategies.product import product_of

_NEARBY = 32
_PLAYERS_AT_ONCE = 64


class FeasibleEstimator(AbstractEstimator):
    """Searches each player's feasible deviations, given the others' actions.

    It screens actions near the player's own and all over their space. An interior-point method then
    runs from their own action, from the best that it screened, and from others; or, where actions
    are numbers and there is no equality, ever finer grids do. Where a payoff is
    concave over a convex set, that finds the regret to rounding. In general the regrets are
    estimates of a lower bound.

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
        if (rules := constrained(game)) is None:
            raise ValueError("FeasibleEstimator needs a game with `constraints` or `equalities`.")
        joint = rules.joint(profile)
        fixed, at = stop_gradient((rules, joint))
        candidates, sizes = self._candidates(fixed, at), fixed.sizes(at)

        def regret(player: Array) -> tuple[Array, ...]:
            problem = OwnProblem(fixed, at, sizes, player)
            best, *doubts = self._search(problem, candidates, rules.is_equality.any())
            return problem.placed(best, joint), *doubts

        players = jnp.arange(len(profile))
        if len(players) <= _PLAYERS_AT_ONCE:
            deviations, charges, stakes, is_sure = jax.vmap(regret)(players)
        else:
            deviations, charges, stakes, is_sure = jax.lax.map(regret, players)
        rows = jnp.concatenate([deviations, joint[None]])
        earned = jax.vmap(lambda x: payoffs_at(rules.game, x, None))(rows)
        deviated, own = jnp.diagonal(earned), earned[-1]
        gains = jnp.maximum(gains_of(deviated - charges, own), 0)
        reads = reads_own_action(fixed.game)
        is_sighted = is_sure & (stakes > 0) | ~reads
        # A gain that was found needs no trust in the search, and nor does a broken constraint.
        informative = is_sighted.all() | (gains > 0.01 * stakes).any() | ~fixed.violation(at)[1]
        return Gap(gains, None, informative, False, stakes, reads * rounding_of(deviated, own))

    def _search(self, problem: OwnProblem, candidates: Array, has_equalities: Any) -> tuple:
        """The best deviation, the price of its breach, the stakes, and whether a run settled."""
        tried = jax.vmap(problem.own)(candidates)
        payoffs, scores = jax.lax.map(problem.score, tried, batch_size=_NEARBY)
        own, size = tried[0], lengths(tried[0], problem.low, problem.high)
        # Only moves of about the action's own size show what is at stake.
        changes = beyond_rounding(payoffs[0], payoffs)
        spans = jnp.abs((tried - own[None]) / size[None]).max(axis=1)
        fair = jnp.where((spans > 0.09) & (spans < 1.5), changes, 0)[: 1 + 2 * _NEARBY]
        stakes = jnp.where(fair.any(), typical_size(fair), changes.max())

        # The nearest candidates would only repeat the run from the player's own action.
        far, heights = tried[1 + 2 * _NEARBY :], scores[1 + 2 * _NEARBY :]
        leader = far[heights.argmax()]
        if len(own) == 1 and not has_equalities:
            starts = jnp.stack([tried[scores[: 1 + 2 * _NEARBY].argmax()], leader])
            radii = 0.02 * lengths(starts, problem.low[None], problem.high[None])
            ends, heights = jax.vmap(problem.zoom)(starts, radii)
            best = jnp.where(heights.max() > -jnp.inf, ends[heights.argmax()], own)
            return best, 0 * stakes, stakes, jnp.array(True)
        starts = jnp.concatenate([own[None], leader[None], far[1 : 1 + self.starts]])
        ends, heights, charges, is_sure = jax.vmap(problem.climb, (0, None))(starts, stakes)
        best = jnp.concatenate([scores, heights]).argmax()
        charge = jnp.pad(charges, (len(tried), 0))[best]
        return jnp.concatenate([tried, ends])[best], charge, stakes, is_sure.any()

    def _candidates(self, rules: ConstrainedGame, joint: Vector) -> Array:
        """Rows with an action for each player: their own, those near it, and then all over."""
        space, problem = product_of(rules.game.spaces), rules.problem(joint.dtype)
        sequences = {
            size: even_sequence(self.candidates, size) for size in set(space.sizes.tolist())
        }
        fractions = np.hstack([sequences[size] for size in space.sizes])
        fractions = np.clip(1.1 * fractions - 0.05, 0, 1).astype(joint.dtype)
        directions = np.random.default_rng(0).choice([-1.0, 1], (_NEARBY, len(joint)))
        # Half of the moves are long enough to show what is at stake.
        spans = np.append(
            np.geomspace(1e-6, 0.05, _NEARBY // 2), np.geomspace(0.1, 30, _NEARBY // 2)
        )
        moves = np.concatenate([sign * spans[:, None] * directions for sign in (1, -1)])
        size = lengths(joint, problem.low, problem.high)[None]
        anywhere = space.from_unit_cube(jnp.asarray(fractions))
        is_open = jnp.isinf(problem.high - problem.low)[None]
        anywhere *= jnp.where(is_open & (np.arange(len(anywhere)) % 2 == 0)[:, None], size, 1)
        rows = [joint[None], joint[None] + size * moves.astype(joint.dtype), anywhere]
        rows += [brinks(rules.game, joint[None])] if has_jumps(rules.game) else []
        every = jnp.concatenate(rows)
        return space.project(cycled(every, len(every) + -len(every) % _NEARBY))
