"""Trying each way to read a sheet, and refusing one that can be read in two."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from eqgames.formats.errors import MAX_ENTRIES, GameFileError, NoTableError, check_table
from eqgames.formats.nfg import numbered
from eqgames.formats.scanner import overflow_message
from eqgames.formats.sheets.cells import Row, Spelling, delimiters_in, may_hold_accounts, split_rows
from eqgames.formats.sheets.layout import Sheet, find_sheet
from eqgames.kinds.finite.normal_form import NormalFormGame

_EXCEL_DELIMITER = re.compile(r'"?sep=(.)"?[;,\t]*(?=\n)')
# What a name looks like when the wrong delimiter has cut it out.
_HOLDS_CELLS = re.compile(r'[;,\t]\s*["(]?[-+]?\d|\d[)"]?[;,\t]|^[;,\t]|[;,\t]$|"[;,\t]"')
_SUMMARY = re.compile(r"(grand )?totals?:?|sum(me)?:?|mean|average|(row|col(umn)?) (min|max)", re.I)
_SAMPLE = 200  # The rows and columns on which a spelling's fit is measured, to bound the cost.
_HEAD = re.compile(r"(?s:.{,16000}+)(?:.*\n){4}")  # The rows that show a large sheet's width.
_MOST_GAPS = 4  # Each empty row is tried as the one between two tables, at the cost of a reading.


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the user has said of a sheet."""

    delimiter: str | None = None
    decimal: str | None = None
    labels: str | None = None
    zero_sum: bool | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f"`delimiter` must be one character, such as ';' or a tab, not {self.delimiter!r}."
            )


class _Reading(NamedTuple):
    sheet: Sheet
    delimiter: str
    spelling: Spelling
    fit: float
    leaves_amounts: bool
    """Whether what it takes for text could be payoffs as accountants write them."""


def read_sheet(text: str, hints: Hints) -> tuple[NormalFormGame, list[str]]:
    """The game, and any doubt about it."""
    if declared := _EXCEL_DELIMITER.match(text):
        text = text[declared.end() :]
        hints = dataclasses.replace(
            hints, delimiter=hints.delimiter or declared[1].strip('"') or None
        )
    _refuse_if_oversized(text, hints)
    reading = _only(*_readings(text, hints), hints)
    sheet = reading.sheet
    doubts = [*_extra_rows(sheet), *(() if hints.labels else _doubts(sheet))]
    if reading.leaves_amounts:
        doubts.append(
            "Amounts with a currency sign or in brackets were read as labels, but may be payoffs. "
            "Say which with `labels=` (`--labels`)."
        )
    return _game(sheet), doubts


def _refuse_if_oversized(text: str, hints: Hints) -> None:
    """Read the first rows, and only count the rest. Sheets in doubt are left to a full reading."""
    head = len(text) >= MAX_ENTRIES and _HEAD.match(text)
    readings = _readings(text[: head.end()], hints)[0] if head else []
    least = min(map(_oddness, readings), default=None)
    starts = {(r.delimiter, *r.sheet.payoffs.shape[1:]) for r in readings if _oddness(r) == least}
    if starts:
        check_table(min((_least_shape(text, *start) for start in starts), key=math.prod))


def _least_shape(text: str, delimiter: str, columns: int, in_a_cell: int) -> tuple[int, int]:
    """The rows and columns that a table has at least, given what its first rows hold."""
    mark = re.escape(delimiter)
    row = re.compile(rf"\n(?:[^\d\n]*+\d[^{mark}\n]*+){{{columns}}}")
    # An empty row may part two tables, and each has the whole limit.
    gaps = re.finditer(rf'\n[\s"{mark}]*\n', text) if in_a_cell == 1 else ()
    cuts = [0, *(gap.end() - 1 for gap in itertools.islice(gaps, _MOST_GAPS + 3)), len(text)]
    enough = MAX_ENTRIES // columns * 9 // 16  # A little past the limit.
    rows = max(
        sum(1 for _ in itertools.islice(row.finditer(text, *part), enough))
        for part in itertools.pairwise(cuts)
    )
    # Labels, titles and notes may have digits too.
    return rows - 1 - rows // 10_000, columns


