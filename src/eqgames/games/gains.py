"""Exact regrets from differences of payoffs, with how much is at stake in them."""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.types import PerPlayer, Profile


class Differences(NamedTuple):
    """Three things like `plan_payoffs`, each for other numbers at the game's outcomes."""

    signed: tuple[Array, ...]
    """For the payoffs, less any that the player's own choice does not change."""
    absolute: tuple[Array, ...]
    """For the sizes of those differences."""
    forbidden: tuple[Array, ...]
    """For 1 where the payoff is minus infinity."""


class Gains(NamedTuple):
    """The fields of a `Gap` that have these names."""

    regrets: PerPlayer
    stakes: PerPlayer
    rounding: PerPlayer


def gains(profile: Profile, differences: Differences) -> Gains:
    """What each player gains by a best response. Players who are alike are traced once."""
    groups = defaultdict(list)
    for player, strategy in enumerate(profile):
        groups[jax.tree.structure(strategy), strategy.logits.shape].append(player)
    parts = list(zip(profile, *differences, strict=True))

    def of_group(players: list[int]) -> Array:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *(parts[i] for i in players))
        return jax.vmap(_gain, out_axes=1)(*stacked)

    order = np.argsort(np.concatenate(list(groups.values())))
    return Gains(*jnp.concatenate([of_group(g) for g in groups.values()], axis=1)[:, order])


def _gain(strategy: Any, signed: Array, absolute: Array, forbidden: Array) -> Array:
    plan, fixed = strategy.plan(), jax.lax.stop_gradient(signed)
    errors = jnp.finfo(signed.dtype).eps * jax.lax.stop_gradient(absolute)
    # The second is the best response if every rounding went against the strategy.
    best, feared = jax.vmap(lambda x: strategy.best_response(x).plan())(
        jnp.stack([fixed, fixed + errors])
    )
    regret = jnp.maximum(((best - plan) * signed).sum(), 0)
    stakes = (jnp.abs(best - plan) * absolute).sum()
    rounding = ((feared - best) * fixed).sum() + ((feared + plan) * errors).sum()
    regret = jnp.where((plan * forbidden).sum() > 0, jnp.inf, regret)
    return jnp.stack([regret, *jax.lax.stop_gradient((stakes, jnp.maximum(rounding, 0)))])
