"""Showing and matching names that came from outside."""

import difflib
from collections.abc import Iterable


def choice(kind: str, name: str, known: Iterable[str]) -> str:
    """The entry of `known` that `name` spells, in any case; else an error with the nearest."""
    spellings = {entry.lower(): entry for entry in known}
    if name.lower() in spellings:
        return spellings[name.lower()]
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    raise ValueError(
        f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(spellings.values())}."
    )


def printable(name: str) -> str:
    """`name` with control characters escaped, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)
