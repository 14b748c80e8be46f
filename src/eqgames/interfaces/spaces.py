"""The sets that continuous actions are taken from."""

import abc
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array

from eqgames.core.checks import checked, count, is_traced, unmasked
from eqgames.core.trees import Frozen
from eqgames.core.types import ArrayLike, Count, Number

_Map = Callable[[Array], Array]


class AbstractSpace(eqx.Module):
    """A closed set of actions, which is convex unless it is a `Box` of whole numbers.

    A subclass defines `shape`, `project`, `tangent` and `from_unit_cube`, for actions with any
    leading axes. It is never trained, so its fields hold Python numbers and no arrays.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one action."""

    @abc.abstractmethod
    def project(self, actions: Array) -> Array:
        """The nearest actions in the space."""

    @abc.abstractmethod
    def tangent(self, actions: Array, direction: Array) -> Array:
        """The nearest direction that does not leave the space from `actions`."""

    @abc.abstractmethod
    def from_unit_cube(self, fractions: Array) -> Array:
        """Actions all over the space, from uniform numbers in [0, 1] that are shaped like them."""

    @property
    def size(self) -> int:
        """The number of coordinates in one action."""
        return math.prod(self.shape)

    def widths(self, actions: Array) -> Array:
        """The length against which a move counts as large, for each coordinate of `actions`."""
        scatter = jnp.asarray(np.random.default_rng(0).random((64, *self.shape)), actions.dtype)
        extent = jnp.ptp(self.from_unit_cube(scatter), axis=0).max()
        return _like(actions, jnp.where(extent > 0, extent, 1))

    def squash(self, values: Array) -> Array:
        """A smooth map from all real arrays onto the interior, with which a network ends."""
        return self.from_unit_cube(jax.nn.sigmoid(values))


