"""L-BFGS ascent with a trust radius, for all players' deviations as one vector."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from eqgames.core.trees import select, trained
from eqgames.core.types import Profile, Vector
from eqgames.interfaces.joint_spaces import joint_space_of

_FEW_PLAYERS = 4  # Up to here each player gets a slice; beyond, one gather keeps the trace short.
# These values are empirical.
_MEMORY = 3  # Curvature pairs. Each adds to the traced program.
_GROWTH, _SHRINKAGE = 3, 0.4  # The radius after a rise and after a fall, in lengths of that step.
_PROBE_GROWTH, _PROBE_SHRINKAGE = 2, 0.7  # A probe's length holds if about one in three succeeds.
_LONGEST_STEP = 1e4  # Keeps the estimate finite where a utility has no maximum.


def flatten(profile: Profile) -> Vector:
    """All trained numbers in one vector, which is far cheaper to compile than a pytree."""
    return ravel_pytree(trained(profile))[0]


class Blocks:
    """Where each player's numbers lie in a vector. With many players it traces no more."""

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes
        self._are_equal = len(set(sizes.tolist())) == 1

    def spread(self, per_player: Array | np.ndarray) -> Array:
        """Each player's entry, for each of their coordinates, along the last axis."""
        leading, sizes = per_player.shape[:-1], self.sizes
        if self._are_equal:
            repeated = jnp.broadcast_to(per_player[..., None], (*per_player.shape, sizes[0]))
            return repeated.reshape(*leading, sizes.sum())
        if len(sizes) > _FEW_PLAYERS:
            return jnp.asarray(per_player)[..., np.repeat(np.arange(len(sizes)), sizes)]
        parts = (
            jnp.broadcast_to(per_player[..., i, None], (*leading, n)) for i, n in enumerate(sizes)
        )
        return jnp.concatenate(list(parts), axis=-1)

    def reduce(self, function: Callable[..., Array], vector: Array) -> Array:
        """`function(part, axis=-1)` of each player's part, which may be padded with zeros."""
        if self._are_equal:
            return function(vector.reshape(len(self.sizes), self.sizes[0]), axis=-1)
        if len(self.sizes) <= _FEW_PLAYERS:
            return jnp.stack([function(x, axis=-1) for x in jnp.split(vector, self.starts[1:])])
        return function(jnp.pad(vector, (0, 1))[self.columns()], axis=-1)

    def columns(self) -> np.ndarray:
        """A row of coordinates for each player, padded with one past the last."""
        places, end = np.arange(self.sizes.max()), self.sizes.sum()
        return np.where(places < self.sizes[:, None], self.starts[:, None] + places, end)

    def largest(self, vector: Vector) -> Vector:
        """The size of each player's largest entry, for each of their coordinates."""
        return self._shared(partial(jnp.max, initial=0), jnp.abs(vector))

    def dot(self, a: Vector, b: Vector) -> Vector:
        """Each player's inner product, for each of their coordinates."""
        return self._shared(jnp.sum, a * b)

    def _shared(self, function: Callable[..., Array], vector: Vector) -> Vector:
        return vector if (self.sizes == 1).all() else self.spread(self.reduce(function, vector))


class Layout(Blocks):
    """The blocks of a profile's vector."""

    def __init__(self, profile: Profile) -> None:
        self.unflatten = ravel_pytree(trained(profile))[1]
        if (joint := joint_space_of(profile)) is not None:
            super().__init__(joint.sizes)
        else:
            leaves = (jax.tree.leaves(trained(strategy)) for strategy in profile)
            super().__init__(np.array([sum(leaf.size for leaf in own) for own in leaves]))


