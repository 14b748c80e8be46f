"""The first-order conditions of an equilibrium, as one equation in one vector."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.trees import trained
from eqgames.core.types import Key, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import simultaneous_gradient
from eqgames.metrics.climber import Layout, Vector, flatten
from eqgames.solvers.newton.atoms import Atoms, gradients_of_atoms
from eqgames.strategies.base import project
from eqgames.strategies.continuous import Point


class Conditions:
    r"""$x = \Pi(x + \gamma v(x))$: no player can move uphill within their space."""

    def __init__(self, game: AbstractGame, like: Profile, key: Key) -> None:
        self._game: Any = game
        self._like, self._key, self._layout = like, key, Layout(like)
        self._mixed = isinstance(like[0], Atoms)

    def profile(self, x: Vector) -> Profile:
        """The strategies that `x` stands for."""
        return eqx.combine(self._layout.unflatten(x), self._like)

    def project(self, x: Vector) -> Vector:
        """The nearest feasible vector."""
        return flatten(project(self.profile(x)))

    def _gradient(self, x: Vector) -> Vector:
        gradient = gradients_of_atoms if self._mixed else simultaneous_gradient
        slopes = flatten(gradient(self._game, self.profile(x), self._key))
        return jnp.clip(slopes, -1e30, 1e30)  # As that of a square root at 0.

    def units(self, x: Vector) -> Vector:
        """The length against which each coordinate's error is judged."""

        def of(strategy: Any) -> Any:
            if isinstance(strategy, Atoms):
                return strategy.space.widths(strategy.positions), jnp.ones_like(strategy.probs)
            if isinstance(strategy, Point):
                return strategy.space.widths(strategy.action)
            return jax.tree.map(lambda leaf: jnp.full_like(leaf, _size(leaf)), trained(strategy))

        return flatten(tuple(map(of, self.profile(x))))

    def rates(self, x: Vector, units: Vector) -> Vector:
        """A gamma for each player that does not depend on the units of their payoff."""
        nudge = np.random.default_rng(0).uniform(0.5, 1, x.size) * (-1) ** np.arange(x.size)
        slope, change = jax.jvp(self._gradient, (x,), (units * nudge.astype(x.dtype),))
        sizes = jnp.nan_to_num(units * jnp.maximum(abs(change), 1e-3 * abs(slope)), posinf=0)
        largest = self._layout.largest(sizes)
        return units**2 / jnp.where(largest > 0, largest, 1)

    def residual(self, x: Vector, units: Vector, rates: Vector) -> Vector:
        """The difference of the two sides, in `units`. An atom's place counts by its weight."""
        errors = (x - self.project(x + rates * self._gradient(x))) / units
        return errors * flatten(tuple(map(_weights, self.profile(x)))) if self._mixed else errors


def _size(leaf: Array) -> Array:
    largest = jnp.abs(leaf).max(initial=0)
    return jnp.where(largest > 1e-6, largest, 1)


def _weights(atoms: Atoms) -> tuple[Array, Array]:
    each = jnp.repeat(len(atoms.probs) * atoms.probs, atoms.space.size)
    return each, jnp.ones_like(atoms.probs)
