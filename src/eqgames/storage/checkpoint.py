"""The file from which the same call of `solve` goes on."""

import math
import time
from pathlib import Path

from eqgames.core.atomic import check_writable
from eqgames.core.names import first_mismatch
from eqgames.core.types import Tree
from eqgames.storage.archive import SolutionFileError, read_archive, remove_partials
from eqgames.storage.files import as_solution, write_solution
from eqgames.storage.fingerprint import Fingerprint, difference
from eqgames.storage.solution import Solution

_SHORTEST_WAIT = 1.0
_LONGEST_WAIT = 60.0
_SHARE_AT_RISK = 0.1
_WORK_PER_WRITE = 20


class Checkpoint:
    """A solution file that also says which run it is from, and how far that has got."""

    def __init__(self, path: Path, fingerprint: Fingerprint, steps: int) -> None:
        check_writable("checkpoint", path)
        self.path, self._fingerprint, self._steps = path, fingerprint, steps
        self._opened = self._written = time.monotonic()
        self._costs = (math.inf, 0.0)

    def is_of_another_run(self) -> bool:
        """Whether the file exists, and was written under other settings."""
        stored = read_archive(self.path)[0].get("checkpoint") if self.path.exists() else None
        return bool(stored and difference(stored["fingerprint"], self._fingerprint))

    def solution(self) -> Solution | None:
        """The stored solution, if there is a file."""
        return stored[0] if (stored := self.read()) else None

    def read(self) -> tuple[Solution, int] | None:
        """The stored solution and the steps done, or None if there is no file yet."""
        if not self.path.exists():
            return None
        header, arrays = read_archive(self.path)
        if "checkpoint" not in header:
            raise self._refusal("is a saved solution and not a checkpoint")
        stored = header["checkpoint"]
        if reason := difference(stored["fingerprint"], self._fingerprint):
            raise self._refusal(f"is a checkpoint of a run with {reason}")
        position = stored["position"]
        if position >= self._steps and not position == self._steps == stored["steps"]:
            raise self._refusal(f"is at step {position:,} of {stored['steps']:,} already")
        return as_solution(self.path, header, arrays), position

    def check_fit(self, stored: Tree, template: Tree) -> None:
        """Refuse arrays that the run has no place for."""
        if reason := first_mismatch(stored, template):
            raise self._refusal(f"does not fit this solver or these metrics: {reason}")

    def _refusal(self, reason: str) -> SolutionFileError:
        return SolutionFileError(
            f"{self.path} {reason}. It is left as it is: repeat the call that wrote it, or choose "
            "another path. `load_solution` opens it, to pass as `init`."
        )

    def is_due(self) -> bool:
        """Whether a tenth of the time so far, or a minute, is at risk; and a write is worth it."""
        now = time.monotonic()
        wait = min(max(_SHARE_AT_RISK * (now - self._opened), _SHORTEST_WAIT), _LONGEST_WAIT)
        # The lesser of two, as a write that had to compile says nothing of the next.
        return now - self._written >= max(wait, _WORK_PER_WRITE * min(self._costs))

    def write(self, solution: Solution, position: int) -> None:
        """Replace the file."""
        remove_partials(self.path)
        progress = {"position": position, "steps": self._steps, "fingerprint": self._fingerprint}
        write_solution(self.path, solution, checkpoint=progress)

    def note_write(self, started: float) -> None:
        """Count the time since `started` as the cost of a write."""
        self._written = time.monotonic()
        self._costs = (self._costs[1], self._written - started)