class Climber(NamedTuple):
    """One search for each player. Its moves do not depend on the units of the utilities.

    The direction is L-BFGS's, by the two-loop recursion from H₀ = s·y / y·y (Nocedal and Wright,
    Numerical Optimization, 2006, algorithm 7.4). The rest is our own. In place of a line search,
    the step is cut to a trust radius that shrinks after a fall, which also brings it up to a
    discontinuity. Random probes take it along ridges and over flat ground. Lengths and gradients
    are in units of `scale`, and what belongs to a player is repeated over their coordinates.
    """

    scale: Vector
    best: Vector
    value: Vector
    gradient: Vector
    radius: Vector
    probe_length: Vector
    s: Float[Array, "memory size"]
    y: Float[Array, "memory size"]
    """The curvature pairs, newest first: steps s, and the falls y of the gradient, with s·y > 0."""

    @staticmethod
    def start(position: Vector, scale: Vector, length: float) -> "Climber":
        """A climber whose first try is `position`."""
        zeros, none = jnp.zeros_like(position), jnp.zeros((_MEMORY, len(position)), position.dtype)
        return Climber(
            scale, position, zeros - jnp.inf, zeros, zeros + length, zeros + length, none, none
        )

    def uphill(self, layout: Blocks) -> Vector:
        """The position to try next. With no curvature pair, it is one radius up the gradient."""
        pairs = [(s, y, layout.dot(s, y)) for s, y in zip(self.s, self.y, strict=True)]
        step, alphas = self.gradient, []
        for s, y, curvature in pairs:
            alphas.append(_ratio(layout.dot(s, step), curvature))
            step -= alphas[-1] * y
        known = pairs[0][2] > 0
        step *= jnp.where(known, _ratio(pairs[0][2], layout.dot(self.y[0], self.y[0])), 1)
        for (s, y, curvature), alpha in zip(pairs[::-1], alphas[::-1], strict=True):
            step += (alpha - _ratio(layout.dot(y, step), curvature)) * s
        longest = layout.largest(step)
        length = jnp.where(known, jnp.minimum(longest, self.radius), self.radius)
        return self.best + self.scale * jnp.nan_to_num(_ratio(step, longest) * length)

    def probe(self, noise: Vector) -> Vector:
        """A position to try near the best."""
        return self.best + self.scale * self.probe_length * noise

    def after(
        self, layout: Blocks, x: Vector, value: Vector, gradient: Vector, probing: Array | np.bool_
    ) -> "Climber":
        """The climber after seeing the utility and its projected gradient at `x`."""
        better = jnp.isfinite(value) & (value > self.value)
        s, gradient = (x - self.best) / self.scale, jnp.nan_to_num(gradient * self.scale)
        length, y = layout.largest(s), self.gradient - gradient
        radius = jnp.where(better, jnp.maximum(self.radius, _GROWTH * length), _SHRINKAGE * length)
        radius = jnp.where(probing & ~better | (length == 0), self.radius, radius)
        adapted = jnp.where(better, _PROBE_GROWTH, _PROBE_SHRINKAGE) * self.probe_length
        probe_length = jnp.where(probing, jnp.minimum(adapted, 1), self.probe_length)
        # A step that fails the curvature condition clears the memory, and a probe leaves it alone.
        is_pair = (layout.dot(s, y) > 0) & jnp.isfinite(value) & ~probing
        s, y = [
            jnp.where(is_pair[None], jnp.concatenate([new[None], old[:-1]]), old * probing)
            for new, old in ((s, self.s), (y, self.y))
        ]
        kept = select(better, self._replace(best=x, value=value, gradient=gradient), self)
        radius = jnp.minimum(radius, _LONGEST_STEP)
        return kept._replace(radius=radius, probe_length=probe_length, s=s, y=y)


def _ratio(a: Vector, b: Vector) -> Vector:
    return jnp.where(b > 0, a / b, 0)


def scale_of(points: Float[Array, "points size"], profile: Profile) -> Vector:
    """How far the points differ in each leaf; failing that their size there, and failing that 1."""

    def of_leaf(values: Array) -> Array:
        spread, size = jnp.abs(values - values[:1]).mean(), jnp.abs(values).mean()
        scale = jnp.where(spread > 0, spread, jnp.where(size > 0, size, 1))
        return jnp.full(values.shape[1], scale)

    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(trained(profile))])
    return jnp.concatenate([of_leaf(part) for part in jnp.split(points, ends[:-1], axis=1)])


def units_of(x: Vector, widths: Vector, blocks: Blocks) -> Vector:
    """The length of a large move from `x`. A space's `widths` only limit it, unless `x` is zero."""
    shares = blocks.largest(x / widths)
    return widths * jnp.where(shares > 0, jnp.minimum(shares, 1), 1)
