"""Checks of a game and a profile that need shapes only, and so compile nothing."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

from eqgames.core.checks import is_traced
from eqgames.core.trees import is_shaped
from eqgames.core.types import Profile
from eqgames.games.base import AbstractGame
from eqgames.games.constrained import constrained
from eqgames.games.limits import limits_at
from eqgames.strategies.cells import Cells, cells_like
from eqgames.strategies.policies import TablePolicy, table_like
from eqgames.strategies.product import product_of


# Jitted so that their traces are cached.
@eqx.filter_jit
def _initial_profile(game: AbstractGame) -> Profile:
    return game.init(jr.key(0))


@eqx.filter_jit
def _initial_utilities(game: AbstractGame) -> Any:
    return game.utilities(game.init(jr.key(0)), jr.key(0))


def template_of(game: AbstractGame) -> Profile:
    """The shapes of a profile, after a check of what `init` returns."""
    template = eqx.filter_eval_shape(_initial_profile, game)
    if not isinstance(template, tuple) or not template:
        raise ValueError("`init` must return a tuple with one strategy for each player.")
    leaves = [leaf for leaf in jax.tree.leaves(template) if is_shaped(leaf)]
    if not any(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        raise ValueError(
            "`init` returned a profile with nothing to train: "
            "strategies must hold floating-point JAX arrays, such as `jnp.array(0.0)`."
        )
    return template


def check_game(game: AbstractGame) -> Profile:
    """Check what `init` and `utilities` return, and give the shapes of a profile."""
    template = template_of(game)
    check_utilities(eqx.filter_eval_shape(_initial_utilities, game), len(template))
    return template


def holds_tracers(game: AbstractGame) -> bool:
    """Whether a JAX transformation reaches the game, by its leaves or by what they close over."""
    if is_traced(game):
        return True
    programs = [eqx.filter_make_jaxpr(_initial_utilities)(game)[0]]
    if (rules := constrained(game)) is not None:
        joint: Any = jax.ShapeDtypeStruct(
            product_of(rules.game.spaces).shape, jnp.result_type(float)
        )
        programs.append(eqx.filter_make_jaxpr(limits_at)(rules.game, joint)[0])
    return is_traced([program.consts for program in programs])


def refuse_constraints(game: AbstractGame) -> None:
    """Refuse to follow a field that would ignore the game's shared constraints."""
    if constrained(game) is not None:
        raise ValueError(
            "`game` has shared constraints, so its field moves their prices too. Pass "
            "`PricedGame(game)`, whose profiles end with the prices."
        )


def check_utilities(utilities: Any, players: int) -> None:
    """Refuse anything but one utility for each player."""
    if getattr(utilities, "shape", None) != (players,):
        got = f"shape {utilities.shape}" if is_shaped(utilities) else type(utilities).__name__
        raise ValueError(
            f"`utilities` must return one number for each player, an array of shape ({players},), "
            f"but returned {got}. For a zero-sum game return `jnp.stack([u, -u])`."
        )


def fit_profile(name: str, profile: Any, template: Profile) -> tuple[Profile, tuple[int, ...]]:
    """`profile` in the template's dtypes, and the leading axes that it has beyond the template."""
    if not isinstance(profile, tuple | list) or len(profile) != len(template):
        sized = isinstance(profile, tuple | list)
        got = f"has {len(profile)}" if sized else f"is a {type(profile).__name__}"
        raise ValueError(
            f"`{name}` must be a tuple of {len(template)} strategies, one for each player, "
            f"but {got}."
        )
    batches: list[tuple[int, ...]] = []

    def fit(player: int, expected: Any, leaf: Any) -> Any:
        if not is_shaped(expected):
            return leaf
        array = jnp.asarray(leaf, expected.dtype)
        extra = array.ndim - len(expected.shape)
        batches.append(array.shape[: max(extra, 0)])
        if array.shape != batches[0] + expected.shape:
            raise ValueError(
                f"`{name}[{player}]` does not fit the game: it has an array of shape "
                f"{array.shape} where `game.init(key)` has {expected.shape}."
            )
        return array

    fitted = []
    for player, (expected, strategy) in enumerate(zip(template, profile, strict=True)):
        if isinstance(strategy, Cells):
            expected = cells_like(expected, strategy.logits.shape[-1])
        if isinstance(strategy, TablePolicy) and isinstance(expected, TablePolicy):
            expected = table_like(expected, strategy.actions.shape)
        if not is_shaped(expected) and jax.tree.structure(strategy) != jax.tree.structure(expected):
            raise ValueError(
                f"`{name}[{player}]` does not fit the game: it is a {type(strategy).__name__} "
                f"built differently from the {type(expected).__name__} that `game.init(key)` "
                "gives. On a finite game, `game.profile(probs)` makes one from probabilities."
            )
        fitted.append(jax.tree.map(lambda e, x, p=player: fit(p, e, x), expected, strategy))
    return tuple(fitted), batches[0] if batches else ()
