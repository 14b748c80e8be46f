"""Robust scales: how large some payoffs are, leaving out the penalties among them.

A penalty is an outlier: it lies many times farther from the rest than they spread. The rules are
our own heuristics, and their values are empirical.
"""

from types import ModuleType
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.types import Number

FORBIDDEN = 1e30
"""What stands for an infinite payoff in sums, where it may have a weight of 0."""

ISOLATION = 8.0  # A cluster ends where the next value is this many times as far off.
_ISOLATION_OF_A_PAIR = 1e3  # Two values alone are weak evidence of a cluster.
LEAP = 300.0  # A size this many times the one before it is taken for a penalty.
_ROUNDINGS = 4  # A change of so few may come from evaluating the payoff alone.
_FEW = 8  # With no more distinct values, even differences at rounding may be the game.
_MOST_VALUES = 4096  # Bounds the cost of sorting a row.

_Array = TypeVar("_Array", bound=Array | np.ndarray)


def thinned(values: Any) -> Any:
    """Each row, or a fixed scatter of its entries if it is long."""
    rows = values.reshape(len(values), -1)
    if rows.shape[1] <= _MOST_VALUES:
        return rows
    return rows[:, np.random.default_rng(0).integers(rows.shape[1], size=_MOST_VALUES)]


def ordinary_bounds(rows: _Array) -> tuple[_Array, _Array]:
    """The ends of the cluster in which each row's distinct finite values lie thickest.

    It takes NumPy or JAX arrays. A row of one value gives that twice, and a row of none gives 0.
    """
    xp: Any = np if isinstance(rows, np.ndarray) else jnp
    values = xp.sort(xp.where(xp.isfinite(rows), rows, xp.inf), axis=1)
    values = xp.concatenate([values, xp.full_like(values[:, :1], xp.inf)], axis=1)
    coarseness = (
        np.finfo(values.dtype).eps ** 0.8
    )  # Values that share 80% of their digits are alike.
    values = xp.sort(xp.where(_repeats(xp, values, coarseness), xp.inf, values), axis=1)
    count = xp.isfinite(values).sum(axis=1, keepdims=True)

    def at(index: Array | np.ndarray) -> Array | np.ndarray:
        return xp.take_along_axis(values, xp.clip(index, 0, values.shape[1] - 1), axis=1)

    # A window of several values, so that a few which differ by rounding are no cluster.
    window = xp.floor(xp.cbrt(count + 0.5)).astype(int)
    ends = at(np.arange(values.shape[1])[None] + window)
    spans = xp.where(xp.isfinite(ends), ends - xp.where(xp.isfinite(values), values, 0), xp.inf)
    first = spans.argmin(axis=1, keepdims=True)
    # Many different penalties can outnumber a few payoffs, so the two highest are a second seed.
    lows = xp.stack([at(first), at(count - 2)])
    highs = xp.stack([at(xp.minimum(first + window, count - 1)), at(count - 1)])
    lows, highs = (xp.where(xp.isfinite(end), end, 0) for end in (lows, highs))

    distances = xp.sort(xp.abs(values[None] - highs), axis=2)
    isolation = np.array([ISOLATION, _ISOLATION_OF_A_PAIR], values.dtype)[:, None, None]
    breaks = (distances >= highs - lows) & (xp.roll(distances, -1, axis=2) / isolation > distances)
    radii = xp.where(breaks, distances, xp.inf).min(axis=2, keepdims=True)
    inside = (xp.abs(values[None] - highs) <= radii) & xp.isfinite(values)[None]
    lows = xp.where(inside, values[None], highs).min(axis=2)
    highs = xp.where(inside, values[None], highs).max(axis=2)
    noise = coarseness * xp.abs(highs[1])
    second = (noise < highs[1] - lows[1]) & (highs[1] - lows[1] < highs[0] - lows[0])
    return xp.where(second, lows[1], lows[0]), xp.where(second, highs[1], highs[0])


def _repeats(xp: ModuleType, values: _Array, coarseness: Number) -> _Array:
    """Which sorted values equal the one before. Rounding does not count, unless it is the game."""
    bits = int(np.log2(coarseness / np.finfo(values.dtype).eps))
    bins = values.view(f"int{8 * values.dtype.itemsize}") >> bits
    equal, alike = (x == xp.roll(x, 1, axis=1) for x in (values, bins))
    # A large offset leaves all the ordinary payoffs within a few roundings of each other.
    finite = xp.where(xp.isfinite(values), values, xp.nan)
    spans = xp.roll(finite, -(values.shape[1] // 3), axis=1) - finite
    is_crowded = ((spans > 0) & (spans < 2 * coarseness * xp.abs(finite))).any(axis=1)
    has_others = (~alike).sum(axis=1) > _FEW
    return equal | (alike & (has_others & ~is_crowded)[:, None])


def beyond_rounding(before: Array, after: Array) -> Array:
    """The size of each change; 0 if it is not finite, or could be rounding alone."""
    changes = jnp.abs(after - before)
    noise = _ROUNDINGS * jnp.finfo(changes.dtype).eps * jnp.abs(before)
    return jnp.where(jnp.isfinite(changes) & (changes > noise), changes, 0)


def _ascending(sizes: Array) -> Array:
    return jnp.sort(jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, jnp.inf))


def ordinary_size(sizes: Array) -> Array:
    """The largest size in each row that is reached from the small ones by no great leap."""
    ordered = _ascending(sizes)
    following = jnp.concatenate([ordered[..., 1:], jnp.full_like(ordered[..., :1], jnp.inf)], -1)
    is_late = jnp.broadcast_to(jnp.arange(sizes.shape[-1]) >= 2, sizes.shape)
    leaps = jnp.isinf(following) | (is_late & (following > LEAP * ordered))
    return jnp.nan_to_num(jnp.where(leaps, ordered, jnp.inf).min(axis=-1), posinf=0)
