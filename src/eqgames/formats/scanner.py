"""Reading the strings, numbers and braces of which Gambit's formats are made."""

import itertools
import math
import re
import reprlib
import sys
from collections.abc import Callable
from fractions import Fraction
from typing import TypeVar

import jax
import numpy as np

from eqgames.formats.errors import GameFileError
from eqgames.formats.labels import split_comment

_Item = TypeVar("_Item")

_STRING = r'"[^"\\]*+(?:\\.[^"\\]*+)*"'
# Whatever matches nothing here, which is white space and commas, separates tokens.
_TOKEN = re.compile(rf'[^\s,{{}}"]+|[{{}}]|{_STRING}|"', re.DOTALL)
_BACKSLASHES = re.compile(r'(\\+)("|\Z)?')

MINUS_SIGNS = str.maketrans(dict.fromkeys("−‐‑‒–—﹣－", "-"))
"""What word processors and typesetters make of a minus."""

_DECIMAL = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
# `int` refuses more than 4,300 digits.
_RATIONAL = re.compile(r"([+-]?\d{1,4000})/(\d{1,4000})", re.ASCII)
# More digits than a float holds, or than a program prints of one.
_LONG = re.compile(r"[+-]?(?=.{,4000}$)(?:\d{16,}\.?\d*|[0.]*+[\d.]{19,}|(?=.{17})\d+/\d+)")


