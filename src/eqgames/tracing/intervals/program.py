"""Bounding one node of a graph, and its slopes, over many boxes at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eqgames.tracing.intervals.arithmetic import Interval, joined, meet, point, where
from eqgames.tracing.intervals.causes import CONTINUOUS, NO_CASES, cause_of_jump
from eqgames.tracing.intervals.graph import Graph, Unprovable
from eqgames.tracing.intervals.operations import ANY_SIGN, DECISIONS, OPERATIONS
from eqgames.tracing.intervals.slopes import slope

_BOXES_AT_ONCE, _MOST_CASES_AT_ONCE = 8192, 2**17
_NUMBERS_AT_ONCE = 2**25
_OVERHEAD = 512  # A pass costs about as much as this many boxes, however few it has.
_DEPTH, _DEPTH_IF_UNBOUNDED = 3, 8

_Assumed = dict[int, np.ndarray]
"""The outcome that each box assumes for some decisions, or NaN."""


class Enclosure(NamedTuple):
    """What is known of a function on each of some boxes."""

    value: Interval
    slopes: Interval
    """By input, then by box. They bound differences only where the function is `continuous`."""
    continuous: np.ndarray


class _Pass(NamedTuple):
    outputs: Interval
    """The value, then any slopes."""
    cause: np.ndarray
    outcomes: Interval
    """Those of the decision that is the cause."""


class Program:
    """A function of `inputs` numbers. Boxes have a row for each input and a column for each box."""

    def __init__(self, graph: Graph, output: int, inputs: int) -> None:
        self._nodes, self._output = graph.nodes, output
        self._steps = graph.ancestors([output])
        nodes = [graph.nodes[number] for number in self._steps]
        if refused := [node for node in nodes if node.operation == "no_rule"]:
            raise Unprovable(refused[0].settings[0])
        used = [node.settings[0] for node in nodes if node.operation == "input"]
        self.reads = np.isin(range(inputs), used)
        """Whether each input is used."""
        self._slopes = [
            slope(graph, output, graph.leaf("input", i)) if i in used else graph.constant(0)
            for i in range(inputs)
        ]
        self._all_steps = graph.ancestors([output, *self._slopes])
        self.size = len(self._all_steps)
        """The operations in one evaluation with slopes."""
        self.work = 0.0
        """The evaluations with slopes so far, or the like in cost."""

    def values(self, boxes: Interval) -> Interval:
        """Bounds on the function, from one pass that takes no jump apart."""
        with np.errstate(all="ignore"):
            passes = [self._pass(some, {}, with_slopes=False) for some in self._chunks(boxes)]
        return joined([result.outputs.at(0) for result in passes])

    def enclose(self, boxes: Interval) -> Enclosure:
        """Bounds on the function and its slopes."""
        values, slopes, continuous = [], [], []
        for some in self._chunks(boxes):
            with np.errstate(all="ignore"):
                result = self._pass(some, {}, with_slopes=True)
                low, high = result.outputs.at(0)
                continuous.append((result.cause == CONTINUOUS) & np.isfinite(high - low))
                values.append(self._by_cases(some, {}, result, 0))
            slopes.append(result.outputs.at(slice(1, None)))
        return Enclosure(joined(values), joined(slopes, -1), np.concatenate(continuous))

    def _chunks(self, boxes: Interval) -> Iterator[Interval]:
        length = min(_BOXES_AT_ONCE, _NUMBERS_AT_ONCE // self.size)
        for start in range(0, boxes.low.shape[1], length):
            yield boxes.at((..., slice(start, start + length)))

    def _by_cases(self, boxes: Interval, assumed: _Assumed, result: _Pass, depth: int) -> Interval:
        """The value, narrowed by assuming each outcome of the decision that makes it jump."""
        value, (least, most) = result.outputs.at(0), result.outcomes
        deepest = np.where(np.isfinite(value.high - value.low), _DEPTH, _DEPTH_IF_UNBOUNDED)
        (split,) = np.nonzero((result.cause > NO_CASES) & (depth < deepest))
        counts = (most - least + 1)[split].astype(int)
        if not 0 < counts.sum() <= min(_MOST_CASES_AT_ONCE, 4 * _NUMBERS_AT_ONCE // self.size):
            return value
        starts, parents = np.cumsum(counts) - counts, split.repeat(counts)
        outcomes = least[parents] + (np.arange(len(parents)) - starts.repeat(counts))
        assumed = {number: earlier[parents] for number, earlier in assumed.items()}
        for number in np.unique(result.cause[split]).tolist():
            earlier = assumed.get(number, np.nan)
            assumed[number] = np.where(result.cause[parents] == number, outcomes, earlier)
        boxes = boxes.at((..., parents))
        low, high = self._by_cases(boxes, assumed, self._pass(boxes, assumed, False), depth + 1)
        cases = Interval(np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts))
        value.low[split], value.high[split] = meet(value.at(split), cases)
        return value

    def _pass(self, boxes: Interval, assumed: _Assumed, with_slopes: bool) -> _Pass:
        nodes, count = self._nodes, boxes.low.shape[1]
        steps = self._all_steps if with_slopes else self._steps
        outputs = [self._output, *(self._slopes if with_slopes else [])]
        self.work += (count + _OVERHEAD) * len(steps) / self.size
        last_use = {operand: number for number in steps for operand in nodes[number].operands}
        values: dict[int, Interval] = {}
        causes: dict[int, np.ndarray | None] = {}
        for number in steps:
            operation, operands, settings = nodes[number]
            if operation == "input":
                value = Interval(*(np.ascontiguousarray(end[settings[0]]) for end in boxes))
            elif operation == "constant":
                value = point(settings[0])
            elif operation == "assumed":
                value = _assuming(assumed.get(settings[0]), ANY_SIGN)
            else:
                value = OPERATIONS[operation](*(values[x] for x in operands), *settings)
                value = _assuming(assumed.get(number), value)
            if operands and number <= self._output:
                first, inherited = values[operands[0]], list(map(causes.get, operands))
                causes[number] = cause_of_jump(number, operation, value, first, inherited)
            values[number] = value
            for operand in set(operands).difference(outputs):
                if last_use[operand] == number and nodes[operand].operation not in DECISIONS:
                    del values[operand]
                    causes.pop(operand, None)
        cause = causes.get(self._output)
        cause = np.broadcast_to(CONTINUOUS if cause is None else cause, count)
        outcomes = point(np.zeros(count))
        for number in np.unique(cause[cause > NO_CASES]).tolist():
            outcomes = where(cause == number, values[number], outcomes)
        ends = ([np.broadcast_to(values[x][end], count) for x in outputs] for end in (0, 1))
        return _Pass(Interval(*map(np.stack, ends)), cause, outcomes)


def _assuming(assumed: np.ndarray | None, value: Interval) -> Interval:
    return value if assumed is None else where(np.isnan(assumed), value, point(assumed))
