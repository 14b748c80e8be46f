"""Several players' spaces as one, so that a program need not grow with the players."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.types import Profile
from eqgames.strategies.spaces import AbstractSpace, Box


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
    """All boxes as one box, and equal spaces side by side; and how to undo that order."""
    boxes, columns, start = [], defaultdict(list), 0
    for part in parts:
        if type(part) is Box:
            boxes.append(part)
        columns[None if type(part) is Box else part].extend(range(start, start + part.size))
        start += part.size

    def group(space: AbstractSpace | None, columns: list[int]) -> _Group:
        if space is not None:
            return _Group(space, np.array(columns), (len(columns) // space.size, *space.shape))
        low, high = np.concatenate([[b.low.ravel(), b.high.ravel()] for b in boxes], axis=1)
        return _Group(Box(low, high), np.array(columns), low.shape)

    groups = [group(*item) for item in columns.items()]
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
