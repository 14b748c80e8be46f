"""Strategies that turn a private signal into an action."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from eqgames.core.checks import real_array
from eqgames.core.types import ArrayLike, Key, Self
from eqgames.strategies.base import AbstractStrategy
from eqgames.strategies.knots import Knots
from eqgames.strategies.spaces import AbstractSpace

_HIDDEN = 32


class AbstractPolicy(AbstractStrategy):
    """A strategy in a `BayesianGame`. A subclass defines `at`."""

    @abc.abstractmethod
    def at(self, signals: Array, levels: Float[Array, " n"]) -> Array:
        """One action for each of `n` signals. A policy mixes by reading its uniform level."""

    def act(self, signals: ArrayLike, key: Key) -> Array:
        """Draw an action for each of a batch of signals.

        Args:
            signals: An array whose first axis is the batch.
            key: The source of any mixing.

        Returns:
            The actions, of shape `(batch, *shape of an action)` after any trials axis.
        """
        signals = real_array("signals", signals).astype(float)
        if not signals.ndim:
            raise ValueError("`signals` must be a batch: for one signal, pass `[signal]`.")
        return self.at(signals, jr.uniform(key, signals.shape[:1]))


class _PolicyWithKnots(AbstractPolicy):
    """One with a field `knots`, which tells the shape of a signal and any axes of trials."""

    def _leading_axes(self: Any) -> tuple[int, ...]:
        return self.knots.bits[0].shape[:-1]

    def act(self: Any, signals: ArrayLike, key: Key) -> Array:
        if self._leading_axes():
            return eqx.filter_vmap(lambda policy: policy.act(signals, key))(self)
        signals, shape = real_array("signals", signals), self.knots.shape
        if signals.ndim <= len(shape) or signals.shape[signals.ndim - len(shape) :] != shape:
            raise ValueError(
                f"`signals` must be a batch of signals of shape {shape}, but has shape "
                f"{signals.shape}. For one signal, pass `[signal]`."
            )
        actions = super().act(signals.reshape(-1, *shape), key)
        return actions.reshape(signals.shape[: signals.ndim - len(shape)] + actions.shape[1:])


class TablePolicy(_PolicyWithKnots):
    """Actions at a grid of signals, with linear interpolation between them.

    Each signal has a row of equally likely actions, so the policy can mix. Where actions are
    numbers, the row is interpolated too, and so describes a density.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        policy, _ = eqg.first_price().profile([lambda value: value / 2] * 2)
        print(policy.act([0.2, 0.8], jr.key(0)))
        ```
    """

    actions: Array
    """Of shape `(signals, row, *shape of an action)`."""
    knots: Knots
    space: AbstractSpace = eqx.field(static=True)
    """The player's `Box` or `Simplex`."""

    @property
    def signals(self) -> Array:
        """The signal of each row of `actions`."""
        if self.knots.bits[0].ndim > 1:
            return eqx.filter_vmap(lambda policy: policy.signals)(self)
        return self.knots.signals()

    def at(self, signals: Array, levels: Float[Array, " n"]) -> Array:
        rows, weights = self.knots.corners(signals)
        width, entries = self.actions.shape[1], self.actions.reshape(-1, self.space.size)

        def column(index: Array) -> Array:
            corners = entries.at[rows * width + index[None]].get(mode="clip")
            # As differences, so that equal actions stay exactly equal and can tie.
            return corners[0] + (weights[1:, :, None] * (corners[1:] - corners[:1])).sum(axis=0)

        if width == 1 or self.space.size > 1:
            found = column(jnp.minimum((levels * width).astype(jnp.int32), width - 1))
        else:
            left = jnp.minimum((levels * (width - 1)).astype(jnp.int32), width - 2)
            found = column(left)
            found += (levels * (width - 1) - left)[:, None] * (column(left + 1) - found)
        return found.reshape(len(levels), *self.space.shape)

    def project(self) -> Self:
        return type(self)(self.space.project(self.actions), self.knots, self.space)

    def tangent(self, direction: Self) -> Self:
        moves = self.space.tangent(self.actions, direction.actions)
        return type(self)(moves, direction.knots, self.space)


def with_width(policy: TablePolicy, width: int) -> TablePolicy:
    """The policy with rows of this length: nearly the same, unless they grow short."""
    rows, old, *shape = policy.actions.shape
    if old in (1, width):
        actions = jnp.broadcast_to(policy.actions, (rows, width, *shape))
    else:
        levels = jnp.tile(jnp.linspace(0, 1, width), rows)
        actions = policy.at(jnp.repeat(policy.signals, width, axis=0), levels)
        actions = actions.reshape(rows, width, *shape)
    return TablePolicy(actions, policy.knots, policy.space)


def table_like(template: TablePolicy, shape: tuple[int, ...]) -> TablePolicy:
    """The shapes of a game's table, with rows as long as in actions of this shape."""
    (rows, _, *own), at = template.actions.shape, -1 - len(template.space.shape)
    width = shape[at] if len(shape) >= -at else 1
    actions = jax.ShapeDtypeStruct((rows, width, *own), template.actions.dtype)
    return eqx.tree_at(lambda table: table.actions, template, actions)


def random_table(space: AbstractSpace, knots: Knots, key: Key) -> TablePolicy:
    """A pure policy that runs straight from one random action to another."""
    first, last = space.from_unit_cube(jr.uniform(key, (2, 1, *space.shape)))
    shares = jnp.linspace(0, 1, knots.count).reshape(-1, 1, *[1] * len(space.shape))
    return TablePolicy(first[None] + shares * (last - first)[None], knots, space)


class NetworkPolicy(_PolicyWithKnots):
    """A network from the signal and a random level to an action, squashed into the space.

    It has one hidden layer of 32 units with tanh. The level's weights start at 0.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        policy, _ = eqg.first_price(strategy="network").init(jr.key(0))
        print(policy.act([0.2, 0.8], jr.key(1)))
        ```
    """

    hidden_weight: Array
    hidden_bias: Array
    output_weight: Array
    output_bias: Array
    knots: Knots
    space: AbstractSpace = eqx.field(static=True)
    """The player's `Box` or `Simplex`."""

    def at(self, signals: Array, levels: Float[Array, " n"]) -> Array:
        # A signal's place on the grid runs from 0 to 1 whatever its units.
        pairs = zip(self.knots.places(signals), self.knots.sizes, strict=True)
        places = [(below + share) / max(size - 1, 1) for (below, share), size in pairs]
        inputs = 2 * jnp.stack([*places, levels], axis=1) - 1
        hidden = jnp.tanh(inputs @ self.hidden_weight + self.hidden_bias[None])
        outputs = hidden @ self.output_weight + self.output_bias[None]
        return self.space.squash(outputs.reshape(len(levels), *self.space.shape))


def random_network(space: AbstractSpace, knots: Knots, key: Key) -> NetworkPolicy:
    """A network that starts near the middle of the space."""
    first, second, third = jr.split(key, 3)
    hidden = jnp.pad(jr.normal(first, (len(knots.sizes), _HIDDEN)), ((0, 1), (0, 0)))
    output = jr.normal(third, (_HIDDEN, space.size)) / _HIDDEN
    biases = jr.normal(second, (_HIDDEN,)), jnp.zeros(space.size)
    return NetworkPolicy(hidden, biases[0], output, biases[1], knots, space)
