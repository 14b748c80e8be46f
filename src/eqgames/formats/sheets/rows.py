"""Splitting text into rows of cells."""

import csv
import io
import re
from typing import NamedTuple

from eqgames.formats.errors import MAX_ENTRIES, GameFileError

_QUOTED = re.compile(r'"[^"]*"')
_OPENED = re.compile(r"[(\[][^()\[\]]*\d")
_CLOSED = re.compile(r"[^()\[\]]*\d[)\]]")


class Row(NamedTuple):
    """A row that is not empty."""

    cells: list[str]
    """With no spaces around them, and no empty ones at the end."""
    line: int
    after_gap: bool
    """Whether an empty row comes before it."""


def delimiters_in(text: str) -> list[str]:
    """Those that may part the cells."""
    unquoted = _QUOTED.sub("", text)
    found = [mark for mark in "\t;," if mark in unquoted]
    return [*found, " "] if found in ([], [","]) else found


def split_rows(text: str, delimiter: str) -> list[Row]:
    """The rows, less any columns on the left that are empty in all of them."""
    # Spaces also stand inside cells and pad them, so only their runs count.
    marks = sum(1 for _ in re.finditer(" +", text)) if delimiter == " " else text.count(delimiter)
    if marks + text.count("\n") > 2 * MAX_ENTRIES:
        raise GameFileError(f"The sheet has more than {2 * MAX_ENTRIES:,} cells, the limit.")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, after_gap, line = [], False, 1
    try:
        for given in reader:
            cells = _with_brackets_whole([cell.strip() for cell in given], delimiter)
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("```"):  # As around a table that was pasted.
                rows.append(Row(cells, line, after_gap))
            after_gap, line = not cells, reader.line_num + 1
    except csv.Error as error:
        raise GameFileError(f"A quote may never be closed: {error}.", line) from None
    return rows


def _with_brackets_whole(cells: list[str], delimiter: str) -> list[str]:
    """People who type `(3, 1)` leave out the quotes that would keep it in one cell."""
    whole: list[str] = []
    for cell in cells:
        if (
            cell[-1:] in (")", "]")
            and whole
            and _CLOSED.fullmatch(cell)
            and _OPENED.fullmatch(whole[-1])
        ):
            whole[-1] += f"{delimiter} {cell}"
        else:
            whole.append(cell)
    return whole
