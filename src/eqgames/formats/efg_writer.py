"""Writing Gambit's format for extensive-form games."""

import collections
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from eqgames.formats.labels import Labels
from eqgames.formats.spelling import braced, header, number, probabilities, quoted
from eqgames.games.extensive_form import ExtensiveFormGame
from eqgames.games.tree import Chance, Decision, Node, Terminal


def _depth_first(game: ExtensiveFormGame) -> Iterator[Node]:
    stack = [game.tree()]
    while stack:
        yield (node := stack.pop())
        if not isinstance(node, Terminal):
            stack.extend(reversed(node.children))


def efg_names(game: ExtensiveFormGame) -> Iterator[str]:
    """Every name that `write_efg` writes."""
    yield from (game.title, *game.player_names)
    for node in _depth_first(game):
        yield from (node.label, node.outcome)
        if not isinstance(node, Terminal):
            yield from (node.name, *node.actions)


class _Writer:
    """Describes each node in full, since some readers need that."""

    def __init__(self, game: ExtensiveFormGame, labels: Labels) -> None:
        self._labels, self._players = labels, len(game.player_names)
        self._dtype = np.dtype(game.payoffs.dtype)
        self._outcomes: dict[str, int] = {}
        self._events: dict[Any, int] = {}
        self._infosets: dict[str, str] = {}
        self._used: dict[Any, set[str]] = collections.defaultdict(set)

    def line(self, node: Node) -> str:
        label = quoted(self._labels.unique(node.label, self._used["nodes"]))
        if isinstance(node, Terminal):
            return f"t {label} {self._outcome(node)}"
        kind = "c" if isinstance(node, Chance) else "p"
        return f"{kind} {label} {self._infoset(node)} {self._outcome(node)}"

    def _infoset(self, node: Chance | Decision) -> str:
        if isinstance(node, Chance):
            event = (node.name, node.actions, node.probs) if node.name else len(self._events)
            owner, place = "chance", str(self._events.setdefault(event, len(self._events) + 1))
        else:
            owner, place = node.player, f"{node.player + 1} {cast(int, node.infoset) + 1}"
        if place not in self._infosets:
            name = self._labels.unique(node.name, self._used[owner])
            moves = list(map(quoted, self._labels.distinct(node.actions)))
            if isinstance(node, Chance):
                moves = map(" ".join, zip(moves, probabilities(node.probs), strict=True))
            self._infosets[place] = f"{place} {quoted(name)} {braced(moves)}"
        return self._infosets[place]

    def _outcome(self, node: Node) -> str:
        if node.payoffs is None and not node.outcome:
            return "0"
        payoffs = (number(p, self._dtype) for p in node.payoffs or [0.0] * self._players)
        text = f"{quoted(self._labels.plain(node.outcome))} {braced(payoffs, ', ')}"
        return f"{self._outcomes.setdefault(text, len(self._outcomes) + 1)} {text}"


def write_efg(game: ExtensiveFormGame, labels: Labels) -> list[str]:
    """The file's lines."""
    head = header("EFG 2", labels.title(game.title), labels.numbered(game.player_names, ["Chance"]))
    nodes = list(map(_Writer(game, labels).line, _depth_first(game)))
    return [head, quoted(labels.comment(game.comment)), "", *nodes]
