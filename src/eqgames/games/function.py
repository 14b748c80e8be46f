"""A game given by its utility function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from eqgames.core.checks import checked
from eqgames.core.signatures import takes_key
from eqgames.core.types import Key, PerPlayer, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.validation import check_utilities


class Game(AbstractGame):
    """Any game, from its utility function and a way to draw a first profile.

    Args:
        utilities: `utilities(profile, key)` or `utilities(profile)`, giving one number for each
            player. If it is an Equinox module, its arrays can change without compiling again.
        init: `init(key)`, giving a tuple with one strategy for each player. A strategy is any
            pytree, such as an array or an Equinox network; its inexact arrays are trained.

    Example:
        ```python
        import eqgames as eqg, jax.numpy as jnp, jax.random as jr

        def utilities(profile):
            x, y = profile
            return jnp.stack([x * y, -x * y])

        game = eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2,))))
        ```
    """

    _utilities: Callable[..., Any]
    _init: Callable[..., Any]

    @checked
    def __init__(self, utilities: Callable[..., Any], init: Callable[..., Any]) -> None:
        self._utilities = utilities
        self._init = init

    def init(self, key: Key) -> Profile:
        profile = self._init(key)
        if not isinstance(profile, tuple | list):
            raise ValueError(
                "`init` must return a tuple with one strategy for each player, "
                f"not a {type(profile).__name__}."
            )
        return tuple(jnp.asarray(s) if isinstance(s, float) else s for s in profile)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        arguments = (profile, key) if takes_key(self._utilities) else (profile,)
        values = self._utilities(*arguments)
        if isinstance(values, tuple | list) and len({jnp.shape(v) for v in values}) == 1:
            values = jnp.stack([jnp.asarray(v) for v in values])
        check_utilities(values, len(profile))
        values = jnp.asarray(values)
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
