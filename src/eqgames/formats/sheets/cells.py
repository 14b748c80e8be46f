"""Splitting text into rows of cells, and reading what each cell pays."""

import csv
import functools
import io
import re
from fractions import Fraction
from typing import NamedTuple

from eqgames.formats.errors import MAX_ENTRIES, GameFileError
from eqgames.formats.scanner import MINUS_SIGNS, parse_number

_QUOTED = re.compile(r'"[^"]*"')
_OPENED = re.compile(r"[(\[][^()\[\]]*\d")
_CLOSED = re.compile(r"[^()\[\]]*\d[)\]]")

_SPACES = "\u00a0\u202f\u2009 '’"
_SIGNS = "$€£¥₹₩₽"
_CURRENCY = f"[A-Z]{{0,2}}[{_SIGNS}]"
_AMOUNT = re.compile(rf"([+-]?)(?:{_CURRENCY} ?([^$]+)|([^$]+?) ?{_CURRENCY})")
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_LONGEST = 2_000  # No payoff needs a longer cell, and this bounds the time spent on one.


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


@functools.cache
def _patterns(decimal: str, groups: str) -> tuple[re.Pattern[str], ...]:
    """Of a number that may have thousands marked, and of a pair, each in the user's spelling."""
    mark = re.escape(decimal)
    # No leading zeros: the "000" of "1,000" is not a second payoff.
    plain = rf"[+-]?(?:(?:0|[1-9]\d*)(?:{mark}\d+|\.)?|{mark}\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[+-]?[1-9]\d{{0,2}}([{re.escape(groups)}])\d{{3}}(?:\1\d{{3}})*(?:{mark}\d+)?"
    payoff = rf"{plain}|[+-]?\d+/\d+"
    comma = r"\s*,\s*" if decimal == "." else r"\s*,\s+"
    pair = rf"({payoff})(?:{comma}|\s*[;|]\s*|\s+)({payoff})|({plain})\s*/\s*({plain})"
    return re.compile(grouped, re.ASCII), re.compile(pair, re.ASCII)


class Spelling(NamedTuple):
    """One way to read cells."""

    pairs: bool
    decimal: str
    groups_by_mark: bool
    """Whether the mark that is not the decimal one may set off thousands."""
    decimal_is_given: bool = False
    accounts: bool = False
    """Whether one number may have a currency sign, and brackets for a minus."""

    def payoffs(self, cell: str) -> tuple[float | Fraction, ...] | None:
        """One number or two; None if the cell is text when read this way."""
        if not cell or len(cell) > _LONGEST:
            return None
        if not cell.isascii():
            cell = " ".join(cell.translate(MINUS_SIGNS).split())
        other = "," if self.decimal == "." else "."
        grouped, pair = _patterns(self.decimal, _SPACES + other * self.groups_by_mark)
        if self.accounts:
            cell = self._signed(cell, grouped)
        if self.pairs:
            inside = cell[1:-1].strip() if _BRACKETS.get(cell[0]) == cell[-1] else cell
            parts = [x for x in match.groups() if x] if (match := pair.fullmatch(inside)) else []
        elif match := grouped.fullmatch(cell):
            parts = [cell.replace(match[1], "")]
        else:
            parts = [] if other in cell else [cell]
        values = [parse_number(part.replace(self.decimal, ".")) for part in parts]
        return tuple(x for x in values if x is not None) if values and None not in values else None

    def _signed(self, cell: str, grouped: re.Pattern[str]) -> str:
        """An accountant's `($1,500)` or `$ (1,500)` as `-1,500`."""
        if amount := _AMOUNT.fullmatch(cell):
            cell = amount[1] + (amount[2] or amount[3]).strip()
            if cell == "-":
                return "0"
        if not (cell.startswith("(") and cell.endswith(")")):
            return cell
        inside = cell[1:-1].strip()
        # `(3,1)` is a pair far more often than it is -3.1.
        is_number = amount or self.decimal_is_given or grouped.fullmatch(inside)
        if not is_number and Spelling(True, ".", False).payoffs(cell):
            return cell
        return "-" + (self._signed(inside, grouped) if "(" not in inside else inside)


def may_hold_accounts(text: str) -> bool:
    """Whether there is a currency sign, or brackets around what may be one number."""
    return bool(re.search(rf"[{_SIGNS}]|\((?:[^(),\n]|,\d){{1,40}}\)", text))


def looks_like_payoffs(cell: str) -> bool:
    """Whether any spelling reads the cell."""
    ways = (Spelling(pairs, decimal, True) for pairs in (False, True) for decimal in ".,")
    return any(way.payoffs(cell) for way in ways)
