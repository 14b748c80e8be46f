"""The nodes from which a game tree is written down."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from eqgames.core.checks import checked
from eqgames.core.types import Count

# Nodes compare by identity and print briefly, because a tree may be too deep to recurse into.
_node = dataclasses.dataclass(frozen=True, eq=False, init=False)


def _set(node: Any, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(node, name, value)


def _pairs(moves: Mapping[str, Any] | Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return list(moves.items() if isinstance(moves, Mapping) else moves)  # pyright: ignore


@_node
class Terminal:
    """The end of play.

    Args:
        payoffs: One number for each player.
        label: The node's name.
        outcome: The name of the outcome.
    """

    payoffs: Any
    label: str
    outcome: str

    @checked
    def __init__(self, payoffs: Any, *, label: str = "", outcome: str = "") -> None:
        _set(self, payoffs=payoffs, label=label, outcome=outcome)


@_node
class Decision:
    """A player's move.

    Args:
        player: Who moves, counted from 0.
        infoset: What the player knows. Their nodes with equal values form one information set.
        moves: Maps each action's name to the node that follows; or such pairs, if names repeat.
        name: The information set's name, if not `str(infoset)`.
        label: The node's name.
    """

    player: int
    infoset: Hashable
    actions: tuple[str, ...]
    children: tuple[Any, ...] = dataclasses.field(repr=False)
    name: str
    label: str

    @checked
    def __init__(
        self,
        player: Count,
        infoset: Hashable,
        moves: Mapping[str, Any] | Iterable[tuple[str, Any]],
        *,
        name: str | None = None,
        label: str = "",
    ) -> None:
        pairs = _pairs(moves)
        if not pairs:
            raise ValueError(f"`moves` is empty at information set {infoset!r}: give an action.")
        actions, children = zip(*pairs, strict=True)
        name = str(infoset) if name is None else name
        _set(self, player=int(player), infoset=infoset, name=name, label=label)
        _set(self, actions=actions, children=children)


@_node
class Chance:
    """A random move.

    Args:
        moves: Maps each move's name to `(probability, node)`; or such pairs, if names repeat.
        name: The name of the random event.
        label: The node's name.
    """

    actions: tuple[str, ...]
    probs: tuple[float, ...]
    children: tuple[Any, ...] = dataclasses.field(repr=False)
    name: str
    label: str

    @checked
    def __init__(
        self,
        moves: Mapping[str, tuple[Any, Any]] | Iterable[tuple[str, tuple[Any, Any]]],
        *,
        name: str = "",
        label: str = "",
    ) -> None:
        pairs = _pairs(moves)
        probs = tuple(float(prob) for _, (prob, _) in pairs)
        if not all(prob >= 0 for prob in probs) or abs(sum(probs) - 1) > 1e-6:
            raise ValueError(
                f"The probabilities in `moves` must be non-negative and sum to 1, not be {probs}."
            )
        _set(self, actions=tuple(action for action, _ in pairs), probs=probs, name=name)
        _set(self, children=tuple(child for _, (_, child) in pairs), label=label)


Node = Terminal | Decision | Chance
