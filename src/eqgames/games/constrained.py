"""A game whose players share constraints, as its estimator and its solvers read it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqgames.core.interior import Problem, lengths
from eqgames.core.types import Key, PerPlayer, Profile, Scalar
from eqgames.games.actions import alone_with_slopes
from eqgames.games.base import AbstractGame
from eqgames.games.deviating import Vector
from eqgames.games.limits import bounds_of, count_limits, limits_at
from eqgames.strategies.product import joined, product_of
from eqgames.strategies.spaces import Simplex

Limits = Float[Array, " limits"]
"""The values of the inequalities, and then of the equalities."""


class ConstrainedGame(AbstractGame):
    """What a `ContinuousGame` with constraints unwraps to.

    It is no `AbstractActionGame`, so the solvers and estimators that search whole spaces refuse it.
    """

    game: Any

    def init(self, key: Key) -> Profile:
        return self.game.init(key)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        return self.game.utilities(profile, key)

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        return self.game.deviation_utilities(profile, deviations, key)

    def equilibrium_distance(self, profile: Profile, key: Key | None = None) -> Scalar | None:
        return self.game.equilibrium_distance(profile, key)

    def joint(self, profile: Profile) -> Vector:
        """The players' actions as one vector."""
        return joined(self.game.spaces, [strategy.action for strategy in profile])

    def limits(self, joint: Vector) -> Limits:
        """The constraints' values."""
        return jnp.concatenate(limits_at(self.game, joint))

    @property
    def is_equality(self) -> np.ndarray:
        """Which of the limits are equalities."""
        return np.repeat([False, True], count_limits(self.game))

    @property
    def weights(self) -> Any:
        """Each player's weight."""
        return np.ones(len(self.game.spaces)) if self.game.weights is None else self.game.weights

    def breaches(self, values: Limits) -> Limits:
        """How far each constraint is broken; 0 if it holds."""
        return jnp.where(self.is_equality, jnp.abs(values), jnp.maximum(values, 0))

    def sizes(self, joint: Vector) -> Limits:
        """The size of each constraint's terms, against which its rounding is judged."""
        scale = lengths(joint, *(end.astype(joint.dtype) for end in bounds_of(self.game.spaces)))
        normals = jax.jacfwd(self.limits)(joint)
        return jnp.abs(jnp.nan_to_num(normals, posinf=0, neginf=0)) @ scale

    def violation(self, joint: Vector) -> tuple[Scalar, Bool[Array, ""]]:
        """The largest breach of a constraint, and whether all are within their rounding."""
        breaches, sizes = _breaches_and_sizes(self, joint)
        return breaches.max(initial=0), (breaches <= leeway(joint.dtype) * sizes).all()

    def problem(self, dtype: Any) -> Problem:
        """The conditions of the variational equilibrium. A simplex's total is a last equality."""
        spaces, sizes = self.game.spaces, product_of(self.game.spaces).sizes
        owners = np.repeat(np.arange(len(sizes)), sizes)
        simplices = [i for i, space in enumerate(spaces) if isinstance(space, Simplex)]
        members = (np.array(simplices, int)[:, None] == owners[None]).astype(dtype)
        totals = np.array([spaces[i].total for i in simplices], dtype)

        def limits(joint: Vector) -> Array:
            return jnp.concatenate([self.limits(joint), members @ joint - totals])

        def slopes(joint: Vector) -> Vector:
            weights = jnp.asarray(self.weights, dtype)
            return jax.grad(lambda own: weights @ alone_with_slopes(self.game, joint, own))(joint)

        places = np.arange(sizes.max())[None]
        blocks = np.where(places < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + places, -1)
        is_equality = np.append(self.is_equality, np.ones(len(simplices), bool))
        low, high = (jnp.asarray(end, dtype) for end in bounds_of(spaces))
        return Problem(slopes, limits, is_equality, low, high, blocks % (len(owners) + 1))


@eqx.filter_jit  # So that its trace is cached.
def _breaches_and_sizes(game: ConstrainedGame, joint: Vector) -> tuple[Limits, Limits]:
    return game.breaches(game.limits(joint)), game.sizes(joint)


def leeway(dtype: Any) -> float:
    """The share of a constraint's size by which it may be broken and still hold."""
    return max(1e-12, 16 * float(jnp.finfo(dtype).eps))


def constrained(game: AbstractGame) -> ConstrainedGame | None:
    """The game's shared constraints, under any wrapper; None if it has none."""
    return inner if isinstance(inner := game.unwrapped(), ConstrainedGame) else None
