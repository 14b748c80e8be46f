"""What one cell pays: a number or a pair, with a decimal point or a decimal comma."""

import functools
import re
from typing import NamedTuple

from eqgames.formats.numbers import MINUS_SIGNS, parse_number

_SPACES = "\u00a0\u202f\u2009 '’"
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_LONGEST = 2_000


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

    def payoffs(self, cell: str) -> tuple[float, ...] | None:
        """One number or two; None if the cell is text when read this way."""
        if not cell or len(cell) > _LONGEST:
            return None
        if not cell.isascii():
            cell = " ".join(cell.translate(MINUS_SIGNS).split())
        other = "," if self.decimal == "." else "."
        grouped, pair = _patterns(self.decimal, _SPACES + other * self.groups_by_mark)
        if self.pairs:
            inside = cell[1:-1].strip() if _BRACKETS.get(cell[0]) == cell[-1] else cell
            parts = [x for x in match.groups() if x] if (match := pair.fullmatch(inside)) else []
        elif match := grouped.fullmatch(cell):
            parts = [cell.replace(match[1], "")]
        else:
            parts = [] if other in cell else [cell]
        values = [parse_number(part.replace(self.decimal, ".")) for part in parts]
        return tuple(x for x in values if x is not None) if values and None not in values else None


def looks_like_payoffs(cell: str) -> bool:
    """Whether any spelling reads the cell."""
    ways = (Spelling(pairs, decimal, True) for pairs in (False, True) for decimal in ".,")
    return any(way.payoffs(cell) for way in ways)
