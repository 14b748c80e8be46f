"""A strategy that holds a density and atoms together."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.lattice import golden_strides
from eqgames.core.types import ArrayLike, Key, Number, Self, Tree
from eqgames.strategies.continuous import (
    Particles,
    Point,
    as_levels,
    as_numbers,
    for_each_strategy,
)


class Cells(Particles):
    """Particles with a width: a density and atoms together, at places that move.

    With probability `probs[k]` it plays uniformly within the box of size `widths[k]` around
    `positions[k]`, projected into the space. A cell of no width is an atom. `solve` answers with
    cells where a payoff jumps. Their `cdf` and `quantile` are exact.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        bids, _ = eqg.solve(eqg.all_pay(), key=jr.key(0)).profile
        print(bids.quantile([0.25, 0.5, 0.75]))
        ```
    """

    widths: Array
    """The sides of each cell, shaped like `positions`."""

    def draw(self, key: Key, n: int) -> tuple[Array, Array]:
        cell_key, place_key = jr.split(key)
        chosen = jr.choice(cell_key, len(self.logits), (n,), p=jax.lax.stop_gradient(self.probs))
        fractions = jr.uniform(place_key, (n, *self.space.shape), self.positions.dtype)
        return within(self, chosen, fractions), jax.nn.log_softmax(self.logits)[chosen]

    def at_levels(self, levels: Float[Array, " n"]) -> tuple[Array, Array]:
        probs = jax.lax.stop_gradient(self.probs)
        chosen, ends = pick(probs, levels)
        first = jnp.clip(1 - (ends - levels) / jnp.maximum(probs[chosen], 1e-30), 0, 1)
        fractions = fill_out(first, len(levels) * levels, self.space.shape)
        return within(self, chosen, fractions), jax.nn.log_softmax(self.logits)[chosen]

    def project(self) -> Self:
        widths = jnp.maximum(self.widths, 0)
        return type(self)(self.space.project(self.positions), self.logits, self.space, widths)

    def tangent(self, direction: Tree) -> Self:
        moves = self.space.tangent(self.positions, direction.positions)
        widths = jnp.where((self.widths <= 0) & (direction.widths < 0), 0, direction.widths)
        return type(self)(moves, direction.logits, self.space, widths)

    def mix(self, other: Tree, weight: Number) -> Self:
        """Each cell joined with its counterpart, at their centre of mass."""
        own, theirs = (Particles(s.positions, s.logits, s.space) for s in (self, other))
        joined = own.mix(theirs, weight)
        widths = self.widths + jnp.asarray(weight, self.widths.dtype) * (other.widths - self.widths)
        return type(self)(joined.positions, joined.logits, self.space, widths)

    def cdf(self, t: ArrayLike) -> Array:
        return for_each_strategy(lambda s: _share_below(s, jnp.asarray(t, float), True), self)

    def quantile(self, q: ArrayLike) -> Array:
        levels = as_levels(q)

        def quantile(cells: Cells) -> Array:
            as_numbers(cells.positions, "quantile")
            corners = jnp.sort(jnp.concatenate(edges(cells)).ravel())
            shares = [_share_below(cells, corners, closed) for closed in (False, True)]
            totals, actions = jax.lax.cummax(jnp.stack(shares, 1).ravel()), corners.repeat(2)
            above = jnp.clip(jnp.searchsorted(totals, levels), 1, len(totals) - 1)
            rise = jnp.maximum(totals[above] - totals[above - 1], 1e-30)
            short = jnp.clip((totals[above] - levels) / rise, 0, 1)
            return actions[above] - short * (actions[above] - actions[above - 1])

        return for_each_strategy(quantile, self)


def edges(cells: Cells) -> tuple[Array, Array]:
    """Each cell's lowest and highest corner, in the space."""
    low, high = (cells.space.project(cells.positions + s * cells.widths) for s in (-0.5, 0.5))
    return low, high


def within(cells: Cells, chosen: Array, fractions: Array) -> Array:
    """The actions that lie these fractions of the way across the chosen cells."""
    offsets = (fractions.astype(cells.widths.dtype) - 0.5) * cells.widths[chosen]
    return cells.space.project(cells.positions[chosen] + offsets)


def pick(probs: Array, levels: Array) -> tuple[Array, Array]:
    """The entry that each level in [0, 1) falls on, and the probability up to its end."""
    numbers = jnp.arange(len(probs))
    totals = jnp.where(numbers[None] <= numbers[:, None], probs[None], 0).sum(axis=1)
    passed = (totals[None, :-1] <= totals[-1] * levels[:, None]) & (totals < totals[-1])[None, :-1]
    chosen = passed.sum(axis=1)
    return chosen, totals[chosen] / totals[-1]


def fill_out(first: Array, counts: Array, shape: tuple[int, ...]) -> Array:
    """Fractions shaped like actions: `first`, then others that spread evenly as `counts` rise."""
    strides = jnp.asarray(golden_strides(int(np.prod(shape)) - 1), first.dtype)
    rest = (0.5 + counts[:, None] * strides[None]) % 1
    return jnp.concatenate([first[:, None], rest], axis=1).reshape(len(first), *shape)


def _share_below(cells: Cells, points: Array, closed: bool) -> Array:
    centres, widths = as_numbers(cells.positions, "cdf"), cells.widths.ravel()
    low, high = (corner.ravel() for corner in edges(cells))
    beyond = jnp.greater_equal if closed else jnp.greater

    def share(point: Array) -> Array:
        across = jnp.clip(0.5 + (point - centres) / jnp.where(widths > 0, widths, 1), 0, 1)
        shares = jnp.where(beyond(point, high), 1, jnp.where(beyond(point, low), across, 0))
        return jnp.minimum((cells.probs * shares).sum(), 1)

    return jax.vmap(share)(points.ravel()).reshape(points.shape)


def cells_like(template: Any, size: int) -> Any:
    """The shapes of `size` cells, which may stand in for a game's point or particles."""
    if not isinstance(template, Point | Particles):
        return template
    dtype = jax.tree.leaves(template)[0].dtype

    def blank() -> Cells:
        actions = jnp.zeros((size, *template.space.shape), dtype)
        return Cells(actions, jnp.zeros(size, dtype), template.space, actions)

    return jax.eval_shape(blank)


def as_particles(strategy: Point | Particles) -> Particles:
    """A point as a single particle, and cells as their centres."""
    if isinstance(strategy, Point):
        return Particles(strategy.action[None], jnp.zeros(1, strategy.action.dtype), strategy.space)
    return Particles(strategy.positions, strategy.logits, strategy.space)


def with_atoms(like: Point | Particles, positions: Array, logits: Array) -> Point | Particles:
    """A strategy built like `like` that plays these atoms. Spare places double them."""
    if isinstance(like, Point):
        return dataclasses.replace(like, action=positions[0])
    copies = np.arange(like.logits.shape[0]) % len(logits)
    shares = jnp.asarray(np.log(np.bincount(copies))[copies], logits.dtype)
    fields = {"positions": positions[copies], "logits": logits[copies] - shares}
    if isinstance(like, Cells):
        fields["widths"] = jnp.zeros_like(fields["positions"])
    return dataclasses.replace(like, **fields)
