"""Bringing a stored state up to date."""

from collections.abc import Callable

from eqgames.core.names import named_arrays, nest
from eqgames.core.types import Tree

ADDED = ("/units",)
"""Fields that solvers' states have gained. Each depends on the game alone."""
DROPPED = "/clocks/"
"""What `Discrete` now keeps only where it cannot read its optimiser."""


def completed(stored: Tree, shapes: Tree, fresh: Callable[[], Tree]) -> Tree:
    """The stored arrays, and from a `fresh` state those that an earlier release did not have."""
    arrays, wanted = named_arrays(stored), named_arrays(shapes)
    missing = [x for x in wanted if x not in arrays and x.endswith(ADDED)]
    unused = [x for x in arrays if x not in wanted and DROPPED in x]
    if not missing and not unused:
        return stored
    new = named_arrays(fresh()) if missing else {}
    kept = {name: array for name, array in arrays.items() if name not in unused}
    return nest(kept | {name: new[name] for name in missing})
