"""What the search for a better reply moves over: spaces of actions, or any parameters."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from eqgames.core.types import PerPlayer, Profile, Vector
from eqgames.interfaces.integers import has_integers
from eqgames.interfaces.joint_spaces import Product
from eqgames.interfaces.spaces import Box, Simplex
from eqgames.interfaces.strategy import project, tangent
from eqgames.search.climber import Blocks, Layout, flatten, units_of

Rows: TypeAlias = Float[Array, "_ _"]


class Effort(NamedTuple):
    """How closely a search looks."""

    stride: int = 1
    """Of the points on a line, and of the candidates, it takes one in so many."""
    zoom: int = 6
    """Each finer grid is this much narrower. Halving takes the fewest values."""
    peaks: int | None = None
    """How many of a line's peaks it closes in on; by default, two of each ladder."""
    precision: float = 0.0
    """The share of a bracket at which it stops, if that comes before rounding."""


COARSE = Effort(stride=2, zoom=3, peaks=2)
"""For a costly payoff. With fewer rungs, a ladder steps over all prices at which a good sells."""


class Terrain(NamedTuple):
    """What is searched. A vector holds one action for each player, and is scored for each."""

    values: Callable[[Vector], PerPlayer]
    project: Callable[[Vector], Vector]
    tangent: Callable[[Vector, Vector], Vector]
    units: Callable[[Vector], Vector]
    """The length of a large move from an action, in each coordinate."""
    blocks: Blocks
    low: Vector
    high: Vector
    """With `low`, the ends of the even grid."""
    is_signed: bool = True
    """False if no coordinate can be negative."""
    effort: Effort = Effort()
    payers: np.ndarray | None = None
    """For each coordinate of a simplex, the one whose change it makes up for; otherwise -1."""
    discrete: Product | None = None
    """The joint space, if any of its coordinates are whole numbers."""

    def scores(self, rows: Array) -> Array:
        """The values of actions along any leading axes, once projected."""
        flat = rows.reshape(-1, rows.shape[-1])
        values = jax.vmap(lambda x: self.values(self.project(x)))(flat)
        return usable(values).reshape(*rows.shape[:-1], -1)

    def chosen(self, rows: Array, choices: Array) -> Array:
        """Each player's part of the rows that they choose. `choices` has a last axis of players."""
        return jnp.take_along_axis(rows, self.blocks.spread(choices), axis=-2)


def usable(scores: Array) -> Array:
    """`scores`, with minus infinity for any that is not finite."""
    return jnp.where(jnp.isfinite(scores), scores, -jnp.inf)


def terrain_of_parameters(
    values: Callable[[Vector], PerPlayer], like: Profile, draws: Rows
) -> Terrain:
    """Values over the trained numbers of any strategies, of which `draws` are typical."""
    layout = Layout(like)

    def strategies(x: Vector) -> Profile:
        return eqx.combine(layout.unflatten(x), like)

    def units(x: Vector) -> Vector:
        return jnp.where((sizes := layout.largest(x)) > 0, sizes, 1)

    return Terrain(
        values,
        lambda x: flatten(project(strategies(x))),
        lambda x, move: flatten(tangent(strategies(x), strategies(move))),
        units,
        layout,
        draws.min(axis=0),
        draws.max(axis=0),
    )


def terrain_of(space: Product, values: Callable[[Vector], PerPlayer], dtype: DTypeLike) -> Terrain:
    """Values over a joint space."""
    low, high = space.from_unit_cube(jnp.asarray(np.outer([0, 1], np.ones(space.size)), dtype))
    blocks, payers = Blocks(space.sizes), None
    is_share = np.repeat([isinstance(part, Simplex) for part in space.parts], space.sizes)
    if is_share.any():
        low, high = jnp.where(is_share, 0, low), jnp.where(is_share, space.widths(high), high)
        nexts = [
            x + np.roll(np.arange(n), 1) for x, n in zip(blocks.starts, space.sizes, strict=True)
        ]
        payers = np.where(is_share, np.concatenate(nexts), -1)
    is_signed = not all(
        isinstance(part, Simplex) or (isinstance(part, Box) and (part.low >= 0).all())
        for part in space.parts
    )

    def units(x: Vector) -> Vector:
        return units_of(x, space.widths(x), blocks)

    terrain = Terrain(
        values, space.project, space.tangent, units, blocks, low, high, is_signed, Effort(), payers
    )
    if not has_integers([space]):
        return terrain
    # With no continuous coordinate to climb in, a player follows the relaxation's gradient.
    relaxed = Product(
        tuple(
            Box(part.low, part.high) if isinstance(part, Box) and part.integer.all() else part
            for part in space.parts
        )
    )
    return terrain._replace(tangent=relaxed.tangent, discrete=space)