def _unescape(match: re.Match[str]) -> str:
    run, ending = match.groups()
    return run if ending is None else run[: len(run) // 2] + ending


class Scanner:
    """A file's tokens, in order. `token` is the next one, and empty at the end.

    Each method takes `what`, the thing expected, for its error message.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._matches = _TOKEN.finditer(text)
        self.largest = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).max)
        self.originals: dict[str, str] = {}
        """The names that were changed for Gambit, by what stands in the file."""
        self.token = ""
        self.position = 0
        self.take()

    def line(self, position: int | None = None) -> int:
        """The line of a position, by default the next token's. Linear in the file's size."""
        return self._text.count("\n", 0, self.position if position is None else position) + 1

    def error(self, cause: str, position: int | None = None) -> GameFileError:
        return GameFileError(cause, self.line(position))

    def unexpected(self, what: str) -> GameFileError:
        found = reprlib.repr(self.token) if self.token else "the end of the file"
        hint = ' Names go in straight quotes, ".' if self.token.startswith(tuple("“”„‘'")) else ""
        return self.error(f"Expected {what}, but found {found}.{hint}")

    def letter_after(self, letters: str, skipped: int) -> int | None:
        """Where one of `letters` stands outside quotes after so many others, if anywhere."""
        if sum(map(self._text.count, letters)) <= skipped:
            return None
        other = f'[^"{letters}]*+'
        stretch = re.compile(rf"{other}(?:{_STRING}{other})*+(?:([{letters}])|.*)", re.DOTALL)
        matches = itertools.islice(stretch.finditer(self._text, self.position), skipped, None)
        return next((match.start(1) for match in matches if match[1]), None)

    def take(self) -> str:
        taken = self.token
        match = next(self._matches, None)
        self.token = match[0] if match else ""
        self.position = match.start() if match else self.position
        if self.token == '"':
            raise self.error("A quote is never closed, here or on an earlier line.")
        return taken

    def keyword(self, what: str, *allowed: str) -> str:
        if self.token not in allowed:
            raise self.unexpected(what)
        return self.take()

    def at_string(self) -> bool:
        return self.token.startswith('"')

    def string(self, what: str) -> str:
        if not self.at_string():
            raise self.unexpected(f"{what} in quotes")
        return self.restored(_BACKSLASHES.sub(_unescape, self.take()[1:-1]))

    def restored(self, name: str) -> str:
        return self.originals.get(name, name)

    def comment(self) -> str:
        """The game's comment. Names before it have yet to be `restored`."""
        comment, self.originals = split_comment(self.optional_string())
        return comment

    def optional_string(self) -> str:
        return self.string("a name") if self.at_string() else ""

    def whole(self, what: str, low: int = 0, high: int | None = None) -> int:
        if self.token.isascii() and self.token.isdigit() and len(self.token) <= 30:
            value = int(self.token)
            if low <= value and (high is None or value <= high):
                self.take()
                return value
        bounds = f"from {low}" if high is None else f"from {low} to {high}"
        raise self.unexpected(f"{what}, a whole number {bounds}")

    def number(self, what: str) -> float | Fraction:
        """An integer, a decimal or a rational."""
        if (value := parse_number(self.token)) is None:
            raise self.unexpected(f"{what}, such as 3, -0.5, 1e-3 or 2/3")
        if abs(value) > self.largest:
            raise self.overflow(reprlib.repr(self.token), value)
        self.take()
        return value

    def overflow(
        self, what: str, value: float | Fraction, position: int | None = None
    ) -> GameFileError:
        return self.error(overflow_message(what, value), position)

    def braced(self, what: str, read: Callable[[], _Item]) -> list[_Item]:
        """One or more items between braces."""
        self.keyword(f"'{{' before {what}", "{")
        items = [read()]
        while self.token != "}":
            items.append(read())
        self.take()
        return items

    def names(self, whose: str) -> list[str]:
        return self.braced(f"the {whose} names", lambda: self.string(f"the {whose} names"))

    def payoffs(self, players: int) -> tuple[float | Fraction, ...]:
        """One number for each player, and the brace that closes them."""
        position, values = self.position, []
        while self.token != "}" and len(values) <= players:
            values.append(self.number("'}' or a payoff"))
        if len(values) != players:
            found = "more" if len(values) > players else len(values)
            raise self.error(
                f"An outcome needs one payoff for each of {players} players, but this has {found}.",
                position,
            )
        self.take()
        return tuple(values)

    def last_payoffs(self, entries: int) -> np.ndarray:
        """That many numbers, which end the file."""
        what = f"{entries} payoffs in all"
        # In blocks, since a list of floats takes four times the memory of an array.
        blocks = (range(entries)[start : start + 2**16] for start in range(0, entries, 2**16))
        payoffs = np.concatenate([np.array([self.number(what) for _ in b]) for b in blocks])
        self.end(f"all {entries} payoffs")
        return payoffs

    def header(self, kind: str, version: str) -> tuple[str, list[str]]:
        """The title and the players' names."""
        self.keyword(kind, kind)
        self.keyword(f"version {version} after {kind}", version)
        self.keyword("the letter R or D", "R", "D")
        return self.string("the title"), self.names("players'")

    def end(self, after: str) -> None:
        if self.token:
            raise self.unexpected(f"the end of the file after {after}")


def parse_number(text: str) -> float | Fraction | None:
    """An integer, a decimal or a rational; None for anything else.

    A long one is exact, so that the game can tell whether rounding takes a difference.
    """
    if not text.isascii():
        text = text.translate(MINUS_SIGNS)
    near = _nearest_float(text)
    is_long = len(text) > 15 and near and math.isfinite(near) and _LONG.fullmatch(text)
    return Fraction(text) if is_long else near


def _nearest_float(text: str) -> float | None:
    if _DECIMAL.fullmatch(text):
        return float(text)
    if not ((match := _RATIONAL.fullmatch(text)) and int(match[2])):
        return None
    try:
        return int(match[1]) / int(match[2])
    except OverflowError:
        return math.inf


def overflow_message(what: str, value: float | Fraction) -> str:
    """Why a number cannot be a payoff at JAX's default precision."""
    fix = " or set JAX_ENABLE_X64=1" if abs(value) <= sys.float_info.max else ""
    return f"{what} overflows {jax.dtypes.canonicalize_dtype(float)}: rescale the payoffs{fix}."
