"""Strategies over a continuum of actions: a point, weighted particles, an implicit density."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count, is_traced, real_array
from eqgames.core.overrides import honour
from eqgames.core.types import ArrayLike, Count, Key, Number, Self
from eqgames.strategies.base import AbstractStrategy
from eqgames.strategies.spaces import AbstractSpace

_DRAWS = 65_536


class AbstractContinuousStrategy(AbstractStrategy):
    """A distribution over the actions of a space. A subclass defines `batch_shape` and `draw`."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        if "sample" in vars(cls):
            raise TypeError(f"Games never call `{cls.__name__}.sample`: override `draw` instead.")
        honour(cls, "draw", AbstractContinuousStrategy, "support", "at_levels")
        super().__init_subclass__(**keywords)

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that the leaves have beyond one strategy's, such as trials."""

    def _leading_axes(self) -> tuple[int, ...]:
        return self.batch_shape

    @abc.abstractmethod
    def draw(self, key: Key, n: int) -> tuple[Array, Array | None]:
        """`n` actions of one strategy, and the log-probability of any discrete choice behind each.

        Gradients pass through both, so write the actions as a smooth function of fixed noise.
        """

    def support(self) -> tuple[Array, Array] | None:
        """The actions and their probabilities, for exact sums; None if they are infinitely many."""
        return None

    def at_levels(self, levels: Float[Array, " n"]) -> tuple[Array, Array | None] | None:
        """`draw` as a function of uniform numbers in [0, 1), or None if it is not offered.

        Games then integrate over a lattice, whose error falls far faster than that of random draws.
        """
        return None

    @checked
    def sample(self, key: Key, n: Count) -> Array:
        """`n` independent actions, with shape `(n, *space.shape)` after any trials axis."""
        n = count("n", n, minimum=0)
        return for_each_strategy(lambda strategy: strategy.draw(key, n)[0], self)

    def mean(self) -> Array:
        """The mean action. Like `cdf` and `quantile`, it is an estimate for a network."""
        return for_each_strategy(lambda s: jnp.tensordot(*weighted_actions(s)[::-1], axes=1), self)

    def cdf(self, t: ArrayLike) -> Array:
        """The probability of an action of at most `t`, shaped like `t` after any trials axis."""
        points = jnp.asarray(t, float)

        def cdf(strategy: AbstractContinuousStrategy) -> Array:
            actions, totals = _ladder(strategy, "cdf")
            return jnp.pad(totals, (1, 0))[jnp.searchsorted(actions, points, side="right")]

        return for_each_strategy(cdf, self)

    def quantile(self, q: ArrayLike) -> Array:
        """The least action whose `cdf` reaches `q`, shaped like `q` after any trials axis."""
        levels = as_levels(q)

        def quantile(strategy: AbstractContinuousStrategy) -> Array:
            actions, totals = _ladder(strategy, "quantile")
            return actions[jnp.searchsorted(totals[:-1], levels)]

        return for_each_strategy(quantile, self)


def for_each_strategy(function: Callable[[Any], Array], batch: AbstractContinuousStrategy) -> Array:
    """`function` of each strategy along the leading axes."""
    for _ in batch.batch_shape:
        function = eqx.filter_vmap(function)
    return function(batch)


def weighted_actions(strategy: AbstractContinuousStrategy) -> tuple[Array, Array]:
    """The support; or else many actions of equal weight, which are always the same."""
    if (support := strategy.support()) is not None:
        return support
    levels = (jnp.arange(_DRAWS) + 0.5) / _DRAWS
    actions, _ = strategy.at_levels(levels) or strategy.draw(jr.key(0), _DRAWS)
    return actions, jnp.full(_DRAWS, 1 / _DRAWS, actions.dtype)


def as_numbers(actions: Array, method: str) -> Float[Array, " n"]:
    """One number for each action, or an error that names the method that needs that."""
    if actions.size != len(actions):
        raise ValueError(
            f"`{method}` needs actions that are numbers, but these have shape {actions.shape[1:]}. "
            "Use `mean`, or `sample` and pick a coordinate."
        )
    return actions.ravel()


def as_levels(q: Any) -> Array:
    """`q` as probabilities above 0, so that an action that is never played is no quantile."""
    levels = real_array("q", q).astype(float)
    if not is_traced(q) and not 0 <= np.min(q, initial=0) <= np.max(q, initial=0) <= 1:
        raise ValueError(f"`q` must lie between 0 and 1, but is {q}.")
    return jnp.maximum(levels, jnp.finfo(levels.dtype).tiny)


