"""The network of the paper's GANs."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from eqgames.core.types import Key


class Perceptron(eqx.Module):
    """One hidden layer with tanh and He-initialised weights, between arrays of any shape."""

    first: Float[Array, "inputs hidden"]
    first_bias: Float[Array, " hidden"]
    second: Float[Array, "hidden outputs"]
    second_bias: Float[Array, " outputs"]
    shape: tuple[int, ...] = eqx.field(static=True)
    squash: bool = eqx.field(static=True)
    """Whether a sigmoid takes the output into (0, 1)."""

    def __init__(
        self, inputs: int, hidden: int, shape: tuple[int, ...], squash: bool, key: Key
    ) -> None:
        draw, keys, outputs = jax.nn.initializers.he_normal(), jr.split(key), math.prod(shape)
        self.first, self.first_bias = draw(keys[0], (inputs, hidden)), jnp.zeros(hidden)
        self.second, self.second_bias = draw(keys[1], (hidden, outputs)), jnp.zeros(outputs)
        self.shape, self.squash = shape, squash

    def __call__(self, x: Array) -> Array:
        features = jnp.tanh(x.ravel() @ self.first + self.first_bias)
        y = (features @ self.second + self.second_bias).reshape(self.shape)
        return jax.nn.sigmoid(y) if self.squash else y


class RandomPerceptron(eqx.Module):
    """Draws a `Perceptron` from a key. Unlike a closure, two that are alike compile once."""

    inputs: int = eqx.field(static=True)
    hidden: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    squash: bool = eqx.field(static=True, default=False)

    def __call__(self, key: Key) -> Perceptron:
        return Perceptron(self.inputs, self.hidden, self.shape, self.squash, key)
