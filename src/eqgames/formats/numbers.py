"""Numbers as files spell them."""

import math
import re

import jax

MINUS_SIGNS = str.maketrans(dict.fromkeys("−‐‑‒–—﹣－", "-"))
"""What word processors and typesetters make of a minus."""

_DECIMAL = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_RATIONAL = re.compile(r"([+-]?\d{1,4000})/(\d{1,4000})", re.ASCII)


def parse_number(text: str) -> float | None:
    """The float nearest to an integer, a decimal or a rational; None for anything else."""
    if not text.isascii():
        text = text.translate(MINUS_SIGNS)
    if _DECIMAL.fullmatch(text):
        return float(text)
    if not ((match := _RATIONAL.fullmatch(text)) and int(match[2])):
        return None
    try:
        return int(match[1]) / int(match[2])
    except OverflowError:
        return math.inf


def overflow_message(what: str, value: float) -> str:
    """Why a number cannot be a payoff at JAX's default precision."""
    fix = " or set JAX_ENABLE_X64=1" if math.isfinite(value) else ""
    return f"{what} overflows {jax.dtypes.canonicalize_dtype(float)}: rescale the payoffs{fix}."