def _readings(text: str, hints: Hints) -> tuple[list[_Reading], list[tuple]]:
    """Those that give a table, and the ranked errors of the rest."""
    readings, failures, has_accounts = [], [], may_hold_accounts(text)

    def sheets(rows: list[Row], spelling: Spelling) -> list[Sheet]:
        found = []
        try:
            found.append(find_sheet(rows, spelling, hints.labels))
        except GameFileError as error:
            rank = (not isinstance(error, NoTableError), _fit(rows, spelling), error.line or 0)
            failures.append((rank, error))
        return found if spelling.pairs else [*found, *_two_tables(rows, spelling, hints.labels)]

    delimiters = [hints.delimiter] if hints.delimiter else delimiters_in(text)
    for delimiter in delimiters:
        rows = split_rows(text, delimiter)
        for spelling in _spellings(hints, delimiter):
            found, doubt = sheets(rows, spelling), False
            if has_accounts and not spelling.pairs:
                # Prices and `(1)` are labels too, so a table that reads without them comes first.
                amounts = sheets(rows, accounting := spelling._replace(accounts=True))
                doubt = sum(s.payoffs.size for s in amounts) > sum(s.payoffs.size for s in found)
                if doubt and (hints.labels or not found):
                    found, spelling, doubt = amounts, accounting, False
            wanted = [s for s in found if hints.zero_sum in (None, _is_zero_sum(s))]
            if delimiter == " " and "," in delimiters:  # Or any ragged table is one column.
                wanted = [sheet for sheet in wanted if sheet.payoffs.shape[1] > 1]
            readings += [
                _Reading(sheet, delimiter, spelling, _fit(rows, spelling), doubt)
                for sheet in wanted
            ]
    # A footnote's `(1)` is no table beside text that another spelling reads better.
    best = max([r.fit for r in readings] + [rank[1] for rank, _ in failures], default=0)
    return [r for r in readings if r.fit == best or not r.spelling.accounts], failures


def _spellings(hints: Hints, delimiter: str) -> Iterator[Spelling]:
    """Where commas part the cells, none is a decimal one unless the user says so."""
    for pairs in (False,) if hints.zero_sum else (True, False):
        for decimal in hints.decimal or ("." if delimiter == "," else ".,"):
            groups = decimal == "." or delimiter == ";" or hints.decimal is not None
            yield Spelling(pairs, decimal, groups, hints.decimal is not None)


def _fit(rows: list[Row], spelling: Spelling) -> float:
    """The share of the text that a spelling reads as payoffs. The best one's error is reported."""
    cells = [cell for row in rows[:_SAMPLE] for cell in row.cells[:_SAMPLE] if cell]
    read = sum(len(cell) for cell in cells if spelling.payoffs(cell))
    return read / (1 + sum(map(len, cells)))


def _two_tables(rows: list[Row], spelling: Spelling, labels: str | None) -> Iterator[Sheet]:
    """The row player's table, and after an empty row the column player's."""
    gaps = [i for i, row in enumerate(rows) if row.after_gap and i]
    for gap in gaps if len(gaps) <= _MOST_GAPS else []:
        try:
            first, second = (find_sheet(x, spelling, labels) for x in (rows[:gap], rows[gap:]))
        except GameFileError:
            continue
        alike = first.payoffs.shape == second.payoffs.shape and first.row_names == second.row_names
        if alike and len(first.payoffs) > 1 and second.column_names in (None, first.column_names):
            payoffs = np.concatenate([first.payoffs, second.payoffs], axis=-1)
            yield first._replace(payoffs=payoffs, below=second.below)
            return


def _is_zero_sum(sheet: Sheet) -> bool:
    return sheet.payoffs.shape[-1] == 1


def _oddness(reading: _Reading) -> tuple[bool, bool]:
    """Signs that the delimiter is the wrong one."""
    sheet = reading.sheet
    names = [*(sheet.row_names or ()), *(sheet.column_names or ()), *sheet.player_names]
    cut = any(_HOLDS_CELLS.search(name) for name in names if name[:1] not in "([")
    return sheet.payoffs.shape[1] == 1 or reading.delimiter == " ", cut


def _only(readings: list[_Reading], failures: list[tuple], hints: Hints) -> _Reading:
    best = max(failures, key=lambda failure: failure[0], default=None)
    least = min(map(_oddness, readings), default=(True, True))
    # A reading that makes names of payoffs must not hide a mistake in the true one.
    if best and (not readings or (any(least) and not hints.delimiter and _is_near(best, readings))):
        raise best[1]
    if not readings:
        raise GameFileError("The sheet holds other payoffs than `zero_sum=` (`--zero-sum`) says.")
    first, *others = (reading for reading in readings if _oddness(reading) == least)
    for other in others:
        if not np.array_equal(first.sheet.payoffs, other.sheet.payoffs):
            raise GameFileError(_ambiguity(first, other))
    return first


