"""Loading and saving games."""

import os
from pathlib import Path

import numpy as np
from numpy.lib.format import MAGIC_PREFIX

from eqgames.core.atomic import replacing
from eqgames.core.checks import checked, is_traced
from eqgames.formats.efg import read_efg, write_efg
from eqgames.formats.errors import MAX_BYTES, GameFileError
from eqgames.formats.nfg import read_nfg, write_nfg
from eqgames.formats.npy import read_npy
from eqgames.formats.scanner import Scanner, decode
from eqgames.games.base import AbstractGame
from eqgames.games.extensive_form import ExtensiveFormGame
from eqgames.games.normal_form import NormalFormGame


@checked
def load_game(path: str | os.PathLike) -> NormalFormGame | ExtensiveFormGame:
    """Read a game from Gambit's `.nfg` or `.efg` format, or from a `.npy` payoff table.

    The contents decide the format, not the suffix. Payoffs take JAX's default precision.

    Raises:
        GameFileError: If the file is malformed or past the size limits. If its game has imperfect
            recall, the error is an `ImperfectRecallError` too.
        OSError: If the file cannot be opened.

    Example:
        ```python
        import eqgames as eqg

        eqg.save_game(eqg.get_game("kuhn2"), "kuhn.efg")
        assert eqg.load_game("kuhn.efg").title == "Kuhn poker"
        ```
    """
    try:
        data = _read_bytes(Path(path).expanduser())
        if data.startswith(MAGIC_PREFIX):
            return read_npy(data)
        if data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
            raise GameFileError("This is an archive, such as .npz, .zip or .gz: unpack it first.")
        scanner = Scanner(decode(data))
        if scanner.token not in ("NFG", "EFG"):
            raise scanner.unexpected("a .npy array or a Gambit file, which starts with NFG or EFG")
        return read_nfg(scanner) if scanner.token == "NFG" else read_efg(scanner)
    except GameFileError as error:
        error.path = os.fsdecode(path)
        raise


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= MAX_BYTES:
            data = file.read(size or MAX_BYTES + 1)  # A pipe does not know its size.
            if len(data) <= MAX_BYTES:
                return data
    raise GameFileError(f"The file is larger than the limit of {MAX_BYTES // 2**20} MiB.")


@checked
def save_game(game: AbstractGame, path: str | os.PathLike) -> None:
    """Write a game with all its names, in Gambit's format and UTF-8.

    The file appears whole or not at all: if writing fails, an older file there is untouched.

    Args:
        game: A `NormalFormGame` or an `ExtensiveFormGame`.
        path: Ends in `.nfg` for the first and `.efg` for the second.
    """
    if isinstance(game, NormalFormGame):
        suffix, lines = ".nfg", write_nfg(game)
    elif isinstance(game, ExtensiveFormGame):
        suffix, lines = ".efg", write_efg(game)
    else:
        raise ValueError(
            "`game` must be a NormalFormGame or an ExtensiveFormGame: "
            f"Gambit's formats cannot hold a {type(game).__name__}."
        )
    target = Path(path).expanduser()
    if target.suffix.lower() != suffix:
        hint = " For the bare table, use `np.save(path, game.payoffs)`." * (target.suffix == ".npy")
        raise ValueError(
            f"`path` must end in {suffix} for this {type(game).__name__}, "
            f"but is {str(target)!r}.{hint}"
        )
    _check_payoffs(game)
    try:
        data = "".join(f"{line}\n" for line in lines).encode()
    except UnicodeEncodeError as error:
        raise ValueError(
            f"A name in `game` holds {error.object[error.start]!r}, which is not text: rename it."
        ) from None
    try:
        with replacing(target) as file:
            file.write(data)
    except OSError as error:  # It would name the temporary file.
        raise OSError(error.errno, error.strerror, str(target)) from None


def _check_payoffs(game: NormalFormGame | ExtensiveFormGame) -> None:
    """Refuse forbidden outcomes, and what JAX transformations can make of a game."""
    if is_traced(game):
        raise ValueError("`game` is being traced: save it outside `jit`, `vmap` and `grad`.")
    axes = 1 + len(game.player_names) if isinstance(game, NormalFormGame) else 2
    if game.payoffs.ndim != axes:
        raise ValueError("`game` is a batch of games: save them one at a time.")
    if not np.isfinite(game.payoffs).all():
        raise ValueError(
            "`game` has payoffs that are not finite, which Gambit's formats cannot hold. "
            "Write a forbidden outcome as a large fine."
        )
