"""A learned best-response function: ApproxED-BRF."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count
from eqgames.core.overrides import bypasses
from eqgames.core.trees import trained
from eqgames.core.types import Count, Key, Network, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.responders.base import AbstractResponder
from eqgames.responders.proposals import gradients_of_proposal
from eqgames.strategies.base import project

# Up to this many weights, a product and a sum vectorise over trials better than a matrix product.
_FEW_WEIGHTS = 512


def _times(x: Float[Array, " inputs"], weights: Float[Array, "inputs outputs"]) -> Array:
    return (x[:, None] * weights).sum(axis=0) if weights.size <= _FEW_WEIGHTS else x @ weights


class PaperNetwork(eqx.Module):
    """One hidden layer with tanh, He-initialised weights and zero biases."""

    hidden_weight: Float[Array, "size hidden"]
    hidden_bias: Float[Array, " hidden"]
    output_weight: Float[Array, "hidden size"]
    output_bias: Float[Array, " size"]

    def __init__(self, size: int, hidden: int, dtype: Any, key: Key) -> None:
        first, second = jr.split(key)
        he = jax.nn.initializers.he_normal()
        self.hidden_weight = he(first, (size, hidden), dtype)
        self.hidden_bias = jnp.zeros(hidden, dtype)
        self.output_weight = he(second, (hidden, size), dtype)
        self.output_bias = jnp.zeros(size, dtype)

    def __call__(self, x: Float[Array, " size"]) -> Float[Array, " size"]:
        hidden = jnp.tanh(_times(x, self.hidden_weight) + self.hidden_bias)
        return _times(hidden, self.output_weight) + self.output_bias


class FunctionResponder(AbstractResponder):
    r"""A network $b$ that maps the profile to a response profile, which gives ApproxED-BRF.

    $$\dot x = -\nabla_x \phi(x, b_w(x)), \qquad \dot w = \nabla_w \phi(x, b_w(x))$$

    Martin and Sandholm, *ApproxED*, section 4.1. The network reads and writes all trained
    leaves as one vector, so over neural strategies it is a hypernetwork.

    Args:
        network: An Equinox module from vectors of that size to vectors of that size; or a
            function `(size, key) -> module`, so that each trial draws its own. The default is the
            paper's: one hidden layer, tanh, He initialisation.
        hidden: The width of the default network.

    Raises:
        ValueError: If `hidden` is below 1.

    Example:
        ```python
        import eqgames as eqg, optax

        method = eqg.ExploitabilityDescent(eqg.FunctionResponder(hidden=64))
        solver = eqg.Discrete(method, optax.adam(1e-3))
        ```
    """

    network: Callable[..., Any] | None
    hidden: int = eqx.field(static=True)

    @checked
    def __init__(self, network: Network | None = None, *, hidden: Count = 32) -> None:
        self.network = network
        self.hidden = count("hidden", hidden)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        x, _ = ravel_pytree(trained(profile))
        if self.network is None:
            return PaperNetwork(x.size, self.hidden, x.dtype, key)
        network: Any = (
            self.network if isinstance(self.network, eqx.Module) else self.network(x.size, key)
        )
        needed = f"`network` must map a vector of the profile's {x.size} parameters to another"
        try:
            output = eqx.filter_eval_shape(network, x)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{needed}, but calling it failed: {error}") from error
        if getattr(output, "shape", None) != x.shape:
            raise ValueError(f"{needed}, but it returned {output}.")
        return network

    def respond(self, game: AbstractGame, profile: Profile, learned: Tree, key: Key) -> Profile:
        return eqx.combine(project(_propose(profile, learned)), profile)

    def gradients(
        self, game: AbstractGame, profile: Profile, learned: Tree, key: Key
    ) -> tuple[Profile, Tree]:
        if bypasses(type(self), "gradients", "respond"):
            return super().gradients(game, profile, learned, key)

        return gradients_of_proposal(_propose, game, profile, learned, key)


def _propose(profile: Profile, network: Tree) -> Profile:
    """The network's output as the trained leaves of a profile, feasible or not."""
    x, unravel = ravel_pytree(trained(profile))
    return unravel(network(x).astype(x.dtype))
