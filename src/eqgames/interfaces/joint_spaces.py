"""All players' actions as one vector, and the space of such vectors."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.types import Profile
from eqgames.interfaces.spaces import AbstractSpace, Box, Simplex, Simplices

_MOST_RIVALS = 256  # That one player is compared with.


class _Group(NamedTuple):
    """Coordinates that one call of a space can handle, and the shape that it takes them in."""

    space: AbstractSpace
    columns: np.ndarray
    shape: tuple[int, ...]


class Product(AbstractSpace):
    """Joint actions as vectors: each player's coordinates in turn."""

    parts: tuple[AbstractSpace, ...] = eqx.field(static=True)

    @property
    def sizes(self) -> np.ndarray:
        """The number of each player's coordinates."""
        return np.array([part.size for part in self.parts])

    @property
    def shape(self) -> tuple[int, ...]:
        return (_arrangement(self.parts)[1].size,)

    def _apply(self, method: str, *vectors: Array) -> Array:
        (groups, order), leading = _arrangement(self.parts), vectors[0].shape[:-1]

        def apply(group: _Group) -> Array:
            own = vectors if len(groups) == 1 else [x[..., group.columns] for x in vectors]
            result = getattr(group.space, method)(*(x.reshape(leading + group.shape) for x in own))
            return result.reshape(*leading, len(group.columns))

        results = list(map(apply, groups))
        return results[0] if len(groups) == 1 else jnp.concatenate(results, axis=-1)[..., order]

    def project(self, actions: Array) -> Array:
        return self._apply("project", actions)

    def tangent(self, actions: Array, direction: Array) -> Array:
        return self._apply("tangent", actions, direction)

    def from_unit_cube(self, fractions: Array) -> Array:
        return self._apply("from_unit_cube", fractions)

    def widths(self, actions: Array) -> Array:
        return self._apply("widths", actions)


@functools.lru_cache(maxsize=32)
def _arrangement(parts: tuple[AbstractSpace, ...]) -> tuple[list[_Group], np.ndarray]:
    """All boxes as one box, and like spaces side by side; and how to undo that order."""
    members, columns, start = defaultdict(list), defaultdict(list), 0
    for part in parts:
        sort = {Box: None, Simplex: part.size}.get(type(part), part)
        members[sort].append(part)
        columns[sort].extend(range(start, start + part.size))
        start += part.size

    def group(spaces: list, columns: list[int]) -> _Group:
        if type(first := spaces[0]) is not Box:
            space = Simplices(spaces) if type(first) is Simplex else first
            return _Group(space, np.array(columns), (len(spaces), *first.shape))
        low, high = np.concatenate([[b.low.ravel(), b.high.ravel()] for b in spaces], axis=1)
        whole = np.concatenate([box.integer.ravel() for box in spaces])
        return _Group(Box(low, high, integer=whole), np.array(columns), low.shape)

    groups = list(map(group, members.values(), columns.values()))
    return groups, np.argsort(np.concatenate([g.columns for g in groups]))


def product_of(spaces: Sequence[AbstractSpace]) -> Product:
    """The joint space, unless `spaces` is that already."""
    return spaces[0] if isinstance(spaces[0], Product) else Product(tuple(spaces))


def joint_space_of(profile: Profile) -> Product | None:
    """The space of a profile that holds all players in one strategy; None for any other."""
    space = getattr(profile[0], "space", None)
    return space if isinstance(space, Product) else None


def joined(spaces: Sequence[AbstractSpace], actions: Sequence[Array]) -> Array:
    """One action from each space as a vector, after any leading axes."""
    leading = actions[0].shape[: actions[0].ndim - len(spaces[0].shape)]
    if len(spaces) > 1 and len({space.shape for space in spaces}) == 1:
        return jnp.stack(actions, axis=len(leading)).reshape(*leading, len(spaces) * spaces[0].size)
    pairs = zip(spaces, actions, strict=True)
    return jnp.concatenate([action.reshape(*leading, s.size) for s, action in pairs], axis=-1)


def parted(spaces: Sequence[AbstractSpace], vector: Array) -> tuple[Array, ...]:
    """The actions that were `joined`."""
    leading = vector.shape[:-1]
    if len(spaces) > 1 and len({space.shape for space in spaces}) == 1:
        rows = vector.reshape(*leading, len(spaces), *spaces[0].shape)
        return tuple(jnp.unstack(rows, axis=len(leading)))
    parts = jnp.split(vector, np.cumsum([space.size for space in spaces])[:-1], axis=-1)
    return tuple(x.reshape(leading + s.shape) for x, s in zip(parts, spaces, strict=True))


def columns_of_rivals(space: Product) -> np.ndarray:
    """In row k, each player has the columns of the k-th next whose actions have their shape."""
    groups, starts = defaultdict(list), np.cumsum(space.sizes) - space.sizes
    for part, start in zip(space.parts, starts, strict=True):
        groups[part.shape].append(start + np.arange(part.size))
    columns = np.zeros((min(max(map(len, groups.values())), _MOST_RIVALS), space.size), np.int32)
    for group in map(np.array, groups.values()):
        for shift, row in enumerate(columns):
            row[group] = np.roll(group, -shift, axis=0)
    return columns