def _is_near(failure: tuple, readings: list[_Reading]) -> bool:
    """Whether the odd readings leave payoffs in their titles, names or notes."""

    def is_clean(sheet: Sheet) -> bool:
        texts = itertools.chain(sheet.above[1:], sheet.below, sheet.row_names or ())
        return not any(map(_HOLDS_CELLS.search, texts))

    is_table, fit, _ = failure[0]
    return is_table and not any(r.fit >= fit or is_clean(r.sheet) for r in readings)


def _ambiguity(first: _Reading, other: _Reading) -> str:
    def described(reading: _Reading) -> str:
        payoffs = reading.sheet.payoffs
        kind = "zero-sum table" if _is_zero_sum(reading.sheet) else "table of two payoffs"
        place = (0, 0)
        if first.sheet.payoffs.shape == other.sheet.payoffs.shape:
            place = tuple(np.argwhere(first.sheet.payoffs != other.sheet.payoffs)[0][:2])
        cell = " and ".join(f"{float(payoff):g}" for payoff in payoffs[place])
        return f"a {payoffs.shape[0]}×{payoffs.shape[1]} {kind} with {cell} in a cell"

    if first.delimiter != other.delimiter:
        choice = f"`delimiter=` (`--delimiter`): {first.delimiter!r} or {other.delimiter!r}"
    elif first.spelling.decimal != other.spelling.decimal:
        choice = "`decimal=` (`--decimal`): '.' or ','"
    else:
        choice = "`zero_sum=` (`--zero-sum` or `--no-zero-sum`)"
    return f"The sheet can be {described(first)}, or {described(other)}. Choose with {choice}."


def _extra_rows(sheet: Sheet) -> Iterator[str]:
    """Where a row or a column of the sheet may be no part of the game."""
    for axis, names in enumerate((sheet.row_names, sheet.column_names)):
        if names and len(names) > 1 and _SUMMARY.fullmatch(names[-1]):
            yield (
                f"The last {('row', 'column')[axis]}, {names[-1]!r}, was read as an action. "
                "If it sums up the others, delete it."
            )
    if (names := sheet.column_names) and sheet.above and len(names) > 1 == len(set(names)):
        yield f"Every column is labelled {names[0]!r}. If the labels are above that row, delete it."


def _doubts(sheet: Sheet) -> Iterator[str]:
    """Where numbers that were read as payoffs may well be labels."""
    if not _is_zero_sum(sheet) or min(sheet.payoffs.shape[:2]) < 2:
        return
    row, column = sheet.payoffs[0, :, 0], sheet.payoffs[:, 0, 0]

    def counts(values: np.ndarray) -> bool:
        return values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    def rises(values: np.ndarray) -> bool:
        return len(values) > 1 and bool((np.diff(values) > 0).all())

    doubted = None
    if sheet.row_names and not sheet.column_names:
        doubted = "row" if rises(row) and len(column) > 2 else None
    elif sheet.column_names and not sheet.row_names:
        doubted = "column" if rises(column) and len(row) > 2 else None
    elif not sheet.row_names and len(column) > 2 and counts(row):
        doubted = "row"
    if doubted:
        yield (
            f"The first {doubted} of numbers was read as payoffs, but may be labels. "
            "Say which with `labels=` (`--labels`)."
        )


def _game(sheet: Sheet) -> NormalFormGame:
    rows, columns, _ = sheet.payoffs.shape
    check_table((rows, columns))
    if (size := np.abs(sheet.payoffs).max()) > np.finfo(jax.dtypes.canonicalize_dtype(float)).max:
        raise GameFileError(overflow_message("A payoff", size))
    tables = np.moveaxis(sheet.payoffs, -1, 0)
    return NormalFormGame(
        np.concatenate([tables, 0 - tables]) if _is_zero_sum(sheet) else tables,
        player_names=[name or f"player {i}" for i, name in enumerate(sheet.player_names)],
        action_names=[sheet.row_names or numbered(rows), sheet.column_names or numbered(columns)],
        title="".join(sheet.above[:1]),
        comment="\n".join(sheet.above[1:] + sheet.below),
    )
