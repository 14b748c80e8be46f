"""Gambit's format for normal-form games, in its payoff and outcome forms."""

from collections.abc import Iterator

import numpy as np

from eqgames.formats.errors import GameFileError, check_table
from eqgames.formats.labels import Labels, braced, header, number, quoted
from eqgames.formats.scanner import Scanner
from eqgames.kinds.finite.normal_form import NormalFormGame

# Cells are listed with the first player's action varying fastest, which is Fortran order.


def read_nfg(scanner: Scanner) -> NormalFormGame:
    title, players = scanner.header("NFG", "1")
    line = scanner.line()
    listed = scanner.braced("the actions", lambda: _read_actions(scanner))
    counts = [entry if isinstance(entry, int) else len(entry) for entry in listed]
    if len(counts) != len(players):
        raise GameFileError(
            f"There are {len(players)} players, but actions for {len(counts)}.", line
        )
    cells = check_table(counts, line) // len(players)
    comment = scanner.comment()

    outcome_names = None
    if scanner.token == "{":
        names, outcomes = _read_outcomes(scanner, len(players))
        what = f"an outcome for each of {cells} cells"
        chosen = [scanner.whole(what, 0, len(names) - 1) for _ in range(cells)]
        scanner.end(f"the outcomes of all {cells} cells")
        payoffs = np.array(outcomes)[chosen]
        outcome_names = np.array(names, dtype=object)[chosen].reshape(counts, order="F")
    else:
        payoffs = scanner.last_payoffs(cells * len(players))
    return NormalFormGame(
        payoffs.ravel().reshape((len(players), *counts), order="F"),
        player_names=list(map(scanner.restored, players)),
        action_names=[
            numbered(entry) if isinstance(entry, int) else list(map(scanner.restored, entry))
            for entry in listed
        ],
        outcome_names=outcome_names,
        title=scanner.restored(title),
        comment=comment,
    )


def numbered(actions: int) -> tuple[str, ...]:
    """The names that Gambit gives to actions that a file only counts."""
    return tuple(str(action + 1) for action in range(actions))


def _read_actions(scanner: Scanner) -> int | list[str]:
    if scanner.token == "{":
        return scanner.names("actions'")
    return scanner.whole("a list of actions or their count", 1)


def _read_outcomes(scanner: Scanner, players: int) -> tuple[list[str], list[tuple]]:
    """Names and payoffs by outcome number. Outcome 0 pays nothing."""
    names = [""]
    payoffs: list[tuple] = [(0.0,) * players]
    scanner.take()
    while scanner.keyword("'{' before an outcome or '}' after the last", "{", "}") == "{":
        names.append(scanner.string("the outcome's name"))
        payoffs.append(scanner.payoffs(players))
    return names, payoffs


def nfg_names(game: NormalFormGame) -> Iterator[str]:
    """Every name that `write_nfg` writes."""
    yield from (game.title, *game.player_names)
    yield from (name for names in game.action_names for name in names)
    if game.outcome_names is not None:
        yield from np.array(game.outcome_names, dtype=object).flat


def write_nfg(game: NormalFormGame, labels: Labels) -> Iterator[str]:
    """The file's lines: in outcome form if the game names its outcomes, else in payoff form."""
    yield header("NFG 1", labels.title(game.title), labels.numbered(game.player_names))
    if game.outcome_names is None and all(a == numbered(len(a)) for a in game.action_names):
        yield braced(str(len(names)) for names in game.action_names)
    else:
        yield braced((braced(map(quoted, labels.numbered(a))) for a in game.action_names), "\n  ")
    body = list(_write_cells(game, labels))
    if (comment := labels.comment(game.comment)) or game.outcome_names is not None:
        yield quoted(comment)
    yield from body


def _write_cells(game: NormalFormGame, labels: Labels) -> Iterator[str]:
    payoffs = np.asarray(game.payoffs)
    yield ""

    rows = payoffs.ravel(order="F").reshape(-1, len(payoffs))
    cells = ([number(payoff, payoffs.dtype) for payoff in row.tolist()] for row in rows)
    if game.outcome_names is None:
        yield from map(" ".join, cells)
        return
    names = np.array(game.outcome_names, dtype=object).ravel(order="F")
    outcomes: dict[tuple[str, str], int] = {}
    chosen = [
        outcomes.setdefault((name, ", ".join(cell)), len(outcomes) + 1)
        for name, cell in zip(names, cells, strict=True)
    ]
    yield "{"
    yield from (braced([quoted(labels.plain(name)), cell]) for name, cell in outcomes)
    yield "}"
    yield " ".join(map(str, chosen))
