"""What is at stake near a profile of actions, and what its draws may have missed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.lattice import lattice
from eqgames.core.scales import LEAP
from eqgames.core.trees import replace, take
from eqgames.core.types import Key, PerPlayer, Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.metrics.action_scales import Actions, alone
from eqgames.metrics.action_search import in_play
from eqgames.metrics.climber import Layout, Vector, flatten
from eqgames.metrics.stakes import PROBES, heading, stakes_near
from eqgames.strategies.cells import Cells, pick
from eqgames.strategies.continuous import AbstractContinuousStrategy

_INSIDE = 0.5 - 1e-6


def joint_draws(profile: Profile, key: Key) -> Actions:
    """A few joint actions, spread as the profile plays them."""

    def draws(strategy: AbstractContinuousStrategy, order: np.ndarray) -> Array:
        if (support := strategy.support()) is None:
            return in_play(strategy, key)[order]
        return support[0][pick(support[1], jnp.asarray((order + 0.5) / PROBES, float))[0]]

    return tuple(map(draws, profile, lattice(PROBES, len(profile))))


def action_stakes(game: AbstractActionGame, played: Actions, best: Actions, key: Key) -> PerPlayer:
    """The stakes between the `joint_draws` and each player's best deviation."""
    layout, vectors = Layout(best), jax.vmap(flatten)(played)
    pairs = zip(game.spaces, take(played, 0), strict=True)
    widths = flatten(tuple(space.widths(action) for space, action in pairs))

    def actions(vector: Vector) -> Actions:
        return tuple(
            s.project(a) for s, a in zip(game.spaces, layout.unflatten(vector), strict=True)
        )

    moves = (flatten(best)[None] - vectors) / widths[None]
    towards = heading(moves, jax.vmap(layout.largest)) * widths[None]

    def payoffs(joint: Vector, own: Vector) -> PerPlayer:
        return alone(game, actions(joint), actions(own), key)

    return stakes_near(payoffs, vectors, towards, widths)


def unsampled_fines(
    game: AbstractActionGame, profile: Profile, played: Actions, ranges: PerPlayer, key: Key
) -> PerPlayer:
    """The most that fines at the corners of cells could cost. Draws can miss a light cell."""

    def of(player: int) -> Array:
        cells = profile[player]
        if not isinstance(cells, Cells):
            return jnp.zeros((), ranges.dtype)

        def earned(action: Array) -> Array:
            payoff = lambda joint: game.action_payoffs(replace(joint, player, action), key)[player]  # noqa: E731
            return jax.vmap(payoff)(played).min()

        corners = jnp.stack([cells.positions + s * cells.widths for s in (-_INSIDE, _INSIDE)])
        values = jax.vmap(jax.vmap(earned))(cells.space.project(corners))
        losses = values[:, cells.logits.argmax()].max() - values.min(axis=0)
        is_fined = (losses > LEAP * ranges[player]) & (cells.probs > 0)
        return jnp.where(is_fined, cells.probs * losses, 0).sum()

    return jnp.stack([of(player) for player in range(len(profile))])
