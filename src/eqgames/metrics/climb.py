"""Gradient ascent that needs no tuning, for all players' deviations as one vector."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqgames.core.types import Scalar

Vector = Float[Array, " size"]

_FIRST_STEP = 0.15  # As a share of the coordinate's scale.
_LONGEST_STEP = 1e4  # Keeps the estimate finite where a utility has no maximum.
_GROWTH, _SHRINKAGE = 1.5, 0.5
_MOMENTUM, _PEAK_DECAY = 0.8, 0.95


class Climber(NamedTuple):
    """One search. Its moves do not depend on the units of the utilities.

    An adaptive climber follows Rprop: each coordinate's step grows while its slope keeps its sign
    and shrinks when that turns, so it finds any scale and then the last digits. Noise stalls it
    early, so the others follow Adamax, with steps that fade by a schedule.
    """

    position: Vector
    safe: Vector
    """The last position at which the utility was finite."""
    best: Vector
    best_value: Vector
    """Each player's utility at `best`, repeated over their coordinates."""
    step: Vector
    slope: Vector
    peak: Vector
    """The size of the steepest recent slope."""

    @staticmethod
    def start(position: Vector, fallback: Vector, scale: Vector) -> "Climber":
        """A climber at `position`, who goes to `fallback` if the utility is not finite there."""
        zeros = jnp.zeros_like(position)
        lowest = jnp.full_like(position, -jnp.inf)
        return Climber(position, fallback, fallback, lowest, _FIRST_STEP * scale, zeros, zeros)

    def advance(
        self, value: Vector, slope: Vector, scale: Vector, adaptive: Bool[Array, ""], fade: Scalar
    ) -> "Climber":
        """The climber after seeing the utility and its slope at `position`."""
        finite = jnp.isfinite(value)
        better = finite & (value > self.best_value)
        slope = jnp.where(finite, jnp.nan_to_num(slope), 0)

        turn = jnp.sign(slope) * jnp.sign(self.slope)
        factor = jnp.where(turn > 0, _GROWTH, jnp.where(turn < 0, _SHRINKAGE, 1))
        factor = jnp.where(finite, jnp.where(adaptive, factor, 1), _SHRINKAGE)
        step = jnp.minimum(factor * self.step, _LONGEST_STEP * jnp.maximum(scale, 1))

        peak = jnp.maximum(_PEAK_DECAY * self.peak, jnp.abs(slope))
        averaged = _MOMENTUM * self.slope + (1 - _MOMENTUM) * slope
        slope = jnp.where(adaptive, jnp.where(turn < 0, 0, slope), averaged)
        heading = jnp.where(adaptive, jnp.sign(slope), fade * slope / jnp.where(peak > 0, peak, 1))

        safe = jnp.where(finite, self.position, self.safe)
        return Climber(
            jnp.where(finite, safe + step * heading, safe),
            safe,
            jnp.where(better, self.position, self.best),
            jnp.where(better, value, self.best_value),
            step,
            slope,
            peak,
        )
