"""Comparing closures by what they hold, since Optax builds new ones for each optimiser."""

import functools
import sys
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 16  # Ends a cycle of closures. What lies deeper is compared by identity.


class Identity:
    """Stands for an object that has no value to compare, and keeps it alive."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.item is other.item

    def __hash__(self) -> int:
        return id(self.item)


def _cell_contents(function: types.FunctionType) -> list[object]:
    contents = []
    for cell in function.__closure__ or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:  # The enclosing function never assigned this variable.
            contents.append(None)
    return contents


def _signature(item: object, depth: int = 0) -> Hashable:
    def each(items: Iterable[object]) -> tuple:
        return tuple(_signature(part, depth + 1) for part in items)

    if item is None or isinstance(item, bool | int | float | str | bytes | np.number):
        return type(item), item
    if depth < _MAX_DEPTH:
        if isinstance(item, tuple | list):
            return type(item), each(item)
        if isinstance(item, dict):
            return dict, each(item.items())
        if isinstance(item, functools.partial):
            return functools.partial, each((item.func, item.args, item.keywords))
        if isinstance(item, types.MethodType) and str(item.__module__).startswith("optax."):
            return item.__func__, each(vars(item.__self__).items())
        # A user's function may read globals that have changed since, so only Optax's are opened.
        if isinstance(item, types.FunctionType) and str(item.__module__).startswith("optax."):
            return item.__code__, each(
                (item.__defaults__, item.__kwdefaults__, _cell_contents(item))
            )
    return Identity(item)


class ByValue:
    """Holds an optimiser in a static field, equal to any other built from the same arguments.

    So a second `optax.adam(1e-3)` reuses the first one's compiled code.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        self._signature = _signature(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)

    def __repr__(self) -> str:
        return "<optimiser>"


def is_optimizer(node: object) -> bool:
    """Whether it is one of Optax's."""
    optax = sys.modules.get("optax")  # It is slow to import, and without it there are none.
    return optax is not None and isinstance(node, optax.GradientTransformation)


def is_step_count(path: tuple) -> bool:
    """Whether this path in an optimiser's state leads to its number of steps."""
    return jax.tree_util.keystr(path[-1:], simple=True) == "count"