def _ladder(strategy: AbstractContinuousStrategy, method: str) -> tuple[Array, Array]:
    """The actions in order, and the probability up to each."""
    actions, probs = weighted_actions(strategy)
    actions, probs = jax.lax.sort_key_val(as_numbers(actions, method), probs)
    totals = jnp.cumsum(probs)
    return actions, totals / totals[-1]


class Point(AbstractContinuousStrategy):
    """A pure strategy. Projection keeps it feasible, so it can rest exactly on the boundary.

    Example:
        ```python
        import eqgames as eqg

        firm, _ = eqg.cournot().profile([0.3, 0.3])
        print(firm.action)
        ```
    """

    action: Array
    """The action played."""
    space: AbstractSpace = eqx.field(static=True)
    """The player's `Box` or `Simplex`."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.action.shape[: self.action.ndim - len(self.space.shape)]

    def draw(self, key: Key, n: int) -> tuple[Array, None]:
        return jnp.broadcast_to(self.action, (n, *self.space.shape)), None

    def support(self) -> tuple[Array, Array]:
        return self.action[None], jnp.ones(1, self.action.dtype)

    def project(self) -> Self:
        return type(self)(self.space.project(self.action), self.space)

    def tangent(self, direction: Self) -> Self:
        return type(self)(self.space.tangent(self.action, direction.action), self.space)


class Particles(AbstractContinuousStrategy):
    """A mixed strategy that plays `positions[k]` with probability `probs[k]`. Both are trained.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        bids, _ = eqg.all_pay().profile([[0.0, 0.5], 0.3], [[0.4, 0.6], None])
        print(bids.mean(), bids.sample(jr.key(0), 5))
        ```
    """

    positions: Array
    """One action for each particle."""
    logits: Float[Array, "*batch particles"]
    """The log-weights: `probs = softmax(logits)`."""
    space: AbstractSpace = eqx.field(static=True)
    """The player's `Box` or `Simplex`."""

    @property
    def probs(self) -> Float[Array, "*batch particles"]:
        """The probability of each particle."""
        return jax.nn.softmax(self.logits, axis=-1)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.logits.shape[:-1]

    def draw(self, key: Key, n: int) -> tuple[Array, Array]:
        chosen = jr.choice(key, len(self.logits), (n,), p=jax.lax.stop_gradient(self.probs))
        return self.positions[chosen], jax.nn.log_softmax(self.logits)[chosen]

    def support(self) -> tuple[Array, Array]:
        return self.positions, self.probs

    def project(self) -> Self:
        return type(self)(self.space.project(self.positions), self.logits, self.space)

    def tangent(self, direction: Self) -> Self:
        moves = self.space.tangent(self.positions, direction.positions)
        return type(self)(moves, direction.logits, self.space)

    def mix(self, other: Self, weight: Number) -> Self:
        """Each particle joined with its counterpart, at their centre of mass."""
        weight = jnp.asarray(weight, self.logits.dtype)
        theirs = weight * other.probs
        probs = jnp.maximum((1 - weight) * self.probs + theirs, jnp.finfo(theirs.dtype).tiny)
        share = (theirs / probs).reshape(probs.shape + (1,) * len(self.space.shape))
        positions = self.positions + share * (other.positions - self.positions)
        return type(self)(self.space.project(positions), jnp.log(probs), self.space)


class ImplicitDensity(AbstractContinuousStrategy):
    """A mixed strategy that passes normal noise through a network and squashes it into the space.

    The network has one hidden layer with tanh. The squashing map is the sigmoid between two
    bounds, softplus beyond one, and softmax on a simplex.

    Attributes:
        hidden_weight: Of shape `(noise, hidden)`; `hidden_bias` is added to its product.
        output_weight: Of shape `(hidden, size of an action)`; likewise `output_bias`.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        density, _ = eqg.glicksberg_gross().init(jr.key(0))
        print(density.sample(jr.key(1), 5), density.cdf(0.5))
        ```
    """

    hidden_weight: Float[Array, "*batch noise hidden"]
    hidden_bias: Float[Array, "*batch hidden"]
    output_weight: Float[Array, "*batch hidden size"]
    output_bias: Float[Array, "*batch size"]
    space: AbstractSpace = eqx.field(static=True)
    """The player's `Box` or `Simplex`."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.hidden_bias.shape[:-1]

    def __call__(self, noise: Float[Array, "n noise"]) -> Array:
        """The action that each row of `noise` leads to."""
        hidden = jnp.tanh(noise @ self.hidden_weight + self.hidden_bias[None])
        outputs = hidden @ self.output_weight + self.output_bias[None]
        return self.space.squash(outputs.reshape(len(noise), *self.space.shape))

    def draw(self, key: Key, n: int) -> tuple[Array, None]:
        return self(jr.normal(key, (n, len(self.hidden_weight)), self.hidden_weight.dtype)), None
