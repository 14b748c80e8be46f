"""GameTracer's format: the players, their action counts, and then one table after another."""

import re

import numpy as np

from eqgames.formats.errors import MAX_TABLE_PLAYERS, check_table
from eqgames.formats.nfg import numbered
from eqgames.formats.scanner import Scanner
from eqgames.games.normal_form import NormalFormGame

_HEAD = re.compile(r"\s*(\d{1,2})[ \t]*\n\s*(\d[\d \t]*)\n", re.ASCII)


def looks_like_gam(text: str) -> bool:
    """Whether one line counts the players, and the next has a count for each."""
    head = _HEAD.match(text)
    return head is not None and 1 < int(head[1]) == len(head[2].split())


def read_gam(scanner: Scanner) -> NormalFormGame:
    players = scanner.whole("the number of players", 1, MAX_TABLE_PLAYERS)
    line = scanner.line()
    counts = [scanner.whole(f"player {i + 1}'s number of actions", 1) for i in range(players)]
    entries = check_table(counts, line)
    what = f"{entries} payoffs in all"
    payoffs = np.fromiter((scanner.number(what) for _ in range(entries)), float)
    scanner.end(f"all {entries} payoffs")
    # In each table the first player's action varies fastest.
    tables = np.moveaxis(payoffs.reshape((*counts, players), order="F"), -1, 0)
    return NormalFormGame(tables, action_names=list(map(numbered, counts)))
