"""Shared constraints as one more player, who sets their prices."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import checked, hyperparameter
from eqgames.core.display import Block
from eqgames.core.types import Key, Number, PerPlayer, Profile, Scalar
from eqgames.games.base import AbstractGame, wrapper_blocks
from eqgames.games.constrained import ConstrainedGame, constrained
from eqgames.games.deviating import Vector, each_alone
from eqgames.strategies.continuous import Point
from eqgames.strategies.product import product_of
from eqgames.strategies.spaces import Box


class PricedGame(AbstractGame):
    r"""A game with no shared constraints, whose equilibria are another's variational ones.

    A last player sets the prices $\lambda$ and earns the bill $b$, which every other player pays:

    $$\tilde u_i = w_i u_i - b, \qquad b = \lambda \cdot g(x) + \frac{\rho}{2} \|g(x)^+\|^2$$

    Here $g$ includes the equalities, whose prices may be negative and whose breaches count on both
    sides. `solve` builds this game by itself. Pass it to `velocity`, `ode_term` and
    `local_stability`, which follow the prices too.

    Args:
        game: A `ContinuousGame` with constraints.
        penalty: The weight $\rho$ of a fine on breaches. It moves no equilibrium, and damps the
            swings of the prices.

    Raises:
        ValueError: If `penalty` is negative, or `game` has no constraints.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        game = eqg.PricedGame(eqg.river_basin())
        *players, prices = game.init(jr.key(0))
        ```
    """

    game: AbstractGame
    penalty: Scalar

    @checked
    def __init__(self, game: AbstractGame, *, penalty: Number = 0.0) -> None:
        if constrained(game) is None:
            raise ValueError("`game` has no `constraints` or `equalities`, so nothing has a price.")
        self.game, self.penalty = game, hyperparameter("penalty", penalty, sign="non-negative")

    @property
    def _rules(self) -> ConstrainedGame:
        return self.game.unwrapped()  # pyright: ignore[reportReturnType]

    def prices(self, values: Array | None = None) -> Point:
        """The last player's strategy, at these prices or at none."""
        space = Box(np.where(self._rules.is_equality, -np.inf, 0), np.inf)
        return Point(jnp.zeros(space.shape) if values is None else values, space)

    def init(self, key: Key) -> Profile:
        return (*self.game.init(key), self.prices())

    def _blocks(self) -> list[Block]:
        return wrapper_blocks("PricedGame: one more player sets the prices, in", self.game)

    def _bill(self, joint: Vector, prices: Array) -> Scalar:
        values = self._rules.limits(joint)
        breaches = jnp.where(self._rules.is_equality | (values > 0), values, 0)
        return prices @ values + self.penalty.astype(values.dtype) / 2 * breaches @ breaches

    def _with_bills(self, utilities: PerPlayer, paid: Array, earned: Scalar) -> Array:
        weighted = jnp.asarray(self._rules.weights, utilities.dtype) * utilities
        return jnp.append(weighted - paid, earned)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        bill = self._bill(self._rules.joint(profile[:-1]), profile[-1].action)
        return self._with_bills(self.game.utilities(profile[:-1], key), bill, bill)

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        joint, own = (self._rules.joint(strategies[:-1]) for strategies in (profile, deviations))
        sizes = product_of(self._rules.game.spaces).sizes

        def bills(joint: Vector) -> Array:
            return jnp.full(len(sizes), self._bill(joint, profile[-1].action))

        return self._with_bills(
            self.game.deviation_utilities(profile[:-1], deviations[:-1], key),
            each_alone(bills, sizes, joint, own),
            self._bill(joint, deviations[-1].action),
        )
