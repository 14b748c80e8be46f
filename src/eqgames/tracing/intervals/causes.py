"""Why a value may jump within a box: not at all, at a decision with few outcomes, or otherwise."""

import numpy as np

from eqgames.tracing.intervals.arithmetic import Interval
from eqgames.tracing.intervals.operations import DECISIONS

CONTINUOUS, NO_CASES = -2, -1
"""Any other cause is the node of a decision whose outcomes can be assumed in turn."""

_MOST_CASES = 3
_TESTS = ("is_positive", "is_zero")


def cause_of_jump(
    number: int, operation: str, value: Interval, first: Interval, inherited: list
) -> np.ndarray | None:
    """A node's cause in each box, given its `first` operand and each operand's causes.

    None stands for `CONTINUOUS` in every box.
    """
    jumps = operation in DECISIONS or operation in _TESTS
    if not jumps and all(cause is None for cause in inherited):
        return None
    causes = [CONTINUOUS if cause is None else cause for cause in inherited]
    cause = np.max(np.broadcast_arrays(*causes), axis=0)
    if operation == "select":
        condition, yes, no = causes
        doubt = np.where(condition > NO_CASES, condition, np.maximum(cause, NO_CASES))
        cause = np.where(first.low == 1, yes, np.where(first.high == 0, no, doubt))
    if operation in DECISIONS:
        few = (value.high - value.low < _MOST_CASES) & (np.abs(value.low) < 2**50)
        cause = np.where((cause <= NO_CASES) & few, number, cause)
    if jumps:
        cause = np.maximum(cause, NO_CASES)
    cause = np.where(value.low == value.high, CONTINUOUS, cause)
    return cause if (cause != CONTINUOUS).any() else None
