"""Arithmetic on pytrees that may hold more than arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqgames.core.types import Profile, Tree


def is_shaped(leaf: Any) -> bool:
    """Whether a leaf is an array, or stands for one after `eval_shape`."""
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def map_arrays(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """Apply `function` to every array leaf, and let the other leaves through."""
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


def swap_leading_axes(tree: Tree) -> Tree:
    """Exchange the first two axes of every array leaf."""
    return map_arrays(lambda leaf: leaf.swapaxes(0, 1), tree)


def trained(tree: Tree) -> Tree:
    """The leaves that are trained, with None in place of the rest."""
    return eqx.filter(tree, eqx.is_inexact_array)


def scale(tree: Tree, factor: Any) -> Tree:
    """`factor * tree`, keeping each leaf's dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, tree)


def add_scaled(tree: Tree, factor: Any, direction: Tree) -> Tree:
    """`tree + factor * direction`, where `direction` has None for untrained leaves."""
    return eqx.apply_updates(tree, scale(direction, factor))


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every array leaf."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition, a, b) if eqx.is_array(a) else a, if_true, if_false
    )


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every array leaf."""
    return map_arrays(lambda leaf: leaf[index], tree)


def tile(tree: Tree, copies: int) -> Tree:
    """Repeat every array leaf along a new leading axis."""
    return map_arrays(lambda leaf: jnp.broadcast_to(leaf, (copies, *leaf.shape)), tree)


def all_finite(tree: Tree) -> Bool[Array, ""]:
    """Whether no trained leaf holds NaN or infinity."""
    finite = jnp.array(True)
    for leaf in jax.tree.leaves(trained(tree)):
        finite &= jnp.isfinite(leaf).all()
    return finite


def stop_gradient(tree: Tree) -> Tree:
    """`jax.lax.stop_gradient` that lets functions and other non-arrays through."""
    return eqx.combine(jax.lax.stop_gradient(trained(tree)), tree)


def strongly_typed(tree: Tree) -> Tree:
    """JAX arrays with no weak types, which would make a second call compile again."""

    def strong(array: Array) -> Array:
        is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        return array if is_key else jnp.asarray(array).astype(jnp.asarray(array).dtype)

    return map_arrays(strong, tree)


def float_dtype(tree: Tree) -> Any:
    """The widest dtype among the trained leaves."""
    return jnp.result_type(float, *(leaf.dtype for leaf in jax.tree.leaves(trained(tree))))


def replace(profile: Profile, player: int, strategy: Tree) -> Profile:
    """The profile with one player's strategy exchanged."""
    return (*profile[:player], strategy, *profile[player + 1 :])
