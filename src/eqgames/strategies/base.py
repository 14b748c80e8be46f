"""The optional interface of a strategy, and its lifting to any pytree."""

from typing import Any

import equinox as eqx
import jax

from eqgames.core.types import Number, Self, Tree
from eqgames.strategies.showing import Printed


class AbstractStrategy(Printed, eqx.Module):
    """A strategy with structure that solvers can use. Any other pytree is a strategy too.

    Inexact array leaves are trained, so keep bounds and masks in static fields. The defaults
    describe an unconstrained strategy that is averaged leaf by leaf.
    """

    def project(self) -> Self:
        """The nearest feasible strategy. Leaves may carry extra leading axes."""
        return self

    def tangent(self, direction: Tree) -> Tree:
        """The part of `direction` that does not leave the feasible set from here."""
        return direction

    def mix(self, other: Tree, weight: Number) -> Self:
        """The strategy that puts `weight` on `other` and the rest on this one."""
        return _interpolate(self, other, weight)


def _is_strategy(node: Any) -> bool:
    return isinstance(node, AbstractStrategy)


def _interpolate(start: Tree, end: Tree, weight: Any) -> Tree:
    def blend(a: Any, b: Any) -> Any:
        return (a + weight * (b - a)).astype(a.dtype) if eqx.is_inexact_array(a) else b

    return jax.tree.map(blend, start, end)


def project(tree: Tree) -> Tree:
    """Make every strategy in `tree` feasible."""
    return jax.tree.map(lambda s: s.project() if _is_strategy(s) else s, tree, is_leaf=_is_strategy)


def tangent(tree: Tree, direction: Tree) -> Tree:
    """Drop from `direction` what would carry a strategy in `tree` out of its feasible set."""
    return jax.tree.map(
        lambda s, d: s.tangent(d) if _is_strategy(s) else d, tree, direction, is_leaf=_is_strategy
    )


def mix(tree: Tree, other: Tree, weight: Any) -> Tree:
    """Mix each strategy in `tree` with its counterpart in `other`."""
    return jax.tree.map(
        lambda a, b: a.mix(b, weight) if _is_strategy(a) else _interpolate(a, b, weight),
        tree,
        other,
        is_leaf=_is_strategy,
    )
