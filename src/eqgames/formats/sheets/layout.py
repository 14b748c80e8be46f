"""Finding the payoffs, their labels and the title in rows of cells."""

import re
import reprlib
import statistics
from typing import NamedTuple

import numpy as np

from eqgames.core.text import from_cell
from eqgames.formats.errors import GameFileError, NoTableError, check_table
from eqgames.formats.sheets.cells import Row, Spelling, looks_like_payoffs

_LABELS = "`labels=` (`--labels`)"
_TWO_PLAYERS = re.compile(r"([^\\]+)\\([^\\]+)|([^/]*[^/\d][^/]*)/([^/]+)")


class Sheet(NamedTuple):
    """One reading of a table."""

    payoffs: np.ndarray
    """Of shape (rows, columns, numbers in a cell)."""
    row_names: list[str] | None
    column_names: list[str] | None
    player_names: list[str]
    """Empty where the sheet does not say."""
    above: list[str]
    below: list[str]


class _Frame(NamedTuple):
    """Where the table lies."""

    left: int
    """Its first column, of labels or of payoffs."""
    width: int
    top: int
    """The first row that is as wide as the table and ends in a payoff."""
    end: int
    row_player: str


def find_sheet(rows: list[Row], spelling: Spelling, labels: str | None) -> Sheet:
    """The table in these rows, or an error that says where they stop being one."""
    frame = _frame(rows, spelling)
    at, first = _header(rows, frame, spelling, labels)
    above, body = rows[: first if at is None else at], rows[first : frame.end]
    header = None if at is None else rows[at]
    if not body:
        raise GameFileError("The table has labels but no payoffs.", rows[frame.end - 1].line)

    has_names = labels in ("both", "rows")
    if labels is None:
        has_names = _has_row_names(header, body, frame, spelling)
    start = frame.left + has_names
    check_table((len(body), frame.width - start), body[0].line)
    payoffs = np.array([_payoffs(row, start, frame.width, spelling) for row in body])
    names = [from_cell(_at(row, frame.left)) for row in body] if has_names else None
    columns = header and _column_names(header, frame.left, start, frame.width)
    if not labels and payoffs.size == 1 and names and spelling.payoffs(names[0]):
        raise GameFileError(f"The first payoff is missing; or else set {_LABELS}.", rows[0].line)

    players = [frame.row_player, ""]
    if header and above and len(above[-1].cells) - 1 == _first(above[-1]) >= max(start, 1):
        players[1] = _text(above.pop())
    if header and has_names and (match := _players_in_corner(header, frame)):
        players = [from_cell(name.strip()) for name in match.groups() if name is not None]
    above, below = (list(map(_text, part)) for part in (above, rows[frame.end :]))
    return Sheet(payoffs, names, columns, players, above, below)


def _at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _first(row: Row) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell)


def _filled(row: Row) -> list[str]:
    return list(filter(None, row.cells))


def _text(row: Row) -> str:
    return from_cell(", ".join(_filled(row)))


def _pays(row: Row, spelling: Spelling) -> bool:
    return any(map(spelling.payoffs, reversed(row.cells)))


def _frame(rows: list[Row], spelling: Spelling) -> _Frame:
    paying = [i for i, row in enumerate(rows) if _pays(row, spelling)]
    if not paying:
        raise NoTableError("No row holds payoffs, such as `3, 1` or a single number.")
    width = max(statistics.multimode(len(rows[i].cells) for i in paying))
    full = [i for i in paying if len(rows[i].cells) == width]
    # A row that has lost its payoffs must not pass for a note below the table.
    end, is_spaced = paying[-1] + 1, any(r.after_gap for r in rows[full[0] + 1 : paying[-1] + 1])
    for row in rows[end:]:
        if row.cells[0].startswith("#") or (row.after_gap and not is_spaced and not row.cells[1:]):
            break
        end += 1
    left = min(_first(rows[i]) for i in full)
    names = {rows[i].cells[left] for i in full} - {""}
    beside = [_at(rows[i], left + 1) for i in full[-2:]]
    if len(names) == 1 and width > left + 2 and not any(map(looks_like_payoffs, [*names, *beside])):
        return _Frame(left + 1, width, full[0], end, from_cell(names.pop()))
    return _Frame(left, width, full[0], end, "")


