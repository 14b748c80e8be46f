"""One player's best response under shared constraints, as a problem in their own coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.interior import Problem, interior_point
from eqgames.core.types import Scalar
from eqgames.games.actions import alone_with_slopes, has_own_poles, payoffs_at
from eqgames.games.constrained import ConstrainedGame, leeway
from eqgames.games.deviating import Vector

_DEAREST = 10
_OFFSETS = np.array([0, -1, 1, -2, 2, -3, 3]) / 3


class OwnProblem:
    """Actions are padded to the most coordinates that any player has, so `player` may be traced."""

    def __init__(self, rules: ConstrainedGame, joint: Vector, sizes: Array, player: Array) -> None:
        self._game, self._joint, self._player = rules.game, joint, player
        self._whole = whole = rules.problem(joint.dtype)
        self._members = jnp.asarray(whole.blocks)[player][:, None] == np.arange(len(joint))[None]
        self.low, self.high = self.own(whole.low), self.own(whole.high)

        eps, values = jnp.finfo(joint.dtype).eps, whole.limits(joint)
        if totals := len(values) - len(sizes):
            sizes = jnp.append(sizes, jnp.full(totals, jnp.abs(joint).sum()))
        self._leeway = leeway(joint.dtype) * sizes
        # What the profile breaks by rounding alone, a deviation may break too.
        room = jnp.minimum(jnp.maximum(values, 0) + 2 * eps * sizes, self._leeway)
        self._allowed = jnp.where(whole.is_equality, (abs(values) <= self._leeway) * values, room)

    def own(self, vector: Vector) -> Array:
        """The player's part of a joint action."""
        return jnp.where(self._members, vector[None], 0).sum(axis=1)

    def placed(self, own: Array, joint: Vector) -> Vector:
        """`joint`, with the player's part replaced."""
        spread = jnp.where(self._members, own[:, None], 0).sum(axis=0)
        return jnp.where(self._members.any(axis=0), spread, joint)

    def _payoff(self, own: Array) -> Scalar:
        joint = self.placed(own, self._joint)
        if has_own_poles(self._game):
            return alone_with_slopes(self._game, self._joint, joint)[self._player]
        payoffs = payoffs_at(self._game, joint, None)
        return jnp.where(np.arange(len(payoffs)) == self._player, payoffs, 0).sum()

    def _limits(self, own: Array) -> Array:
        return self._whole.limits(self.placed(own, self._joint)) - self._allowed

    def _breaches(self, own: Array) -> Array:
        values = self._limits(own)
        return jnp.where(self._whole.is_equality, jnp.abs(values), jnp.maximum(values, 0))

    def score(self, own: Array) -> tuple[Scalar, Scalar]:
        """The payoff; and the same, but minus infinity if the action is infeasible."""
        payoff = self._payoff(own)
        is_usable = (self._breaches(own) == 0).all() & jnp.isfinite(payoff)
        return payoff, jnp.where(is_usable, payoff, -jnp.inf)

    def zoom(self, start: Array, radius: Array) -> tuple[Array, Scalar]:
        """The best of ever finer grids along a line, and its score. It needs no slope."""
        eps = jnp.finfo(start.dtype).eps

        def narrow(_: Array, state: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
            centre, radius, _ = state
            tried = centre[None] + radius[None] * _OFFSETS[:, None].astype(start.dtype)
            tried = jnp.clip(tried, self.low[None], self.high[None])
            scores = jax.vmap(self.score)(tried)[1]
            best = scores.argmax()
            return tried[best], radius * jnp.where(best >= 5, 3, 1 / 3), scores.max()

        turns = int(-np.log(eps) / np.log(3)) + 4
        end, _, score = jax.lax.fori_loop(0, turns, narrow, (start, radius, 0 * start[0]))
        return end, score

    def climb(self, start: Array, stakes: Scalar) -> tuple[Array, Scalar, Scalar, Array]:
        """A local maximum, its score, the price of its breach, and whether the run settled."""
        block, is_equality = np.arange(len(start))[None], self._whole.is_equality
        slopes = jax.grad(self._payoff)
        problem = Problem(slopes, self._limits, is_equality, self.low, self.high, block)
        end = interior_point(problem, start, max(1e-13, 2 * float(jnp.finfo(start.dtype).eps)))
        breaches = self._breaches(end.x)
        shares = jnp.where(breaches > 0, breaches / self._leeway, 0) * leeway(start.dtype)
        # Where the others leave a player no room, prices grow without limit and would hide a gain.
        charge = jnp.minimum(jnp.abs(end.prices) @ breaches, _DEAREST * stakes * shares.max())
        score = self._payoff(end.x) - charge
        is_usable = ((breaches <= self._leeway).all() | end.is_solved()) & jnp.isfinite(score)
        return end.x, jnp.where(is_usable, score, -jnp.inf), charge, is_usable & end.is_solved()
