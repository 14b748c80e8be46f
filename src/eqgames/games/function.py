"""A game given by its utility function."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from eqgames.core.checks import checked
from eqgames.core.signatures import call_with_key
from eqgames.core.types import Key, Payoff, PerPlayer, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.validation import check_utilities


class Game(AbstractGame):
    """Any game, from its utility function and a way to draw a first profile.

    Args:
        utilities: `utilities(profile, key)` or `utilities(profile)`, giving one number for each
            player. If it is an Equinox module, its arrays can change without compiling again.
        init: `init(key)`, giving a tuple with one strategy for each player. A strategy is any
            pytree, such as an array or an Equinox network; its inexact arrays are trained,
            and so are Python floats outside any Equinox module.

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
    def __init__(self, utilities: Payoff, init: Callable[[Key], Sequence[Tree]]) -> None:
        self._utilities = utilities
        self._init = init

    def init(self, key: Key) -> Profile:
        profile = self._init(key)
        if not isinstance(profile, tuple | list):
            raise ValueError(
                "`init` must return a tuple with one strategy for each player, "
                f"not a {type(profile).__name__}."
            )
        # A float in a module is a setting, such as a dropout rate. Elsewhere it is meant to move.
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf,
            tuple(profile),
            is_leaf=lambda node: isinstance(node, eqx.Module),
        )

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        values = call_with_key("utilities", self._utilities, profile, key)
        if isinstance(values, tuple | list) and len({jnp.shape(v) for v in values}) == 1:
            values = jnp.stack([jnp.asarray(v) for v in values])
        check_utilities(values, len(profile))
        values = jnp.asarray(values)
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