def _players_in_corner(row: Row, frame: _Frame) -> re.Match[str] | None:
    corner = _at(row, frame.left) if len(row.cells) == frame.width else ""
    return _TWO_PLAYERS.fullmatch(corner) if len(corner) < 1_000 else None


def _has_corner(row: Row, frame: _Frame) -> bool:
    """Whether a row is marked as labels: by a first cell that is empty or names both players."""
    is_marked = not _at(row, frame.left) or _players_in_corner(row, frame) is not None
    fills = len(row.cells) == frame.width > frame.left + 1 and all(row.cells[frame.left + 1 :])
    return is_marked and fills


def _header(
    rows: list[Row], frame: _Frame, spelling: Spelling, labels: str | None
) -> tuple[int | None, int]:
    """The row that labels the columns, if any; and the first row of payoffs."""
    first = next(i for i, r in enumerate(rows) if i == frame.top or _pays_unless_note(r, spelling))
    if labels in ("rows", "none"):
        return None, first
    for index in range(frame.top, -1, -1):
        is_last_word = index == frame.top and first and _is_text_above(rows, first, frame)
        if _has_corner(rows[index], frame) and not (is_last_word and _at(rows[index], frame.left)):
            return index, index + 1
    if first and _is_text_above(rows, first, frame):
        return first - 1, first
    column = [bool(spelling.payoffs(_at(row, frame.left))) for row in rows[first : frame.end]]
    if labels or (len(column) > 2 and not column[0] and all(column[1:])):
        return first, first + 1
    return None, first


def _pays_unless_note(row: Row, spelling: Spelling) -> bool:
    return not row.cells[0].startswith("#") and _pays(row, spelling)


def _is_text_above(rows: list[Row], first: int, frame: _Frame) -> bool:
    """Whether the row above the payoffs is meant as labels, and not as a title."""
    row, columns = rows[first - 1], frame.width - frame.left
    filled = len(_filled(row))
    if filled < 2 or row.cells[0].startswith("#"):
        return False
    return filled in (columns - 1, columns) or not row.cells[0] or not rows[first].after_gap


def _has_row_names(header: Row | None, body: list[Row], frame: _Frame, spelling: Spelling) -> bool:
    column = [_at(row, frame.left) for row in body]
    if header is not None:
        is_short = len(_filled(header)) == frame.width - frame.left - 1
        if is_short or _has_corner(header, frame) or _pays(header, spelling):
            return True
    # One that is not read as a payoff, among others that are or could be, is a mistake.
    pays = any(spelling.payoffs(cell) or looks_like_payoffs(cell) for cell in column)
    return frame.width > frame.left + 1 and not pays


def _column_names(header: Row, left: int, start: int, width: int) -> list[str]:
    names = header.cells[start:] if len(header.cells) == width else header.cells[left:]
    if len(names) != width - start or not (names[0] or len(header.cells) == width):
        raise GameFileError(
            f"This row has {len(_filled(header))} labels for {width - start} columns of payoffs. "
            'A pair with a comma needs quotes, as in "3, 1". '
            f"If it holds no labels, set {_LABELS}.",
            header.line,
        )
    return list(map(from_cell, names))


def _payoffs(row: Row, start: int, width: int, spelling: Spelling) -> list[tuple]:
    values = []
    for column in range(start, width):
        if (value := spelling.payoffs(cell := _at(row, column))) is None:
            found = reprlib.repr(cell) if cell else "nothing"
            raise GameFileError(
                f"Column {column + 1} should hold {'a pair' if spelling.pairs else 'one number'}, "
                f"like the other cells, but has {found}.{_advice(row, column, start)}",
                row.line,
            )
        values.append(value)
    if len(row.cells) > width:
        raise GameFileError(f"This row has {len(row.cells)} cells, the others {width}.", row.line)
    return values


def _advice(row: Row, column: int, start: int) -> str:
    cell = _at(row, column)
    if looks_like_payoffs(cell) and any("," in other for other in row.cells[start:]):
        return " If commas here are decimal ones, set `decimal=` (`--decimal`)."
    return f" If this column holds labels, set {_LABELS}." if cell and column == start else ""
