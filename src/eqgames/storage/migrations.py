"""Bringing a stored state up to date."""

from collections.abc import Callable

from eqgames.core.names import named_arrays, nest
from eqgames.core.types import Tree

ADDED = ("/units",)
"""Fields that solvers' states have gained. Each depends on the game alone."""


def completed(stored: Tree, shapes: Tree, fresh: Callable[[], Tree]) -> Tree:
    """The stored arrays, and from a `fresh` state those that an earlier release did not have."""
    arrays = named_arrays(stored)
    missing = [x for x in named_arrays(shapes) if x not in arrays and x.endswith(ADDED)]
    if not missing:
        return stored
    new = named_arrays(fresh())
    return nest(arrays | {name: new[name] for name in missing})
