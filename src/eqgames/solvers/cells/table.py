"""A game on fixed cells: what each node earns, as a function of the cells' weights."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int

from eqgames.core.lattice import lattice
from eqgames.core.trees import replace
from eqgames.core.types import Key, PerPlayer
from eqgames.games.actions import AbstractActionGame
from eqgames.strategies.cells import Cells, fill_out, within

Weights = Float[Array, "players cells"]

_WORST = 10.0  # In ranges of the payoff. It stands for minus infinity and NaN too.


class Table(NamedTuple):
    """Payoffs against joint draws that visit every cell equally often."""

    payoffs: Float[Array, "players draws nodes"]
    """In units of the player's range, and less what their own action does not change."""
    visited: Int[Array, "players draws"]
    """The cell of each player in each draw."""

    def _ratios(self, probs: Weights) -> Float[Array, "players draws"]:
        return probs.shape[1] * jnp.take_along_axis(probs, self.visited, axis=1)

    def values(self, probs: Weights) -> Float[Array, "players nodes"]:
        """What each node earns against the other players."""
        own = jnp.eye(len(probs), dtype=bool)[..., None]
        weights = jnp.where(own, 1, self._ratios(probs)[None]).prod(axis=1)
        return jnp.einsum("id,idn->in", weights, self.payoffs) / self.visited.shape[1]

    def jacobian(self, probs: Weights) -> Float[Array, "players players cells nodes"]:
        """The derivative of each player's `values` in each player's weights."""
        (players, size), ratios = probs.shape, self._ratios(probs)
        numbers = jnp.arange(players)

        def of_player(player: Array, payoffs: Array) -> Array:
            def in_weights_of(rival: Array) -> Array:
                others = ((numbers != player) & (numbers != rival))[:, None]
                weights = jnp.where(others, ratios, 1).prod(axis=0) * (rival != player)
                return jax.ops.segment_sum(weights[:, None] * payoffs, self.visited[rival], size)

            return jax.lax.map(in_weights_of, numbers)

        sums = jax.lax.map(lambda pair: of_player(*pair), (numbers, self.payoffs))
        return sums * (size / self.visited.shape[1])


def tabulate(
    game: AbstractActionGame,
    profile: Sequence[Cells],
    nodes: Sequence[Array],
    ranges: PerPlayer,
    each: int,
    key: Key,
) -> Table:
    """The table from `each` draws in every cell."""
    draws = each * len(profile[0].logits)
    ranks = jnp.asarray(lattice(draws, len(profile)))
    joint = tuple(
        within(s, rank // each, fill_out((rank % each + 0.5) / each, 1.0 * rank, s.space.shape))
        for s, rank in zip(profile, ranks, strict=True)
    )
    keys = jr.split(key, draws) if game.is_random() else None

    def earned(player: int) -> Array:
        def row(joint: tuple[Array, ...], key: Key | None) -> Array:
            payoff = lambda a: game.action_payoffs(replace(joint, player, a), key)[player]  # noqa: E731
            return jax.vmap(payoff)(nodes[player])

        payoffs = jax.vmap(row)(joint, keys)
        payoffs = jnp.where(jnp.isfinite(payoffs), payoffs, -jnp.inf)
        below = (payoffs - payoffs.max(axis=1, keepdims=True)) / ranges[player]
        return jnp.fmax(below, -_WORST)

    payoffs = jnp.stack([earned(player) for player in range(len(profile))])
    return Table(payoffs - payoffs.mean(axis=2, keepdims=True), ranks // each)
