"""Flattening a game tree into the index tables of its sequence form."""

import dataclasses
import hashlib
from collections.abc import Hashable
from typing import Any

import numpy as np

from eqgames.core.frozen import Frozen
from eqgames.games.finite import Infoset
from eqgames.games.tree import Chance, Decision, Node, Terminal
from eqgames.strategies.sequences import Sequences

_Move = tuple[int, int] | None
"""A player's latest own move, as (information set, action)."""


class ImperfectRecallError(ValueError):
    """A player forgets something they knew or did, so behavioural strategies do not suffice."""


@dataclasses.dataclass(frozen=True, eq=False)
class SequenceForm:
    """Everything about a tree but its payoffs. Equal trees share compiled code."""

    sequences: tuple[Sequences, ...]
    infosets: tuple[tuple[Infoset, ...], ...]
    leaf_sequences: Frozen
    """For each player and terminal node, the player's sequence that leads there."""
    leaf_chances: Frozen
    """For each terminal node, the product of the chance probabilities on the way."""
    outline: tuple[tuple[Any, ...], ...]
    """Each node's kind and names, depth first, from which `unflatten` rebuilds the tree."""
    digest: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SequenceForm) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"SequenceForm(nodes={len(self.outline)}, digest={self.digest})"


class _Recall:
    """One player's information sets, numbered as they are first met."""

    def __init__(self, player_name: str) -> None:
        self.player_name = player_name
        self.numbers: dict[Hashable, int] = {}
        self.infosets: list[Infoset] = []
        self.previous: list[_Move] = []

    def visit(self, node: Decision, previous: _Move) -> int:
        number = self.numbers.setdefault(node.infoset, len(self.numbers))
        if number == len(self.infosets):
            self.infosets.append((node.name, node.actions))
            self.previous.append(previous)
        place = f"information set {node.name or node.infoset!r} of {self.player_name!r}"
        if self.infosets[number][1] != node.actions:
            raise ValueError(
                f"The {place} has actions {self.infosets[number][1]} at one node and "
                f"{node.actions} at another: give all its nodes the same actions, in one order."
            )
        if self.previous[number] != previous:
            raise ImperfectRecallError(
                f"The game has imperfect recall: the {place} is reached after different moves "
                "of that player. eqgames needs perfect recall; split the information set."
            )
        return number

    def number_sequences(self, moves: list[_Move]) -> list[int]:
        width = max((len(actions) for _, actions in self.infosets), default=1)
        empty = len(self.infosets) * width
        return [empty if move is None else move[0] * width + move[1] for move in moves]

    def sequences(self) -> Sequences:
        return Sequences(
            Frozen([len(actions) for _, actions in self.infosets], np.int32),
            Frozen(self.number_sequences(self.previous), np.int32),
        )


def first_terminal(root: Node) -> Terminal:
    """The node reached by always taking the first move."""
    node = root
    while not isinstance(_as_node(node), Terminal):
        node = node.children[0]  # pyright: ignore[reportAttributeAccessIssue]
    return node  # pyright: ignore[reportReturnType]


def _as_node(node: Any) -> Node:
    if not isinstance(node, Node):
        raise ValueError(
            f"A move must lead to a Decision, Chance or Terminal, not to {node!r}. "
            "Wrap payoffs in `Terminal(...)`."
        )
    return node


def flatten(root: Node, player_names: tuple[str, ...]) -> tuple[SequenceForm, list[Any]]:
    """The tree's sequence form, and the payoffs of its terminal nodes in depth-first order."""
    recalls = [_Recall(name) for name in player_names]
    outline, payoffs, chances, leaf_moves = [], [], [], []
    stack: list[tuple[Any, float, tuple[_Move, ...]]] = [(root, 1.0, (None,) * len(recalls))]
    while stack:
        node, chance, moves = stack.pop()
        node = _as_node(node)
        if isinstance(node, Terminal):
            outline.append(("terminal", node.label, node.outcome))
            payoffs.append(node.payoffs)
            chances.append(chance)
            leaf_moves.append(moves)
        elif isinstance(node, Chance):
            outline.append(("chance", node.label, node.name, node.actions, node.probs))
            for prob, child in zip(node.probs[::-1], node.children[::-1], strict=True):
                stack.append((child, chance * prob, moves))
        else:
            player = node.player
            if not 0 <= player < len(recalls):
                raise ValueError(
                    f"Information set {node.name!r} belongs to player {player}, but the payoffs "
                    f"are for players 0 to {len(recalls) - 1}."
                )
            number = recalls[player].visit(node, moves[player])
            outline.append(("decision", node.label, player, number))
            for action in reversed(range(len(node.children))):
                after = (*moves[:player], (number, action), *moves[player + 1 :])
                stack.append((node.children[action], chance, after))

    infosets = tuple(tuple(recall.infosets) for recall in recalls)
    by_player = zip(recalls, zip(*leaf_moves, strict=True), strict=True)
    form = SequenceForm(
        sequences=tuple(recall.sequences() for recall in recalls),
        infosets=infosets,
        leaf_sequences=Frozen([r.number_sequences(list(m)) for r, m in by_player], np.int32),
        leaf_chances=Frozen(chances, float),
        outline=tuple(outline),
        digest=hashlib.blake2b(ascii((outline, infosets)).encode(), digest_size=16).hexdigest(),
    )
    return form, payoffs


def unflatten(form: SequenceForm, payoffs: list[Any]) -> Node:
    """The tree that `flatten` took apart."""
    leaves = reversed(payoffs)
    built: list[Node] = []
    for kind, label, *details in reversed(form.outline):
        if kind == "terminal":
            built.append(Terminal(next(leaves), label=label, outcome=details[0]))
        elif kind == "chance":
            name, actions, probs = details
            draws = [(a, (prob, built.pop())) for a, prob in zip(actions, probs, strict=True)]
            built.append(Chance(draws, name=name, label=label))
        else:
            player, number = details
            name, actions = form.infosets[player][number]
            moves = [(action, built.pop()) for action in actions]
            built.append(Decision(player, number, moves, name=name, label=label))
    return built.pop()
