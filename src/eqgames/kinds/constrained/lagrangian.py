"""Constraints as one more player, who sets their Lagrange multipliers."""

from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import checked, hyperparameter
from eqgames.core.display import Block
from eqgames.core.names import stored_as, tagged
from eqgames.core.types import Key, Number, PerPlayer, Profile, Scalar, Vector
from eqgames.interfaces.game import AbstractGame, wrapper_blocks
from eqgames.interfaces.joint_spaces import product_of
from eqgames.interfaces.reduction import AbstractReduction
from eqgames.interfaces.solution import Solution
from eqgames.interfaces.solver import AbstractSolver
from eqgames.interfaces.spaces import Box
from eqgames.interfaces.summary import own_multipliers_name
from eqgames.kinds.continuous import SHARED, ConstrainedGame, Point, constrained, unilateral_payoffs
from eqgames.solvers.reduced import AbstractReduced


class PricedGame(AbstractGame):
    r"""A game with no constraints, whose equilibria are another's variational ones.

    A last player sets the prices $\lambda$, which are the Lagrange multipliers, and earns the bill
    $b$, which every other player pays:

    $$\tilde u_i = w_i u_i - b, \qquad b = \lambda \cdot g(x) + \frac{\rho}{2} \|g(x)^+\|^2$$

    So $\tilde u_i$ is player $i$'s Lagrangian with a quadratic penalty, and this game's first-order
    conditions are the KKT conditions, with complementarity as the last player's. Here $g$ includes
    the equalities, whose prices may be negative and whose violations count on both sides. Of the
    terms for players' own constraints, each pays their own alone. `solve` builds this game by
    itself. Pass it to `velocity`, `ode_term` and `local_stability`, which follow the prices too.

    Args:
        game: A `ContinuousGame` with constraints.
        penalty: The weight $\rho$ of the penalty on violations. It moves no equilibrium, and damps
            the swings of the prices.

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

    def prices(self, values: Array | None = None) -> Point:
        """The last player's strategy, at these prices or at none."""
        space = Box(np.where(unpriced(self).is_equality, -np.inf, 0), np.inf)
        return Point(jnp.zeros(space.shape) if values is None else values, space)

    def init(self, key: Key) -> Profile:
        return (*self.game.init(key), self.prices())

    def _blocks(self) -> list[Block]:
        return wrapper_blocks("PricedGame: one more player sets the prices, in", self.game)

    def _bills(self, joint: Vector, own: Vector, multipliers: Array) -> Array:
        """What each player pays, and then what the last one earns."""
        shared = unpriced(self)
        values = shared.constraint_values(joint, own)
        violations = jnp.where(shared.is_equality | (values > 0), values, 0)
        terms = multipliers * values + self.penalty.astype(values.dtype) / 2 * violations**2
        pays = np.pad(shared.binds, ((0, 0), (0, 1)), constant_values=True)
        return jnp.where(pays, terms[:, None], 0).sum(axis=0)

    def _with_bills(self, utilities: PerPlayer, paid: PerPlayer, earned: Scalar) -> Array:
        weighted = jnp.asarray(unpriced(self).weights, utilities.dtype) * utilities
        return jnp.append(weighted - paid, earned)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        joint = unpriced(self).joint(profile[:-1])
        bills = self._bills(joint, joint, profile[-1].action)
        return self._with_bills(self.game.utilities(profile[:-1], key), bills[:-1], bills[-1])

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        shared = unpriced(self)
        joint, own = shared.joint(profile[:-1]), shared.joint(deviations[:-1])
        sizes = product_of(shared.game.spaces).sizes

        def paid(moved: Vector) -> PerPlayer:
            return self._bills(joint, moved, profile[-1].action)[:-1]

        return self._with_bills(
            self.game.deviation_utilities(profile[:-1], deviations[:-1], key),
            unilateral_payoffs(paid, sizes, joint, own),
            self._bills(joint, joint, deviations[-1].action)[-1],
        )


def by_owner(game: ConstrainedGame, prices: Array) -> dict[str, Array]:
    """The prices as statistics: the shared ones, and any player's own in their units of payoff."""
    owners = game.owners
    stats = {"multipliers": prices[: (owners == SHARED).sum()]}
    for player in range(len(game.game.spaces)) if (owners != SHARED).any() else ():
        own = prices[slice(*np.searchsorted(owners, [player, player + 1]).tolist())]
        stats[own_multipliers_name(player)] = own / jnp.asarray(game.weights[player], own.dtype)
    return stats


def from_owners(game: ConstrainedGame, solution: Solution) -> Array:
    """The prices that `by_owner` took apart."""
    weights = jnp.asarray(game.weights, solution.multipliers.dtype)
    own = (weights[i] * prices for i, prices in enumerate(solution.own_multipliers) if prices.size)
    return jnp.concatenate([solution.multipliers, *own])


def unpriced(game: PricedGame) -> ConstrainedGame:
    """The game with the constraints themselves."""
    return cast(ConstrainedGame, game.game.unwrapped())


@tagged("Priced")
class Lagrangian(AbstractReduction):
    """The way to a `PricedGame`, whose last player sets the Lagrange multipliers, and back."""

    adds_player: ClassVar[bool] = True

    penalty: Scalar

    def __init__(self, penalty: Number = 0.0) -> None:
        self.penalty = hyperparameter("penalty", penalty, sign="non-negative")

    def game(self, original: AbstractGame) -> PricedGame:
        return PricedGame(original, penalty=self.penalty)

    def into(self, original: AbstractGame, profile: Profile) -> Profile:
        return (*profile, self.game(original).prices())

    def back(self, original: AbstractGame, profile: Profile) -> Profile:
        return profile[:-1]

    def stats(self, original: AbstractGame, profile: Profile) -> dict[str, Array]:
        return by_owner(unpriced(self.game(original)), profile[-1].action)


@stored_as(penalty="reduction/penalty")
class Priced(AbstractReduced):
    """Runs a solver on the `PricedGame`, and keeps the prices out of the profile.

    `solve` and `compare` wrap any solver in it where the game has constraints. Write it yourself,
    outermost, to add a penalty. Prices start at 0, and a list of optimisers needs a last for them.

    Args:
        solver: Any solver.
        penalty: As in `PricedGame`.

    Raises:
        ValueError: If `penalty` is negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr, optax

        steps = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.1))
        solver = eqg.Priced(steps, penalty=0.1)
        print(eqg.solve(eqg.river_basin(), solver, key=jr.key(0)).multipliers)
        ```
    """

    solver: AbstractSolver
    penalty: Scalar

    @checked
    def __init__(self, solver: AbstractSolver, *, penalty: Number = 0.0) -> None:
        self.solver, self.penalty = solver, hyperparameter("penalty", penalty, sign="non-negative")

    @property
    def reduction(self) -> Lagrangian:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Lagrangian(self.penalty)