def _constant(name: str, value: object) -> np.ndarray:
    if is_traced(value):
        raise ValueError(
            f"`{name}` must be known outside `jit` and `vmap`: give a Python or NumPy number. "
            "To vary it, keep the space fixed and rescale the action inside the payoff."
        )
    plain = unmasked(name, value)
    try:
        array = np.asarray(plain, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a number or an array of numbers.") from error
    if np.isnan(array).any():
        raise ValueError(f"`{name}` must not be NaN or None: for no bound, give an infinity.")
    return array


def _like(actions: Array, constant: Number | np.bool_) -> Array:
    return jnp.broadcast_to(jnp.asarray(constant, actions.dtype), actions.shape)


def _interior(fractions: Array) -> Array:
    margin = jnp.finfo(fractions.dtype).eps
    return jnp.clip(fractions, margin, 1 - margin)


def _exponential(fractions: Array) -> Array:
    return -jnp.log1p(-_interior(fractions))


def _mask(integer: object, shape: tuple[int, ...]) -> np.ndarray:
    mask = _constant("integer", integer)
    if np.asarray(integer).dtype != bool or mask.shape not in ((), shape):
        raise ValueError(
            "`integer` must be True, False, or a mask of those with the shape of the bounds, "
            f"{shape}, but is {integer}."
        )
    return np.broadcast_to(mask > 0, shape)


class Box(AbstractSpace):
    """The actions with `low <= action <= high` in every coordinate.

    Args:
        low: A number or an array; `-inf` for no lower bound.
        high: Likewise, with `inf`. An action has the shape that the two broadcast to.
        integer: True, or a mask of the coordinates that are whole numbers. Their bounds are
            rounded inwards, and a payoff still gets them as floats.

    Raises:
        ValueError: If `low` exceeds `high`, or the shapes do not fit; or the bounds of a whole
            coordinate hold no whole number, or some that the precision cannot tell apart.

    Example:
        ```python
        import eqgames as eqg, numpy as np

        price = eqg.Box(0, np.inf)
        location = eqg.Box([0, 0], [4, 3])
        plants_and_output = eqg.Box([0, 0], [5, np.inf], integer=[True, False])
        ```
    """

    _low: Frozen = eqx.field(static=True)
    _high: Frozen = eqx.field(static=True)
    _integer: Frozen = eqx.field(static=True)

    def __init__(self, low: ArrayLike, high: ArrayLike, *, integer: ArrayLike = False) -> None:
        low, high = _constant("low", low), _constant("high", high)
        try:
            low, high = np.broadcast_arrays(low, high)
        except ValueError as error:
            raise ValueError(
                f"`low` has shape {low.shape} and `high` has {high.shape}: give both the shape "
                "of an action, or make one a single number."
            ) from error
        if not low.size or ((low > high) | (low == np.inf) | (high == -np.inf)).any():
            raise ValueError(
                f"The box from `low` {low} to `high` {high} is empty: "
                "it needs a coordinate, and `low <= high` with a finite number between them."
            )
        whole = _mask(integer, low.shape)
        least, most = np.where(whole, np.ceil(low) + 0, low), np.where(whole, np.floor(high), high)
        if (least > most).any():
            raise ValueError(f"No whole number lies between `low` {low} and `high` {high}.")
        self._low, self._high, self._integer = Frozen(least), Frozen(most), Frozen(whole)
        self._check_precision(jnp.result_type(float))

    def _check_precision(self, dtype: DTypeLike) -> None:
        ends, exact = abs(np.stack([self.low, self.high])), 2 ** (jnp.finfo(dtype).nmant + 1)
        if (self.integer & np.isfinite(ends) & (ends > exact)).any():
            raise ValueError(
                f"{np.dtype(dtype)} holds every whole number only up to {exact:,}, and {self} goes "
                "beyond. Give an infinity for a bound that does not bind, count in larger units, "
                "or set `JAX_ENABLE_X64=1`."
            )

    @property
    def low(self) -> np.ndarray:
        """The lower bounds."""
        return self._low.array

    @property
    def high(self) -> np.ndarray:
        """The upper bounds."""
        return self._high.array

    @property
    def integer(self) -> np.ndarray:
        """Whether each coordinate is a whole number."""
        return self._integer.array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def widths(self, actions: Array) -> Array:
        width = self.high - self.low
        fixed = _like(actions, np.where(width > 0, width, 1))
        if np.isfinite(width).all():
            return fixed
        return jnp.where(jnp.isfinite(fixed), fixed, jnp.maximum(jnp.abs(actions), 1))

    def project(self, actions: Array) -> Array:
        if self.integer.any():
            self._check_precision(actions.dtype)
            nearest = jnp.where(abs(actions) <= 0.5, 0, jnp.round(actions))  # Never minus zero.
            actions = jnp.where(np.broadcast_to(self.integer, actions.shape), nearest, actions)
        # `jnp.clip` would halve the derivative on the boundary.
        low, high = _like(actions, self.low), _like(actions, self.high)
        return jnp.where(actions < low, low, jnp.where(actions > high, high, actions))

    def tangent(self, actions: Array, direction: Array) -> Array:
        under = (actions <= _like(actions, self.low)) & (direction < 0)
        over = (actions >= _like(actions, self.high)) & (direction > 0)
        if self.integer.any():
            over |= np.broadcast_to(self.integer, actions.shape)
        return jnp.where(under | over, 0, direction)

    def _place(self, values: Array, share: _Map, distance: _Map, free: _Map) -> Array:
        """A share of the width, a distance from the only bound, or a free value: as fits."""
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        half = self.integer / 2  # So that rounding gives the ends their full share.
        low, high = np.where(below, self.low - half, 0), np.where(above, self.high + half, 0)
        actions = _like(values, np.where(below, low, high))
        for factor, placed in (
            ((below & above) * (high - low), share),
            (below.astype(float) - above, distance),
            (~below & ~above, free),
        ):
            if factor.any():
                actions += _like(values, factor) * placed(values)
        return self.project(actions)  # Rounding can pass the upper bound.

    def squash(self, values: Array) -> Array:
        return self._place(values, jax.nn.sigmoid, jax.nn.softplus, lambda v: v)

    def from_unit_cube(self, fractions: Array) -> Array:
        return self._place(fractions, lambda f: f, _exponential, lambda f: ndtri(_interior(f)))

    def __repr__(self) -> str:
        mask = f", integer={self.integer.all() or self._integer}" * bool(self.integer.any())
        return f"Box({self._low}, {self._high}{mask})"


class Simplex(AbstractSpace):
    """The ways to divide `total` into `parts` amounts, none negative.

    Args:
        parts: The length of an action.
        total: What its entries sum to.

    Raises:
        ValueError: If `parts` is below 1, or `total` is not positive.

    Example:
        ```python
        import eqgames as eqg, jax.numpy as jnp

        budget = eqg.Simplex(3, total=10)
        print(budget.project(jnp.array([8.0, 8.0, -1.0])))
        ```
    """

    parts: int = eqx.field(static=True)
    total: float = eqx.field(static=True)

    @checked
    def __init__(self, parts: Count, *, total: Number = 1.0) -> None:
        self.parts = count("parts", parts)
        amount = _constant("total", total)
        if amount.ndim or not 0 < amount < np.inf:
            raise ValueError(f"`total` must be one positive finite number, not {total}.")
        self.total = float(amount)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.parts,)

    def _totals(self, actions: Array) -> Array:
        return _like(actions[..., :1], self.total)

    def widths(self, actions: Array) -> Array:
        return jnp.broadcast_to(self._totals(actions), actions.shape)

    def project(self, actions: Array) -> Array:
        # A sum that is off by rounding must not lift an action off the face that it is on.
        rounding = 4 * jnp.finfo(actions.dtype).eps * self.widths(actions)
        least = jnp.where(actions <= 0, rounding, jnp.zeros_like(actions))
        # Far from the simplex, the total would be lost in rounding.
        actions = actions - jax.lax.stop_gradient(actions.max(axis=-1, keepdims=True))
        return _level(actions, least, self._totals(actions))

    def tangent(self, actions: Array, direction: Array) -> Array:
        return _level(direction, jnp.where(actions <= 0, 0.0, -jnp.inf), 0.0)

    def squash(self, values: Array) -> Array:
        return self._totals(values) * jax.nn.softmax(values, axis=-1)

    def from_unit_cube(self, fractions: Array) -> Array:
        waits = _exponential(fractions)
        return self._totals(waits) * waits / waits.sum(axis=-1, keepdims=True)


class Simplices(Simplex):
    """Several of one length, in rows, each with its own total."""

    totals: Frozen = eqx.field(static=True)

    def __init__(self, spaces: Sequence[Simplex]) -> None:
        self.parts, self.total = spaces[0].parts, 1.0
        self.totals = Frozen([[space.total] for space in spaces])

    def _totals(self, actions: Array) -> Array:
        return _like(actions[..., :1], self.totals.array)


def _level(values: Array, least: Array, total: Array | float) -> Array:
    """Shift `values` alike so that they sum to `total`, with 0 for those that fall below `least`.

    Michelot (1986): drop what falls short and shift again. It needs no sort.
    """

    def shifted(values: Array, kept: Array) -> Array:
        excess = jnp.where(kept, values, 0).sum(axis=-1, keepdims=True) - total
        return values - excess / jnp.maximum(kept.sum(-1, values.dtype, keepdims=True), 1)

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, _ = state
        negative = kept & (shifted(jax.lax.stop_gradient(values), kept) < least)
        return kept & ~negative, negative.any()

    start = (jnp.ones(values.shape, bool), jnp.array(True))
    kept, _ = jax.lax.while_loop(lambda state: state[1], drop, start)
    return jnp.where(kept, shifted(values, kept), 0)
