"""The smallest game on which gradient ascent cycles."""

import jax.numpy as jnp
import jax.random as jr

from eqgames.core.types import Key, PerPlayer, Profile, Scalar
from eqgames.games.base import AbstractGame


class Saddle(AbstractGame):
    """Two real numbers, with utilities `xy` and `-xy`."""

    def init(self, key: Key) -> Profile:
        return tuple(jr.normal(key, (2,)))

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        x, y = profile
        return jnp.stack([x * y, -x * y])

    def equilibrium_distance(self, profile: Profile, key: Key | None = None) -> Scalar:
        return jnp.hypot(*profile)


def saddle() -> AbstractGame:
    """The zero-sum game $u = xy$ on the plane.

    Exploitability is infinite off the origin, so measure `equilibrium_distance` instead.

    Returns:
        A game whose profile is two numbers.

    Example:
        ```python
        import eqgames as eqg

        print(eqg.saddle().equilibrium_distance((3.0, 4.0)))
        ```
    """
    return Saddle()


NAMED = {"saddle": ("u = xy on the plane, where exploitability is infinite off the origin", saddle)}
