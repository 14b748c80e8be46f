"""Names that Gambit 16.7 accepts, and the note in a file's comment that keeps the originals."""

import collections
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from urllib.parse import quote, unquote

_HEADING = "\n[original names, for eqgames]"
_NOTE = re.compile(r"(?:\n[\w%.~ -]+=[\w%.~ -]*)*\n\[end\]", re.ASCII)
# Gambit reads a backslash as itself only if neither a quote nor another follows.
_ESCAPING = re.compile(r'\\(?=["\\]|\Z)')


def split_comment(text: str) -> tuple[str, dict[str, str]]:
    """The game's own comment, and the original of each name that was changed."""
    comment, heading, note = text.rpartition(_HEADING)
    if not heading or not _NOTE.fullmatch(note):
        return text, {}
    pairs = (line.split("=") for line in note.split("\n")[1:-1])
    return comment, {unquote(written): unquote(original) for written, original in pairs}


def _in_ascii(name: str) -> str:
    """Printable ASCII with single inner spaces."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spelt = (c if " " <= c <= "~" else " " if c.isspace() else f"U+{ord(c):04X}" for c in letters)
    return _ESCAPING.sub("/", " ".join("".join(spelt).split()))


class Labels:
    """Chooses what a file calls things. No changed name is any other name of the game."""

    def __init__(self, names: Iterable[str], verbatim: bool) -> None:
        self._verbatim, self._taken = verbatim, {"", *names}
        self._originals: dict[str, str] = {}
        self._plain: dict[str, str] = {}
        self._copies: collections.Counter[str] = collections.Counter()

    def _renamed(self, name: str, refused: Collection[str] = ()) -> str:
        label = stem = _in_ascii(name)
        # Gambit itself names players and actions by numbers.
        while label in self._taken or label in refused or label.isdigit():
            self._copies[stem] += 1
            label = f"{stem} #{self._copies[stem] + bool(stem)}".lstrip()
        self._taken.add(label)
        self._originals[label] = name
        return label

    def plain(self, name: str) -> str:
        """A name that may repeat."""
        if name not in self._plain:
            fits = self._verbatim or _in_ascii(name) == name
            self._plain[name] = name if fits else self._renamed(name, ("Chance",))
        return self._plain[name]

    def unique(self, name: str, used: set[str]) -> str:
        """A name that is empty or not among the `used`, which it joins."""
        if self._verbatim or not name:
            return name
        label = self._renamed(name, used) if self.plain(name) in used else self.plain(name)
        used.add(label)
        return label

    def distinct(self, names: Iterable[str]) -> list[str]:
        """Names of which only the empty ones repeat."""
        used: set[str] = set()
        return [self.unique(name, used) for name in names]

    def numbered(self, names: Sequence[str], reserved: Iterable[str] = ()) -> list[str]:
        """Names for a list that Gambit first calls 1, 2, ..., and then renames in order."""
        if self._verbatim:
            return list(names)
        used, labels = {*reserved, *(str(place + 1) for place in range(len(names)))}, []
        for place, name in enumerate(names):
            used.discard(str(place + 1))
            labels.append(self.unique(name, used) or self._renamed(name))
        return labels

    def title(self, title: str) -> str:
        """Any text will do, but for a backslash before the closing quote."""
        return self._renamed(title) if title.endswith("\\") and not self._verbatim else title

    def comment(self, comment: str) -> str:
        """The comment with the note, once all names are chosen."""
        is_open = comment.endswith("\\") and not self._verbatim
        if not (self._originals or is_open or _HEADING in comment):
            return comment
        lines = (f"{quote(new, ' ')}={quote(old, ' ')}" for new, old in self._originals.items())
        return "\n".join([comment + _HEADING, *lines, "[end]"])

    def changes(self) -> str:
        """What was changed, for a warning; empty if nothing was."""
        if not self._originals:
            return ""
        new, old = next(iter(self._originals.items()))
        return (
            f"Labels changed so that Gambit opens the file: {len(self._originals):,}, such as "
            f"{old[:60]!r} to {new[:60]!r}. `load_game` restores them; `verbatim=True` keeps them."
        )
