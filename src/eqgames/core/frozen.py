"""Constant arrays that live in a pytree's structure instead of its leaves."""

import hashlib
from typing import Any

import numpy as np


class Frozen:
    """A read-only NumPy array that is compared by value, for static fields.

    Bounds, masks and index tables are held this way so that they are never trained, nor
    copied for each trial or ensemble member.
    """

    __slots__ = ("_digest", "array")

    def __init__(self, value: Any, dtype: Any = None) -> None:
        self.array: np.ndarray = np.array(value, dtype=dtype, order="C")
        self.array.flags.writeable = False
        header = f"{self.array.dtype}{self.array.shape}".encode()
        self._digest = hashlib.blake2b(header + self.array.tobytes(), digest_size=16).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        if self.array.size <= 8:
            return repr(self.array.tolist())
        return f"Frozen(shape={self.array.shape}, digest={self._digest})"
