"""From a file's bytes to its text."""

import codecs
import re

from eqgames.formats.errors import GameFileError

ENCODING_ADVICE = (
    "Name it with `encoding=` (`--encoding`), such as cp1252, cp1251, gbk, cp949 or cp932; "
    "or save the file as UTF-8."
)

_QUOTED = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_FOREIGN_WORD = re.compile(r"\w{0,12}[^\x00-\x7f][^\s\",;]{0,12}")
# ISO 2022 writes Japanese and Korean in ASCII bytes, which are valid UTF-8.
_SHIFT = re.compile(r"\x1b\$(?:[@AB]|[()][ACD])")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if 0 in data[:2]:  # A game starts with an ASCII character, so this is its other half.
        return ("utf-16-le" if data[0] else "utf-16-be",)
    return "utf-8", "cp1252"


def decode(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text of a file, whatever its line ends; and a warning, if its encoding is a guess."""
    encodings, line = _encodings(data) if encoding is None else (encoding,), None
    for tried in encodings:
        try:
            text = _with_plain_line_ends(data.decode(tried).lstrip("\ufeff").removesuffix("\x1a"))
        except LookupError:
            raise ValueError(f"`encoding` {tried!r} is not one of Python's for text.") from None
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(tried, "replace").count("\n") + 1
        else:
            return text, None if encoding else _doubt(text, tried)
    cause = f"This is not {' or '.join(encodings)} text, so its encoding is unknown."
    raise GameFileError(f"{cause} {ENCODING_ADVICE}", line)


def _doubt(text: str, encoding: str) -> str | None:
    if encoding == "cp1252" and (word := _FOREIGN_WORD.search(text)):
        guess = f"The encoding is not UTF-8. Windows-1252 was guessed, which reads {word[0]!r}."
        return f"{guess} {ENCODING_ADVICE}"
    if _SHIFT.search(text):
        return f"The encoding may be ISO 2022, such as iso2022_jp. {ENCODING_ADVICE}"
    return None


def _with_plain_line_ends(text: str) -> str:
    # A CR within quotes is part of a name, unless the file's own lines end that way.
    if "\r" not in text or "\r" not in (unquoted := _QUOTED.sub("", text)):
        return text
    return text.replace("\r\n" if "\n" in unquoted else "\r", "\n")
