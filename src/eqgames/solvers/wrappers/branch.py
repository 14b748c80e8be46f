"""`lax.cond` on pytrees that may hold more than arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from eqgames.core.types import Tree


def branch(condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Call one of two functions whose results differ in the values of their arrays alone."""
    rest = None

    def arrays_of(function: Callable[[], Tree]) -> Tree:
        nonlocal rest
        arrays, rest = eqx.partition(function(), eqx.is_array)
        return arrays

    chosen = jax.lax.cond(condition, lambda: arrays_of(if_true), lambda: arrays_of(if_false))
    return eqx.combine(chosen, rest)
