"""The one search for a better reply: screen candidates, sweep along lines, and climb.

All players search at once. A kind of game offers candidates, may climb in a way of its own, and
scores what is found. The counts are empirical: more find narrower peaks, at an expectation each.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.types import PerPlayer, Vector
from eqgames.interfaces.integers import integer_mask
from eqgames.interfaces.joint_spaces import Product
from eqgames.search.climber import Climber
from eqgames.search.integers import MOST_LISTED, assignments, is_enumerable
from eqgames.search.lines import ABSOLUTE, beats, sweep
from eqgames.search.terrain import COARSE, Effort, Rows, Terrain

Heights: TypeAlias = Float[Array, "_ players"]


_CLOSE = np.geomspace(1e-6, 0.3, 128)  # Distances in sizes of the action, from that of a tie.
_SHELLS = np.outer(np.geomspace(0.5, 1e3, 12), np.ones(32))  # Each row's best starts a climb.
_FROM_ZERO = np.geomspace(ABSOLUTE[1], ABSOLUTE[-1], 128)
_FARTHEST = 2.0**20  # In sizes. Beyond it, the rounding of any indifference would be a large gain.
_BEST_OF = 4  # A scattered start is the best of this many candidates.
_FIRST_STEP, _PROBE_EVERY = 0.02, 3  # In sizes of the action; in steps of a climb.
_BRANCHES = 64  # Values of the whole coordinates, for each of which the others are searched.


class Starts(NamedTuple):
    """How many actions to climb from, beside the sweep's end and the best at each distance."""

    centres: int = 0
    scattered: int = 0
    best: int = 0
    swept: int = 0
    """Of all those, the first so many are swept as well."""


def cycled(rows: Array, length: int) -> Array:
    """`rows` repeated or cut to this length."""
    return rows if len(rows) == length else jnp.resize(rows, (length, *rows.shape[1:]))


def candidates(terrain: Terrain, centres: Rows, offered: Rows) -> Rows:
    """The `centres`, what is `offered`, and ladders in every direction from zero and from those."""
    generator, dtype = np.random.default_rng(0), centres.dtype
    lengths = np.append(_CLOSE, _SHELLS)[:, None]
    around = cycled(centres, len(lengths))
    parts = np.split(generator.normal(size=around.shape), terrain.blocks.starts[1:], axis=1)
    directions = np.hstack([part / np.linalg.norm(part, axis=1, keepdims=True) for part in parts])
    moves = (lengths * directions).astype(dtype)
    outward = _FROM_ZERO[:, None] * generator.normal(size=(len(_FROM_ZERO), centres.shape[1]))
    outward = (outward if terrain.is_signed else abs(outward)).astype(dtype)
    reach = _FARTHEST * jnp.maximum(terrain.high - terrain.low, jnp.abs(centres[0]))[None]
    far = terrain.project(jnp.zeros_like(centres[0]))[None] + jnp.clip(outward, -reach, reach)
    near = around + moves * jax.vmap(terrain.units)(around)
    return jax.vmap(terrain.project)(jnp.concatenate([centres, offered, far, near]))


