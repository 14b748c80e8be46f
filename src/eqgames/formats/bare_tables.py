"""Tables of payoffs with no names: GameTracer's format, and NumPy's."""

import io
import re
import tokenize
import warnings

import numpy as np
from numpy.lib import format as npy

from eqgames.formats.errors import MAX_TABLE_PLAYERS, GameFileError, check_table
from eqgames.formats.nfg import numbered
from eqgames.formats.scanner import Scanner
from eqgames.kinds.finite.normal_form import NormalFormGame

_HEAD = re.compile(r"\s*(\d{1,2})[ \t]*\n\s*(\d[\d \t]*)\n", re.ASCII)

# What parsing a damaged header raises. Python 3.13.0 gives a SystemError for a NUL byte.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, SyntaxError),
    *(RecursionError, SystemError, tokenize.TokenError),
)


def looks_like_gam(text: str) -> bool:
    """Whether one line counts the players, and the next has a count for each."""
    head = _HEAD.match(text)
    return head is not None and 1 < int(head[1]) == len(head[2].split())


def read_gam(scanner: Scanner) -> NormalFormGame:
    players = scanner.whole("the number of players", 1, MAX_TABLE_PLAYERS)
    line = scanner.line()
    counts = [scanner.whole(f"player {i + 1}'s number of actions", 1) for i in range(players)]
    payoffs = scanner.last_payoffs(check_table(counts, line))
    # In each table the first player's action varies fastest.
    tables = np.moveaxis(payoffs.reshape((*counts, players), order="F"), -1, 0)
    return NormalFormGame(tables, action_names=list(map(numbered, counts)))


def read_npy(data: bytes) -> NormalFormGame:
    """The header is checked first and the rest is taken as numbers, so nothing is unpickled."""
    stream = io.BytesIO(data)
    try:
        first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, dtype = read_header(stream)
    except _DAMAGE:
        raise GameFileError("The .npy header is damaged: save the array again.") from None

    if dtype.kind not in "biuf":
        raise GameFileError(
            f"The array holds {dtype} values, not real numbers: save `array.astype(float)`."
        )
    if len(shape) < 2 or shape[0] != len(shape) - 1 or min(shape) < 1:
        fix = "Stack one non-empty table for each player along the first axis."
        if len(shape) == 2:
            fix = "For one zero-sum matrix A, save `[A, -A]`."
        raise GameFileError(
            f"The array must have shape (players, a1, ..., an) with n = players, not {shape}. {fix}"
        )
    expected, found = check_table(shape[1:]) * dtype.itemsize, len(data) - stream.tell()
    if found != expected:
        raise GameFileError(
            f"An array of shape {shape} takes {expected:,} bytes, but {found:,} follow the header."
        )
    table = np.frombuffer(data, dtype, offset=stream.tell())
    table = table.reshape([int(n) for n in shape], order="F" if fortran_order else "C")
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return NormalFormGame(table.astype(float) if dtype.kind == "f" else table)
    except ValueError as error:
        raise GameFileError(str(error)) from None
