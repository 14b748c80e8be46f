"""The strategy of a GAN's first player."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.random as jr
from jaxtyping import Array

from eqgames.core.checks import checked, count
from eqgames.core.trees import trained
from eqgames.core.types import Count, Key
from eqgames.strategies.showing import Printed


class Generator(Printed, eqx.Module):
    """A network that turns standard Gaussian noise into samples: `profile[0]` of a `GANGame`."""

    network: Callable[..., Any]
    """Maps one vector of noise to one sample."""
    noise: int = eqx.field(static=True)
    """The length of that vector."""
    _rank: int = eqx.field(static=True)

    def __init__(self, network: Callable[..., Any], noise: int) -> None:
        self.network = network
        self.noise = noise
        # What the first weight has beyond this rank is an axis of trials or of records.
        self._rank = self._first_weight().ndim

    def _first_weight(self) -> Array:
        return jax.tree.leaves(trained(self.network))[0]

    def _leading_axes(self) -> tuple[int, ...]:
        return self._first_weight().shape[: self._first_weight().ndim - self._rank]

    @checked
    def sample(self, key: Key, n: Count) -> Array:
        """`n` samples, with shape `(n, ...)`. A trials axis stays in front and shares the noise."""
        return self.generate(self.draw_noise(key, count("n", n)))

    def draw_noise(self, key: Key, n: int) -> Array:
        """`n` vectors of noise, one in each row."""
        return jr.normal(key, (n, self.noise), self._first_weight().dtype)

    def generate(self, noise: Array) -> Array:
        """The sample that each row of `noise` leads to."""
        if self._first_weight().ndim > self._rank:
            return eqx.filter_vmap(lambda one: one.generate(noise))(self)
        return jax.vmap(self.network)(noise)