def explore(
    terrain: Terrain, centres: Rows, offered: Rows, starts: Starts | None = None
) -> tuple[Rows, Heights]:
    """Where a sweep from the best candidate ends, then any `starts`; and each player's values.

    The first of the `centres` is in play. The best candidates come last, in falling order.
    """
    if (space := terrain.discrete) is not None:
        # Candidates are thinned by the stride, so these are screened apart.
        best, _ = _best_assignments(terrain, space, centres[0], 1)
        centres = jnp.concatenate([best, centres[1:]])
    tried = candidates(terrain, centres, offered)
    tried = tried[:: terrain.effort.stride] if starts is None else tried
    scores = terrain._replace(project=lambda x: x).scores(tried)
    leaders = scores.argmax(axis=0) * beats(scores.max(axis=0), scores[0])
    if starts is None:
        end, height = sweep(terrain, terrain.chosen(tried, leaders[None])[0])
        return end[None], height[None]

    def best_of(first: int, groups: int, each: int) -> Array:
        firsts = first + each * np.arange(groups)[:, None]
        return scores[firsts + np.arange(each)[None]].argmax(axis=1) + firsts

    # The best tend to share one hill, so others join them.
    choices = jnp.concatenate(
        [
            leaders[None],
            np.tile(np.arange(starts.centres)[:, None], (1, len(leaders))),
            best_of(len(tried) - _SHELLS.size, *_SHELLS.shape),
            best_of(len(centres), starts.scattered, _BEST_OF),
            jax.lax.top_k(scores.T, starts.best)[1].T,
        ]
    )
    rows, count = terrain.chosen(tried, choices), 1 + starts.swept
    ends, heights = jax.vmap(partial(sweep, terrain))(rows[:count])
    unswept = jnp.take_along_axis(scores, choices[count:], axis=0)
    if space is not None and any(0 < integer_mask(p).sum() < p.size for p in space.parts):
        # Opening a plant pays only once its output is set too, which no one line does.
        coarse = terrain._replace(effort=COARSE) if terrain.effort == Effort() else terrain
        held = partial(sweep, coarse, held=integer_mask(space))
        branches, tops = jax.vmap(held)(assignments(space, ends[0], _BRANCHES))
        ends, heights = jnp.concatenate([ends, branches]), jnp.concatenate([heights, tops])
    return jnp.concatenate([ends, rows[count:]]), jnp.concatenate([heights, unswept])


def _best_assignments(
    terrain: Terrain, space: Product, x: Vector, count: int
) -> tuple[Rows, Heights]:
    """The best of `x` and its `assignments`, in falling order. Only a real gain displaces `x`."""
    tried = jax.vmap(terrain.project)(jnp.vstack([x, assignments(space, x, MOST_LISTED)]))
    scores = terrain._replace(project=lambda x: x).scores(tried)
    ranks = jnp.where(beats(scores, scores[:1]), scores, jnp.minimum(scores, scores[:1]))
    choices = jax.lax.top_k(ranks.T, min(count, len(tried)))[1].T
    return terrain.chosen(tried, choices), jnp.take_along_axis(scores, choices, axis=0)


def exhaust(terrain: Terrain, x: Vector, count: int = 1) -> tuple[Rows, Heights] | None:
    """The `count` best of all actions, and their values; None if there are too many to score."""
    space = terrain.discrete
    return _best_assignments(terrain, space, x, count) if space and is_enumerable(space) else None


def climb(terrain: Terrain, starts: Rows, steps: int, has_gradient: bool) -> tuple[Rows, Heights]:
    """Where L-BFGS and random probes lead from each start, and each player's value there."""
    blocks = terrain.blocks

    def step(climber: Climber, inputs: tuple[Array, Vector]) -> tuple[Climber, None]:
        probing, noise = inputs
        tried = terrain.project(jnp.where(probing, climber.probe(noise), climber.uphill(blocks)))
        values, gradient = with_gradient(terrain.values, tried, has_gradient)
        gradient = terrain.tangent(tried, gradient)
        return climber.after(blocks, tried, blocks.spread(values), gradient, probing), None

    def from_one(start: Vector, noise: Array) -> tuple[Vector, PerPlayer]:
        probes = np.arange(1, steps + 1) % _PROBE_EVERY == 0
        climber, _ = jax.lax.scan(
            step, Climber.start(start, terrain.units(start), _FIRST_STEP), (probes, noise)
        )
        return climber.best, climber.value[blocks.starts]

    noise = np.random.default_rng(0).normal(size=(len(starts), steps, starts.shape[1]))
    noise /= np.repeat(blocks.sizes**0.5, blocks.sizes)
    return jax.vmap(from_one)(starts, jnp.asarray(noise, starts.dtype))


def with_gradient(
    values: Callable[[Vector], PerPlayer], own: Vector, exists: bool
) -> tuple[PerPlayer, Vector]:
    """The values, and each player's gradient in their own action; 0 unless that `exists`."""
    if not exists:
        return values(own), jnp.zeros_like(own)
    earned, pull_back = jax.vjp(values, own)
    return earned, pull_back(jnp.ones_like(earned))[0]
