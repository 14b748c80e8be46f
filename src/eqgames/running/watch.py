"""The host's watch over one call of `solve`: its time limit, and what it says while one waits."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

import numpy as np

from eqgames.core.checks import is_traced, real_array
from eqgames.core.types import Number

_SILENCE, _REPEAT = 3.0, 10.0  # Seconds before the first line, and before the same one again.
_GLANCE = 0.25


class Watch:
    """What a call is doing, how well it has done, and whether its time is up."""

    def __init__(self, time_limit: Number | None = None) -> None:
        self._started, self.has_limit = time.monotonic(), time_limit is not None
        self._limit = math.inf if time_limit is None else _seconds(time_limit)
        self.stage, self.gap = "the game", math.inf
        self.doing: str | None = "reading"
        """None while a progress bar speaks instead."""

    def is_over(self) -> bool:
        """Whether the time limit has passed."""
        return time.monotonic() - self._started >= self._limit

    def begin(self, number: int, stages: int, solver: str) -> None:
        """Note that a stage is being compiled."""
        self.stage, self.doing = f"stage {number} of {stages}, {solver}", "compiling"

    def saw(self, exploitability: np.ndarray) -> None:
        """Note the measured gaps of some trials."""
        self.gap = float(np.fmin.reduce(np.ravel(exploitability), initial=self.gap))

    @contextlib.contextmanager
    def speaking(self, is_wanted: bool) -> Iterator[None]:
        """Report to a terminal or a notebook, from a thread, since compiling blocks this one."""
        if not (is_wanted and _is_read_by_a_person()):
            yield
            return
        ended = threading.Event()
        thread = threading.Thread(target=self._speak, args=(ended,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def _speak(self, ended: threading.Event) -> None:
        said, when = None, 0.0
        while not ended.wait(_GLANCE):
            now, state = time.monotonic() - self._started, (self.doing, self.stage)
            if now >= _SILENCE and self.doing and (state != said or now - when >= _REPEAT):
                gap = f"best gap so far {self.gap:.2g}" if self.gap < math.inf else "no gap yet"
                print(f"eqgames, {now:.0f} s: {' '.join(map(str, state))}; {gap}", file=sys.stderr)
                said, when = state, now


def _seconds(limit: Number) -> float:
    if is_traced(limit) or real_array("time_limit", limit).ndim or not limit >= 0:
        raise ValueError(f"`time_limit` must be a number of seconds, at least 0, not {limit}.")
    return float(limit)


def _is_read_by_a_person() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
