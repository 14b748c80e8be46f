"""Games that are sums of two-player games along the edges of a graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqgames.core.checks import checked, count, is_traced, labels, real_array
from eqgames.core.types import Count, Key, PerPlayer, Profile, Scalar
from eqgames.games.finite import AbstractFiniteGame, Infoset, payoff_units, plans_of
from eqgames.games.normal_form import name_actions
from eqgames.strategies.finite import Mixed, softmax


class PolymatrixGame(AbstractFiniteGame):
    r"""A game on a graph, stored by edge: $u_i = \sum_j x_i^\top A_{ij} x_j$.

    Args:
        edges: Maps `(i, j)` to $A_{ij}$, what player `i` gets from meeting player `j`, with a row
            for each of `i`'s actions. Give `(j, i)` too if `j` gets anything. Players are
            numbered from 0, and each must be on some edge.
        player_names: One name for each player.
        action_names: For each player, one name for each action.

    Example:
        ```python
        import eqgames as eqg, numpy as np

        ring = eqg.PolymatrixGame({(i, (i + 1) % 5): np.eye(3) for i in range(5)})
        ```
    """

    _matrices: Float[Array, "edges width width"]
    """Each edge's matrix, padded with zeros to the largest number of actions."""
    _ends: Int[Array, "2 edges"]
    player_names: tuple[str, ...] = eqx.field(static=True)
    action_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    @checked
    def __init__(
        self,
        edges: Mapping[tuple[Count, Count], Any],
        *,
        player_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
    ) -> None:
        tables = {edge: real_array(f"edges[{edge}]", matrix) for edge, matrix in edges.items()}
        actions = _count_actions(tables)
        width = max(actions)
        xp = jnp if is_traced(list(tables.values())) else np
        padded = [xp.pad(xp.asarray(t), [(0, width - n) for n in t.shape]) for t in tables.values()]
        self._matrices = jnp.asarray(xp.stack(padded))
        self._ends = jnp.asarray(np.array(list(tables), np.int32).T)
        self.player_names = labels("player_names", player_names, len(actions), "player ")
        self.action_names = name_actions(action_names, actions)

    @property
    def _actions(self) -> list[int]:
        return [len(names) for names in self.action_names]

    @property
    def _legal(self) -> Bool[Array, "players width"]:
        return jnp.asarray(np.arange(self._matrices.shape[-1]) < np.array(self._actions)[:, None])

    def _sum_by_player(self, by_edge: Array) -> Array:
        return jax.ops.segment_sum(by_edge, self._ends[0], len(self.player_names))

    def uniform(self) -> Profile:
        return tuple(Mixed(jnp.zeros(n, self._matrices.dtype)) for n in self._actions)

    # Players are many, so the methods below work on one table with a row for each of them.
    def _table(self, rows: Sequence[Array], padding: float) -> Float[Array, "players width"]:
        width = self._matrices.shape[-1]
        return jnp.stack(
            [
                row
                if row.size == width
                else jnp.pad(row, (0, width - row.size), constant_values=padding)
                for row in rows
            ]
        )

    def _probs(self, profile: Profile) -> Float[Array, "players width"]:
        if any(type(strategy) is not Mixed for strategy in profile):
            return self._table(plans_of(profile), 0.0)
        return softmax(self._table([strategy.logits for strategy in profile], -jnp.inf))

    def _earned(self, matrices: Array, probs: Array) -> Float[Array, "players width"]:
        return self._sum_by_player(jnp.einsum("eab,eb->ea", matrices, probs[self._ends[1]]))

    def _by_player(self, matrices: Array, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        rows = jnp.unstack(self._earned(matrices, self._table(plans, 0.0)))
        return tuple(row[:n] for row, n in zip(rows, self._actions, strict=True))

    def plan_payoffs(self, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        return self._by_player(self._matrices, plans)

    def scaled_payoffs(self, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        return self._by_player(self._scaled_matrices(), plans)

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        earned = self._earned(self._matrices, self._probs(profile))
        return (self._probs(deviations) * earned).sum(axis=-1)

    def total_gain(self, profile: Profile, deviations: Profile, key: Key | None = None) -> Scalar:
        probs = self._probs(profile)
        return ((self._probs(deviations) - probs) * self._earned(self._matrices, probs)).sum()

    def exact_regrets(self, profile: Profile) -> PerPlayer:
        probs = self._probs(profile)
        payoffs = self._earned(self._scaled_matrices(), probs)
        best = payoffs.max(axis=-1, where=self._legal, initial=-jnp.inf)
        return payoff_units(self) * jnp.maximum(best - (probs * payoffs).sum(axis=-1), 0)

    def _bounds(self, matrices: Array) -> tuple[PerPlayer, PerPlayer]:
        legal = self._legal
        columns = legal[self._ends[1], None, :]
        lowest = self._sum_by_player(matrices.min(-1, where=columns, initial=jnp.inf))
        highest = self._sum_by_player(matrices.max(-1, where=columns, initial=-jnp.inf))
        return (
            lowest.min(-1, where=legal, initial=jnp.inf),
            highest.max(-1, where=legal, initial=-jnp.inf),
        )

    def payoff_bounds(self) -> tuple[PerPlayer, PerPlayer]:
        return self._bounds(self._matrices)

    def _scaled_matrices(self) -> Array:
        centred = self._matrices - self._matrices[:, :1, :1]
        low, high = self._bounds(centred)
        degree = jnp.maximum(self._sum_by_player(jnp.ones_like(centred[:, 0, 0])), 1)
        owner = self._ends[0]
        shifted = centred - (low / degree)[owner, None, None]
        return shifted / jnp.where(high > low, high - low, 1)[owner, None, None]

    def infosets(self, player: int) -> tuple[Infoset, ...]:
        return (("", self.action_names[player]),)


def _count_actions(tables: Mapping[Any, Array]) -> list[int]:
    """Each player's number of actions, which all of their edges must agree on."""
    actions: dict[int, int] = {}
    for edge, table in tables.items():
        if edge[0] == edge[1]:
            raise ValueError(f"`edges` has the loop {edge}: an edge joins two different players.")
        if table.ndim != 2 or table.size == 0:
            raise ValueError(f"`edges[{edge}]` must be a matrix, not of shape {table.shape}.")
        for end, n in zip(edge, table.shape, strict=True):
            if actions.setdefault(count(f"a player in edges[{edge}]", end, 0), n) != n:
                raise ValueError(
                    f"`edges[{edge}]` gives player {end} {n} actions, but another edge gives "
                    f"{actions[int(end)]}. Rows belong to the edge's first player."
                )
    absent = next(player for player in range(len(actions) + 1) if player not in actions)
    if absent < len(actions) or not actions:
        raise ValueError(
            f"`edges` has no edge for player {absent}: number players from 0, in turn."
        )
    return [actions[player] for player in range(len(actions))]
