"""A mixed strategy as a few atoms, whose places and probabilities Newton's method moves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from eqgames.core.types import Key, Profile, Self
from eqgames.games.actions import AbstractActionGame
from eqgames.metrics.action_search import slopes_at_support
from eqgames.strategies.continuous import AbstractContinuousStrategy, Particles
from eqgames.strategies.spaces import AbstractSpace, Simplex

_TWINS = 0.01  # Particles nearer than this, in widths of the space, are one atom.


class Atoms(AbstractContinuousStrategy):
    """Like `Particles`, but with the probabilities themselves, so that they can reach 0."""

    positions: Array
    probs: Array
    space: AbstractSpace = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.probs.shape[:-1]

    def draw(self, key: Key, n: int) -> tuple[Array, None]:
        return self.positions[jr.choice(key, len(self.probs), (n,), p=self.probs)], None

    def support(self) -> tuple[Array, Array]:
        return self.positions, self.probs

    def project(self) -> Self:
        probs = Simplex(len(self.probs)).project(self.probs)
        return type(self)(self.space.project(self.positions), probs, self.space)


def merged(particles: Particles, most: int) -> Atoms:
    """The heaviest groups of twins, each at its centre of mass; with one atom, all the mass."""
    space, count = particles.space, len(particles.logits)
    positions = particles.positions.reshape(count, -1)
    units = space.widths(particles.positions).reshape(count, -1)
    apart = jnp.abs((positions[:, None] - positions[None]) / units[None]).max(axis=-1)
    twins = ((apart < _TWINS) | (most == 1)).astype(positions.dtype)

    def gather(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        heaviest = (twins @ left).argmax()
        mass = (taken := twins[heaviest] * left).sum()
        offset = taken @ (positions - positions[heaviest][None]) / jnp.where(mass > 0, mass, 1)
        return left - taken, (positions[heaviest] + offset, mass)

    centres, masses = jax.lax.scan(gather, particles.probs, length=min(most, count))[1]
    return Atoms(space.project(centres.reshape(-1, *space.shape)), masses / masses.sum(), space)


def gradients_of_atoms(game: AbstractActionGame, profile: Profile, key: Key) -> Profile:
    """For each atom, the slope of what its action earns, and how much that is."""
    parts = zip(profile, slopes_at_support(game, profile, key), strict=True)
    return tuple(
        Atoms(slopes, values - values[0], atoms.space) for atoms, (values, slopes) in parts
    )
