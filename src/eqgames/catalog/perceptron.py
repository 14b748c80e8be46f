"""The network of the paper's GANs."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from eqgames.core.types import Key

# XLA's CPU kernels are slow on a matrix of so few rows, and fast on each row alone.
_FEW_OUTPUTS = 3


class Perceptron(eqx.Module):
    """One hidden layer with tanh and He-initialised weights, between arrays of any shape."""

    first: Float[Array, "hidden inputs_and_bias"]
    """The last column is the bias: adding it apart keeps XLA from vectorising the tanh on a CPU."""
    second: Float[Array, "outputs hidden"]
    second_bias: Float[Array, " outputs"]
    shape: tuple[int, ...] = eqx.field(static=True)
    squash: bool = eqx.field(static=True)
    """Whether a sigmoid takes the output into (0, 1)."""

    def __init__(
        self, inputs: int, hidden: int, shape: tuple[int, ...], squash: bool, key: Key
    ) -> None:
        draw = jax.nn.initializers.he_normal(in_axis=1, out_axis=0)
        keys, outputs = jr.split(key), math.prod(shape)
        self.first = jnp.pad(draw(keys[0], (hidden, inputs)), ((0, 0), (0, 1)))
        self.second, self.second_bias = draw(keys[1], (outputs, hidden)), jnp.zeros(outputs)
        self.shape, self.squash = shape, squash

    def __call__(self, x: Array) -> Array:
        features = jnp.tanh(self.first @ jnp.append(x, 1))
        if len(self.second) <= _FEW_OUTPUTS:
            y = jnp.stack([row @ features for row in jnp.unstack(self.second)])
        else:
            y = self.second @ features
        y = (y + self.second_bias).reshape(self.shape)
        return jax.nn.sigmoid(y) if self.squash else y


class RandomPerceptron(eqx.Module):
    """Draws a `Perceptron` from a key. Unlike a closure, two that are alike compile once."""

    inputs: int = eqx.field(static=True)
    hidden: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    squash: bool = eqx.field(static=True, default=False)

    def __call__(self, key: Key) -> Perceptron:
        return Perceptron(self.inputs, self.hidden, self.shape, self.squash, key)
