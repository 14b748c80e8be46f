"""Why a file is refused, and the sizes past which it is."""

import math
from collections.abc import Iterable

from eqgames.core.text import printable
from eqgames.kinds.finite.sequence_form import ImperfectRecallError

MAX_BYTES = 2**28
MAX_ENTRIES = 2**24
"""Numbers in any one table: of payoffs, or of a player's probabilities."""
MAX_NODES = 2**21
MAX_TABLE_PLAYERS = 31
"""A payoff table has an axis for each player and one more; parts of NumPy stop at 32."""


class GameFileError(ValueError):
    """A file that is malformed, too large, or no game that eqgames can represent.

    Attributes:
        cause: What is wrong.
        line: Where, counted from 1; None if the fault is not on one line.
        path: The file.

    Example:
        ```python
        import eqgames as eqg

        with open("short.nfg", "w") as file:
            file.write('NFG 1 R "" { "A" "B" } { 2 2 } 1 2 3')
        try:
            eqg.load_game("short.nfg")
        except eqg.GameFileError as error:
            print(error.line, error.cause)
        ```
    """

    def __init__(self, cause: str, line: int | None = None, path: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line
        self.path = path

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return printable(f"{place}: {self.cause}")


class ForgetfulFileError(GameFileError, ImperfectRecallError):
    """Imperfect recall in a file, so that catching either error catches it."""


class NoTableError(GameFileError):
    """Text in which no row holds payoffs."""


def check_table(actions: Iterable[int], line: int | None = None) -> int:
    """The number of payoffs in a normal-form game with these action counts, if within limits."""
    counts = list(actions)
    if len(counts) > MAX_TABLE_PLAYERS:
        raise GameFileError(
            f"The table has {len(counts)} players; the limit is {MAX_TABLE_PLAYERS}.", line
        )
    entries = len(counts) * math.prod(counts)
    if entries > MAX_ENTRIES:
        raise GameFileError(
            f"The table would hold at least {entries:,} payoffs; the limit is {MAX_ENTRIES:,}.",
            line,
        )
    return entries
