"""Gambit's format for extensive-form games: one node after another, depth first."""

import collections
import dataclasses
from collections.abc import Hashable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from eqgames.formats.errors import MAX_ENTRIES, MAX_NODES, ForgetfulFileError
from eqgames.formats.labels import Labels, braced, header, number, probabilities, quoted
from eqgames.formats.scanner import Scanner
from eqgames.kinds.finite.extensive_form import ExtensiveFormGame
from eqgames.kinds.finite.sequence_form import ImperfectRecallError
from eqgames.kinds.finite.tree import Chance, Decision, Node, Terminal

_Payoffs = tuple[Any, ...] | None
_CHANCE = 0
"""Chance's number as a player. The others count from 1."""


class _Infoset(NamedTuple):
    name: str
    moves: list
    """Action names; for chance, `(name, probability)`."""
    position: int


class _Outcome(NamedTuple):
    name: str
    payoffs: tuple[float | Fraction, ...]
    position: int


_Part = TypeVar("_Part", _Infoset, _Outcome)


class _Open(NamedTuple):
    """An inner node that awaits its children."""

    key: tuple[int, int]
    keywords: dict[str, Any]
    earned: _Payoffs
    children: list[Node]


@dataclasses.dataclass
class _Reader:
    scanner: Scanner
    players: int
    infosets: dict[tuple[int, Hashable], _Infoset] = dataclasses.field(default_factory=dict)
    outcomes: dict[int, _Outcome] = dataclasses.field(default_factory=dict)
    tables: dict[int, tuple[int, int]] = dataclasses.field(default_factory=dict)
    """Each player's information sets so far, and the actions at the widest."""
    nodes: int = 1
    """Nodes read or announced."""

    @property
    def _limit(self) -> int:
        return min(MAX_NODES, MAX_ENTRIES // self.players)

    def tree(self) -> Node:
        scanner = self.scanner
        # Counting the nodes is many times cheaper than reading them.
        if (excess := scanner.letter_after("cpt", self._limit)) is not None:
            self._announce(self._limit, excess)
        path: list[_Open] = []
        while True:
            position = scanner.position
            kind = scanner.keyword("another node: c, p or t", "c", "p", "t")
            label = scanner.string("the node's name")
            key = None if kind == "t" else self._infoset(kind)
            outcome, payoffs = self._outcome()
            earned = self._add(path[-1].earned if path else None, payoffs, position)
            if key is not None:
                self._announce(len(self.infosets[key].moves), position)
                keywords = {"label": label, "outcome": outcome, "payoffs": payoffs}
                path.append(_Open(key, keywords, earned, []))
                continue
            node = Terminal(payoffs or (0.0,) * self.players, label=label, outcome=outcome)
            while path:
                path[-1].children.append(node)
                if len(path[-1].children) < len(self.infosets[path[-1].key].moves):
                    break
                node = self._close(path.pop())
            else:
                return node

    def _add(self, earned: _Payoffs, payoffs: _Payoffs, position: int) -> _Payoffs:
        if earned is None or payoffs is None:
            return earned or payoffs
        total = tuple(a + b for a, b in zip(earned, payoffs, strict=True))
        if (size := max(map(abs, total))) > self.scanner.largest:
            raise self.scanner.overflow("The sum along the path", size, position)
        return total

    def _announce(self, children: int, position: int) -> None:
        self.nodes += children
        if self.nodes > (limit := self._limit):
            raise self.scanner.error(
                f"The tree has more than {limit:,} nodes, the limit for {self.players} players.",
                position,
            )

    def _close(self, node: _Open) -> Node:
        (player, index), (name, moves, position) = node.key, self.infosets[node.key]
        pairs = list(zip(moves, node.children, strict=True))
        if player != _CHANCE:
            return Decision(player - 1, index, pairs, name=name, **node.keywords)
        try:
            return Chance([(a, (p, child)) for (a, p), child in pairs], name=name, **node.keywords)
        except ValueError as error:
            raise self.scanner.error(str(error), position) from None

    def _infoset(self, kind: str) -> tuple[int, int]:
        scanner, position = self.scanner, self.scanner.position
        player = _CHANCE if kind == "c" else scanner.whole("the player", 1, self.players)
        key = player, scanner.whole("the information set")
        name = scanner.optional_string()

        def move() -> str | tuple[str, float]:
            action = scanner.string("an action's name")
            return (action, float(scanner.number("its probability"))) if kind == "c" else action

        moves = scanner.braced("the actions", move) if scanner.token == "{" else []
        if key not in self.infosets and moves and player != _CHANCE:
            self._widen(player, len(moves), position)
        owner = "chance" if kind == "c" else f"player {player}"
        what = f"Information set {key[1]} of {owner}"
        self._describe(self.infosets, key, _Infoset(name, moves, position), what, "actions")
        return key

    def _widen(self, player: int, actions: int, position: int) -> None:
        rows, width = self.tables.get(player, (0, 0))
        rows, width = self.tables[player] = rows + 1, max(width, actions)
        if rows * width > MAX_ENTRIES:
            raise self.scanner.error(
                f"Player {player}'s strategy would be a table of {rows:,} information sets by "
                f"{width:,} actions; the limit is {MAX_ENTRIES:,} entries.",
                position,
            )

    def _outcome(self) -> tuple[str, _Payoffs]:
        scanner, position = self.scanner, self.scanner.position
        index = scanner.whole("the node's outcome")
        name, payoffs = scanner.optional_string(), ()
        if scanner.token == "{":
            scanner.take()
            payoffs = scanner.payoffs(self.players)
        if index == 0:
            if any(payoffs):
                raise scanner.error("Outcome 0 means no payoffs: number this one from 1.", position)
            return name, (0.0,) * self.players if name else None
        given = _Outcome(name, payoffs, position)
        return self._describe(self.outcomes, index, given, f"Outcome {index}", "payoffs")[:2]

    def _describe(
        self, known: dict, key: Hashable, given: _Part, what: str, contents: str
    ) -> _Part:
        """The first description of `key`. Later ones may leave parts out, but not differ."""
        name, content, position = given
        if key not in known and not content:
            raise self.scanner.error(f"{what} is new here, so list its {contents}.", position)
        first = known.setdefault(key, given)
        same_content = not content or content == first[1]
        if not same_content or name not in ("", first.name):
            other = "another name" if same_content else f"other {contents}"
            raise self.scanner.error(
                f"{what} has {other} on line {self.scanner.line(first.position)}: "
                "make the two agree, or number them apart.",
                position,
            )
        return first


def read_efg(scanner: Scanner) -> ExtensiveFormGame:
    title, players = scanner.header("EFG", "2")
    comment = scanner.comment()
    title, players = scanner.restored(title), list(map(scanner.restored, players))
    reader = _Reader(scanner, len(players))
    root = reader.tree()
    scanner.end("the tree's last node")
    try:
        return ExtensiveFormGame(root, player_names=players, title=title, comment=comment)
    except ImperfectRecallError as error:
        position = reader.infosets[error.player + 1, error.infoset].position
        refusal = ForgetfulFileError(str(error), scanner.line(position))
        refusal.player, refusal.infoset = error.player, error.infoset
        raise refusal from None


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
        self._events: dict[Hashable, int] = {}
        self._infosets: dict[str, str] = {}
        self._used: dict[Hashable, set[str]] = collections.defaultdict(set)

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
