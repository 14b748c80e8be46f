"""Games given by a tree."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.checks import checked, labels, real_array
from eqgames.core.types import PerPlayer, Profile
from eqgames.games.finite import AbstractFiniteGame, Infoset, to_unit_range
from eqgames.games.sequence_form import SequenceForm, first_terminal, flatten, unflatten
from eqgames.games.tree import Node
from eqgames.strategies.finite import Behavioral
from eqgames.strategies.sequences import lookup


class ExtensiveFormGame(AbstractFiniteGame):
    """A game tree with perfect recall. Strategies are `Behavioral`.

    Information sets and terminal nodes are numbered in depth-first order. Forgetting is harmless
    where a player has only one action, so such an information set is split, not refused.

    Args:
        root: The first node: a `Decision`, `Chance` or `Terminal`.
        player_names: One name for each player.
        title: What the game is called.
        comment: Any further text to keep with the game.

    Raises:
        ImperfectRecallError: If a player forgets what they knew or did.

    Example:
        ```python
        from eqgames import Decision, ExtensiveFormGame, Terminal

        reply = Decision(1, "entered", {"fight": Terminal([-1, -1]), "share": Terminal([1, 1])})
        entry = ExtensiveFormGame(Decision(0, "start", {"out": Terminal([0, 2]), "in": reply}))
        ```
    """

    payoffs: Float[Array, "players leaves"]
    """Each player's total payoff at each terminal node."""
    _form: SequenceForm = eqx.field(static=True)
    player_names: tuple[str, ...] = eqx.field(static=True)
    title: str = eqx.field(static=True)
    comment: str = eqx.field(static=True, repr=False)

    @checked
    def __init__(
        self,
        root: Node,
        *,
        player_names: Sequence[str] | None = None,
        title: str = "",
        comment: str = "",
    ) -> None:
        first = real_array("payoffs", first_terminal(root).payoffs)
        if first.ndim != 1 or first.size == 0:
            raise ValueError(
                f"`payoffs` must have one number for each player, not shape {first.shape}."
            )
        self.player_names = labels("player_names", player_names, first.size, "player ")
        self._form, payoffs = flatten(root, self.player_names)
        self.payoffs = real_array("payoffs", payoffs).T
        self.title = title
        self.comment = comment

    def tree(self) -> Node:
        """The root of a tree that describes this game, with all its names."""
        return unflatten(self._form, np.asarray(self.payoffs).T)

    def uniform(self) -> Profile:
        return tuple(
            Behavioral(jnp.zeros(sequences.shape, self.payoffs.dtype), sequences)
            for sequences in self._form.sequences
        )

    def plan_payoffs(self, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        paths = self._form.leaf_sequences.array
        reaches = [lookup(plan, path) for plan, path in zip(plans, paths, strict=True)]
        chances = jnp.asarray(self._form.leaf_chances.array, self.payoffs.dtype)

        def against_others(player: int) -> Array:
            others = reaches[:player] + reaches[player + 1 :]
            by_leaf = math.prod(others, start=chances * self.payoffs[player])
            return (
                jnp.zeros(plans[player].shape, by_leaf.dtype)
                .at[paths[player]]
                .add(by_leaf, mode="promise_in_bounds", wrap_negative_indices=False)
            )

        return tuple(against_others(player) for player in range(len(plans)))

    def payoff_bounds(self) -> tuple[PerPlayer, PerPlayer]:
        return self.payoffs.min(axis=1), self.payoffs.max(axis=1)

    def scaled_payoffs(self, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        unit = eqx.tree_at(lambda game: game.payoffs, self, to_unit_range(self.payoffs))
        return unit.plan_payoffs(plans)

    def infosets(self, player: int) -> tuple[Infoset, ...]:
        return self._form.infosets[player]
