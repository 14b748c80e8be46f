"""What is at stake near a profile of actions, and what its draws may have missed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.lattice import lattice
from eqgames.core.scales import LEAP
from eqgames.core.trees import replace
from eqgames.core.types import Key, PerPlayer, Profile
from eqgames.games.actions import AbstractActionGame, alone
from eqgames.metrics.action_search import Rows, in_play
from eqgames.metrics.climber import Blocks, Vector
from eqgames.metrics.stakes import PROBES, heading, stakes_near
from eqgames.strategies.cells import Cells, pick
from eqgames.strategies.continuous import AbstractContinuousStrategy
from eqgames.strategies.product import joined, parted, product_of

_INSIDE = 0.5 - 1e-6


def joint_draws(game: AbstractActionGame, profile: Profile, key: Key) -> Rows:
    """A few joint actions, spread as the profile plays them."""

    def draws(strategy: AbstractContinuousStrategy, order: np.ndarray) -> Array:
        if (support := strategy.support()) is None:
            return in_play(strategy, key)[order]
        actions, probs = support
        if len(actions) == 1:
            return jnp.broadcast_to(actions, (PROBES, *actions.shape[1:]))
        return actions[pick(probs, jnp.asarray((order + 0.5) / PROBES, float))[0]]

    return joined(game.spaces, list(map(draws, profile, lattice(PROBES, len(profile)))))


def action_stakes(game: AbstractActionGame, played: Rows, best: Vector, key: Key) -> PerPlayer:
    """The stakes between the `joint_draws` and each player's best deviation."""
    space = product_of(game.spaces)
    widths = space.widths(played[0])
    moves = (best[None] - played) / widths[None]
    towards = heading(moves, jax.vmap(Blocks(space.sizes).largest)) * widths[None]

    def payoffs(joint: Vector, own: Vector) -> PerPlayer:
        return alone(game, space.project(joint), space.project(own), key)

    return stakes_near(payoffs, played, towards, widths)


def unsampled_fines(
    game: AbstractActionGame, profile: Profile, played: Rows, ranges: PerPlayer, key: Key
) -> PerPlayer:
    """The most that fines at the corners of cells could cost. Draws can miss a light cell."""
    if not any(isinstance(strategy, Cells) for strategy in profile):
        return jnp.zeros_like(ranges)

    def of(player: int) -> Array:
        cells = profile[player]
        if not isinstance(cells, Cells):
            return jnp.zeros((), ranges.dtype)

        def earned(action: Array) -> Array:
            payoff = lambda joint: game.action_payoffs(replace(joint, player, action), key)[player]  # noqa: E731
            return jax.vmap(payoff)(parted(game.spaces, played)).min()

        corners = jnp.stack([cells.positions + s * cells.widths for s in (-_INSIDE, _INSIDE)])
        values = jax.vmap(jax.vmap(earned))(cells.space.project(corners))
        losses = values[:, cells.logits.argmax()].max() - values.min(axis=0)
        is_fined = (losses > LEAP * ranges[player]) & (cells.probs > 0)
        return jnp.where(is_fined, cells.probs * losses, 0).sum()

    return jnp.stack([of(player) for player in range(len(profile))])
