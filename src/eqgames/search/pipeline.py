"""The one search for a better reply: screen candidates, sweep along lines, and climb.

All players search at once. A kind of game offers candidates and a way to climb, and scores what is
found. The counts are empirical: more find narrower peaks, and each costs an expectation.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.search.lines import ABSOLUTE, Rows, Terrain, beats, sweep

Heights: TypeAlias = Float[Array, "_ players"]
Climb: TypeAlias = Callable[[Rows], tuple[Rows, Heights]]
"""From starts to the local maxima above them, and each player's value there."""

_RUNGS = 256  # Of each ladder in random directions.
_NEARBY = np.geomspace(1e-6, 1e3, _RUNGS)  # In sizes of the action: from a tie to far past it.
_BEST_OF = 4  # A scattered start is the best of this many candidates.


def cycled(rows: Array, length: int) -> Array:
    """`rows` repeated or cut to this length."""
    return rows if len(rows) == length else jnp.resize(rows, (length, *rows.shape[1:]))


def candidates(terrain: Terrain, centres: Rows, offered: Rows) -> Rows:
    """The `centres`, what is `offered`, and ladders in every direction from those and from zero."""
    noise = np.random.default_rng(0).normal(size=(2, _RUNGS, centres.shape[1]))
    around = cycled(centres, _RUNGS)
    sizes = jax.vmap(terrain.blocks.largest)(around)
    moves = (_NEARBY[:, None] * noise[0]).astype(around.dtype)
    lengths = np.geomspace(ABSOLUTE[1], ABSOLUTE[-1], _RUNGS)[:, None]
    moves_from_zero = lengths * (noise[1] if terrain.is_signed else abs(noise[1]))
    origin = terrain.project(jnp.zeros_like(centres[0]))
    far = origin[None] + moves_from_zero.astype(around.dtype)
    # Far out on an open side, the rounding of any indifference would be a large gain.
    reach = 2.0**20 * jnp.maximum(terrain.high - terrain.low, sizes[0])[None]
    ladders = around + moves * jnp.where(sizes > 0, sizes, 1), jnp.clip(far, -reach, reach)
    return jax.vmap(terrain.project)(jnp.concatenate([centres, offered, *ladders]))


def search(
    terrain: Terrain,
    centres: Rows,
    offered: Rows,
    climb: Climb | None = None,
    *,
    starts: tuple[int, int, int] = (1, 0, 0),
    spares: int = 0,
) -> tuple[Rows, Heights]:
    """Some good actions for each player, and their values.

    The first of the `centres` is in play. The climbs start from where the sweep ends; and from as
    many of the first centres, of the best candidates, and of the first on offer as `starts` says.
    The best `spares` of the candidates are returned too.
    """
    tried = candidates(terrain, centres, offered)
    scores = terrain._replace(project=lambda x: x).scores(tried)
    leaders = scores.argmax(axis=0) * beats(scores.max(axis=0), scores[0])
    rows, heights = (x[None] for x in sweep(terrain, terrain.chosen(tried, leaders[None])[0]))
    if climb is None:
        return rows, heights
    own, best, scattered = starts
    highest, ranks = (x.T for x in jax.lax.top_k(scores.T, max(best, spares)))
    # The best tend to share one hill, so others join them.
    firsts = len(centres) + _BEST_OF * np.arange(scattered)[:, None]
    groups = scores[firsts + np.arange(_BEST_OF)[None]]
    others = terrain.chosen(tried, jnp.concatenate([ranks[:best], firsts + groups.argmax(axis=1)]))
    ends, tops = climb(jnp.concatenate([rows, tried[:own], others]))
    rows = jnp.concatenate([rows, ends, terrain.chosen(tried, ranks[:spares])])
    return rows, jnp.concatenate([heights, tops, highest[:spares]])
