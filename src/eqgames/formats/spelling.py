"""Writing the strings and numbers of which Gambit's formats are made."""

import decimal
import re
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

_BEFORE_QUOTES = re.compile(r'(\\+)("|\Z)?|(")')


def _escape(match: re.Match[str]) -> str:
    run, ending, _ = match.groups()
    if run is None:
        return '\\"'
    return run if ending is None else 2 * run + ending.replace('"', '\\"')


def quoted(name: str) -> str:
    """`name` in quotes. Backslashes are doubled only where a quote follows, so TeX stays as is."""
    return f'"{_BEFORE_QUOTES.sub(_escape, name)}"'


def braced(items: Iterable[str], separator: str = " ") -> str:
    return f"{{ {separator.join(items)} }}"


def header(kind: str, title: str, player_names: Iterable[str]) -> str:
    return f"{kind} R {quoted(title)} {braced(map(quoted, player_names))}"


def number(value: float, dtype: np.dtype) -> str:
    """A short spelling that reads back as `value`: in `dtype`, if it is a number of that type."""
    if value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    narrow = dtype.type if float(dtype.type(value)) == value else np.float64
    text = str(narrow(value)).replace("e+", "e")
    numerator, denominator = _nearby_rational(value)
    rational = f"{numerator}/{denominator}"
    shorter = len(rational) + 2 < len(text)
    return rational if shorter and narrow(numerator / denominator) == value else text


def _nearby_rational(value: float) -> tuple[int, int]:
    """The last continued-fraction convergent with a denominator up to about 1000.

    `Fraction.limit_denominator` would take most of the time of writing a large table.
    """
    rest, before, denominator = value % 1, 0, 1
    while rest * 1000 > denominator:
        whole, rest = divmod(1 / rest, 1)
        before, denominator = denominator, int(whole) * denominator + before
    return round(value * denominator), denominator


def probabilities(probs: Sequence[float]) -> list[str]:
    """Spellings that sum to exactly 1, for readers with exact arithmetic."""
    fractions = [Fraction(prob).limit_denominator(10**6) for prob in probs]
    if [float(fraction) for fraction in fractions] == list(probs) and sum(fractions) == 1:
        return [str(fraction) for fraction in fractions]
    decimals = [decimal.Decimal(repr(prob)) for prob in probs]
    with decimal.localcontext(prec=400):  # Enough for the smallest float.
        decimals[probs.index(max(probs))] += 1 - sum(decimals)
    return [f"{prob:f}" for prob in decimals]
