"""Showing names that came from outside."""


def printable(name: str) -> str:
    """`name` with control characters escaped, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)
