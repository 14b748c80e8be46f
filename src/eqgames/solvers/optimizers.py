"""Driving Optax optimisers along a direction, and reading their step size."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from eqgames.core.trees import float_dtype, scale, trained
from eqgames.core.types import Scalar, Tree

Optimizer = optax.GradientTransformation


def ascend(optimizer: Optimizer, tree: Tree, direction: Tree, state: Tree) -> tuple[Tree, Tree]:
    """One update of `tree` along `direction`, and the optimiser's next state."""
    parameters = trained(tree)
    updates, new_state = optimizer.update(scale(direction, -1), state, parameters)
    moved = optax.apply_updates(parameters, updates)
    # A float64 learning rate must not widen a float32 state: the loop needs fixed dtypes.
    new_state = jax.tree.map(
        lambda new, old: new.astype(old.dtype) if eqx.is_inexact_array(old) else new,
        new_state,
        state,
    )
    return eqx.combine(moved, tree), new_state


class Clock(eqx.Module):
    """Reads an optimiser's step size, which Optax does not expose.

    It feeds a second copy of the optimiser a constant unit direction and sees how far that moves.
    For SGD and Adam this is the learning rate, schedule included.
    """

    origin: Tree
    state: Tree

    @staticmethod
    def start(optimizer: Optimizer, tree: Tree) -> "Clock":
        """A clock for `optimizer` as it trains `tree`."""
        origin: Any = jnp.zeros((), float_dtype(tree))
        try:
            jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), origin)
        except (ValueError, TypeError, AttributeError, KeyError, IndexError):
            # The optimiser treats leaves by their place in the tree, so give it a small twin.
            origin = jax.tree.map(lambda x: jnp.zeros((1,) * x.ndim, x.dtype), trained(tree))
        return Clock(origin, optimizer.init(origin))

    def tick(self, optimizer: Optimizer) -> tuple[Scalar, "Clock"]:
        """The size of the coming step, and the clock after it."""
        origin = jax.tree.map(jnp.zeros_like, self.origin)
        moved, state = ascend(optimizer, origin, jax.tree.map(jnp.ones_like, origin), self.state)
        sizes = jnp.stack([leaf.reshape(()) for leaf in jax.tree.leaves(moved)])
        return sizes.max(), Clock(self.origin, state)
