"""One player's particles, as `ParticleExtragradient` moves them.

Payoffs are in units of their range and lengths in widths of the space, so that no constant here
depends on the scale of the game.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqgames.core.trees import select
from eqgames.core.types import Scalar
from eqgames.strategies.continuous import Particles

_WEIGHT_STEP = 2.0
_SHORTEST_STRIDE, _LONGEST_STRIDE = 1e-9, 0.1
_NEWCOMER_STRIDE = 1e-5  # A long one would throw a particle off the narrow peak it was put on.
_LONGEST_MOVE = 0.1
_STEEPEST = 1e12  # Stands for an infinite slope, such as a square root's at 0.
_LOWEST_LOGIT = -16.0  # Too light to matter, yet able to come back.
_TRAILING = 0.04
_LEAST_GAIN = 1e-6


class Gradient(NamedTuple):
    """The gradient in each particle's log-weight and position."""

    advantages: Float[Array, " particles"]
    slopes: Array


def _dot(a: Array, b: Array) -> Float[Array, " particles"]:
    return (a * b).sum(axis=tuple(range(1, a.ndim)))


class Swarm(NamedTuple):
    """Particles, with what the solver remembers of each."""

    particles: Particles
    anchors: Particles
    """A trailing average. Drawing the particles towards it damps slow cycles."""
    strides: Float[Array, " particles"]
    """Each position's own step size."""

    @staticmethod
    def start(particles: Particles) -> "Swarm":
        """A swarm at rest."""
        return Swarm(particles, particles, jnp.full_like(particles.logits, _LONGEST_STRIDE))

    def gradient(self, values: Array, gradients: Array) -> Gradient:
        """The gradient, from what each particle earns and from the derivative of that."""
        slopes = gradients * self.particles.space.widths(self.particles.positions)
        slopes = jnp.where(jnp.isnan(slopes), 0, jnp.clip(slopes, -_STEEPEST, _STEEPEST))
        ruined = values == -jnp.inf  # As on the boundary, under a logarithm.
        values = jnp.where(ruined, 0, values - values.max())
        values = jnp.where(ruined, values.min() - 1, values)
        return Gradient(values - (self.particles.probs * values).sum(), slopes)

    def _feasible(self, gradient: Gradient) -> Array:
        return self.particles.space.tangent(self.particles.positions, gradient.slopes)

    def moved(self, gradient: Gradient, pace: Scalar, damping: Scalar) -> Particles:
        """The particles after one step, which also goes `damping` of the way to the anchors."""
        now, space = self.particles, self.particles.space
        damped, widths = _towards(now, self.anchors, damping), space.widths(now.positions)
        within = tuple(range(1, widths.ndim))
        moves = pace * jnp.expand_dims(self.strides, within) * gradient.slopes
        moves = space.tangent(now.positions, moves + (damped.positions - now.positions) / widths)
        moves /= jnp.maximum(jnp.abs(moves).max(axis=within, keepdims=True) / _LONGEST_MOVE, 1)
        positions = space.project(now.positions + moves * widths)
        logits = damped.logits + jnp.clip(pace * _WEIGHT_STEP * gradient.advantages, -1, 1)
        return Particles(positions, jnp.maximum(jax.nn.log_softmax(logits), _LOWEST_LOGIT), space)

    def stepped(self, here: Gradient, ahead: Gradient, pace: Scalar, damping: Scalar) -> "Swarm":
        """The swarm after following `ahead`, with shorter strides where looking ahead overshot."""
        first, second = self._feasible(here), self._feasible(ahead)
        overshot = _dot(first, second) < 0.25 * _dot(first, first)
        strides = jnp.where(overshot, 0.7 * self.strides, 1.05 * self.strides)
        return Swarm(
            self.moved(ahead, pace, damping),
            _towards(self.anchors, self.particles, _TRAILING),
            jnp.clip(strides, _SHORTEST_STRIDE, _LONGEST_STRIDE),
        )

    def squared_lengths(self, here: Gradient, ahead: Gradient) -> Float[Array, " 2"]:
        """Of a step along `here`, and of the change that `ahead` makes to it."""
        probs = self.particles.probs

        def squared_length(advantages: Array, slopes: Array) -> Scalar:
            centred = advantages - (probs * advantages).sum()
            return (probs * (_WEIGHT_STEP * centred**2 + self.strides * _dot(slopes, slopes))).sum()

        first, second = self._feasible(here), self._feasible(ahead)
        change = squared_length(ahead.advantages - here.advantages, second - first)
        return jnp.stack([squared_length(here.advantages, first), change])

    def joined_by(self, action: Array, gain: Scalar, gradient: Gradient) -> "Swarm":
        """The swarm with its idlest particle moved to `action`, if that has something to gain.

        The idlest is the one that is least missed when its weight goes to its nearest neighbour.
        """
        positions, space = self.particles.positions, self.particles.space
        probs, widths = self.particles.probs, space.widths(positions)
        if len(probs) == 1:
            # A lone particle jumps only for a gain that its slope does not lead to.
            foreseen = _dot(gradient.slopes, (action[None] - positions) / widths)[0]
            moved = Particles(action[None], self.particles.logits, space)
            jumped = Swarm(moved, moved, jnp.full_like(self.strides, _NEWCOMER_STRIDE))
            return select(gain > _LEAST_GAIN + 2 * jnp.abs(foreseen), jumped, self)
        apart = (positions[:, None] - positions[None]) / widths[None]
        distances = jax.vmap(_dot)(apart, apart)
        distances = jnp.where(jnp.eye(len(probs), dtype=bool), jnp.inf, distances)
        idlest = (probs * distances.min(axis=1)).argmin()
        probs = probs.at[distances[idlest].argmin()].add(probs[idlest])
        probs = probs.at[idlest].set(jnp.clip(gain, _LEAST_GAIN, 0.1))
        particles = Particles(positions.at[idlest].set(action), jnp.log(probs), space)
        joined = Swarm(particles, particles, self.strides.at[idlest].set(_NEWCOMER_STRIDE))
        return select(gain > _LEAST_GAIN, joined, self)


def _towards(start: Particles, end: Particles, share: Scalar | float) -> Particles:
    return jax.tree.map(lambda a, b: a + jnp.asarray(share, a.dtype) * (b - a), start, end)
