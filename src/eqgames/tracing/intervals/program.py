"""Bounding one node of a graph, and its slopes, over many boxes at once."""

from typing import Any, NamedTuple

import numpy as np

from eqgames.tracing.intervals.arithmetic import Interval, meet, point, where
from eqgames.tracing.intervals.graph import Graph, Unprovable
from eqgames.tracing.intervals.operations import DECISIONS, OPERATIONS
from eqgames.tracing.intervals.slopes import slope

_ROWS_AT_ONCE = 8192
_OVERHEAD = 512  # A pass costs about as much as this many rows, however few it has.
_DEPTH, _DEPTH_IF_UNBOUNDED = 3, 8
_MOST_CASES = 3
_NO_CASES = 1  # The cause of a jump that cannot be taken apart. Any other is its node plus 2.

_Assumed = dict[int, np.ndarray]
"""The value that each row assumes for some decisions, or NaN."""


class Enclosure(NamedTuple):
    """What is known of a function on each of some boxes."""

    value: Interval
    slopes: Interval
    """By input, then by box. They bound differences only where the function is `continuous`."""
    continuous: np.ndarray


class Program:
    """A function of `inputs` numbers. Boxes have a row for each input and a column for each box."""

    def __init__(self, graph: Graph, output: int, inputs: int) -> None:
        self._graph, self._output = graph, output
        self._steps = graph.ancestors([output])
        nodes = [graph.nodes[number] for number in self._steps]
        if refused := [node for node in nodes if node.operation == "no_rule"]:
            raise Unprovable(refused[0].settings[0])
        self.reads = np.isin(
            range(inputs), [n.settings[0] for n in nodes if n.operation == "input"]
        )
        """Whether each input is used."""
        self._slopes = [slope(graph, output, graph.leaf("input", i)) for i in range(inputs)]
        self._all_steps = graph.ancestors([output, *self._slopes])
        self.size = len(self._all_steps)
        """The operations in one evaluation with slopes."""
        self.work = 0.0
        """The evaluations so far, each with slopes or the like in cost."""

    def values(self, boxes: Interval) -> Interval:
        """Bounds on the function, from one pass that takes no jump apart."""
        low, high = self._in_chunks(boxes, {}, with_slopes=False)[:2]
        return Interval(low[0], high[0])

    def enclose(self, boxes: Interval) -> Enclosure:
        """Bounds on the function and its slopes."""
        low, high, cause, options = self._in_chunks(boxes, {}, with_slopes=True)
        value = self._by_cases(boxes, {}, Interval(low[0], high[0]), cause, options, 0)
        continuous = (cause == 0) & np.isfinite(high[0] - low[0])
        return Enclosure(value, Interval(low[1:], high[1:]), continuous)

    def _by_cases(
        self,
        boxes: Interval,
        assumed: _Assumed,
        value: Interval,
        cause: Any,
        options: Any,
        depth: int,
    ) -> Interval:
        """`value`, narrowed by assuming in turn each outcome of the decision that makes it jump."""
        deepest = np.where(np.isfinite(value.high - value.low), _DEPTH, _DEPTH_IF_UNBOUNDED)
        (rows,) = np.nonzero((cause > _NO_CASES) & (depth < deepest))
        if not rows.size or (depth and len(cause) > 16 * _ROWS_AT_ONCE):
            return value
        counts = (options[1, rows] - options[0, rows] + 1).astype(int)
        starts, parents = np.cumsum(counts) - counts, rows.repeat(counts)
        outcomes = options[0, parents] + (np.arange(len(parents)) - starts.repeat(counts))
        assumed = {number: values[parents] for number, values in assumed.items()}
        for code in np.unique(cause[rows]).tolist():
            earlier = assumed.get(code - 2, np.nan)
            assumed[code - 2] = np.where(cause[parents] == code, outcomes, earlier)
        boxes = boxes.at((slice(None), parents))
        low, high, cause, options = self._in_chunks(boxes, assumed, with_slopes=False)
        cases = self._by_cases(boxes, assumed, Interval(low[0], high[0]), cause, options, depth + 1)
        joined = np.minimum.reduceat(cases.low, starts), np.maximum.reduceat(cases.high, starts)
        value.low[rows], value.high[rows] = meet(value.at(rows), Interval(*joined))
        return value

    def _in_chunks(self, boxes: Interval, assumed: _Assumed, with_slopes: bool) -> list[np.ndarray]:
        parts = []
        for start in range(0, boxes.low.shape[1], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            some = {number: values[rows] for number, values in assumed.items()}
            with np.errstate(all="ignore"):
                parts.append(self._pass(boxes.at((slice(None), rows)), some, with_slopes))
        return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]

    def _pass(self, boxes: Interval, assumed: _Assumed, with_slopes: bool) -> list[np.ndarray]:
        """Lower ends, upper ends, each row's cause of a jump, and that decision's range."""
        nodes, rows = self._graph.nodes, boxes.low.shape[1]
        steps = self._all_steps if with_slopes else self._steps
        outputs = [self._output, *(self._slopes if with_slopes else [])]
        self.work += (rows + _OVERHEAD) * len(steps) / self.size
        last_use = {operand: number for number in steps for operand in nodes[number].operands}
        values: dict[int, Interval] = {}
        causes: dict[int, np.ndarray] = {}
        undecided: dict[int, Interval] = {}
        for number in steps:
            operation, operands, settings = nodes[number]
            if operation == "input":
                value = Interval(*(np.ascontiguousarray(end[settings[0]]) for end in boxes))
            elif operation == "constant":
                value = point(settings[0])
            elif operation == "assumed":
                value = _assuming(assumed.get(settings[0]), Interval(-np.ones(1), np.ones(1)))
            else:
                value = OPERATIONS[operation](*(values[x] for x in operands), *settings)
                value = _assuming(assumed.get(number), value)
                if number <= self._output and (cause := self._cause(number, value, values, causes)):
                    causes[number] = cause[0]
                    if operation in DECISIONS:
                        undecided[number] = value
            values[number] = value
            for operand in set(operands).difference(outputs):
                if last_use[operand] == number:
                    del values[operand]
                    causes.pop(operand, None)
        cause = np.broadcast_to(causes.get(self._output, 0), rows)
        options = np.zeros((2, rows))
        for code in np.unique(cause[cause > _NO_CASES]).tolist():
            options = np.where(cause == code, np.stack(undecided[code - 2]), options)
        ends = ([np.broadcast_to(values[x][end], rows) for x in outputs] for end in (0, 1))
        return [*map(np.stack, ends), cause, options]

    def _cause(self, number: int, value: Interval, values: dict, causes: dict) -> list[np.ndarray]:
        """Why a node may jump within each box, or 0; no array if it jumps in none."""
        operation, operands, _ = self._graph.nodes[number]
        decides = operation in DECISIONS
        tests = operation in ("is_positive", "is_zero")
        if not (decides or tests or any(operand in causes for operand in operands)):
            return []
        inherited = [causes.get(operand, np.zeros(1, int)) for operand in operands]
        if operation == "select":
            condition, (own, yes, no) = values[operands[0]], inherited
            doubt = np.where(own > _NO_CASES, own, np.maximum(np.maximum(yes, no), _NO_CASES))
            cause = np.where(condition.low == 1, yes, np.where(condition.high == 0, no, doubt))
        else:
            cause = np.max(np.broadcast_arrays(*inherited), axis=0)
        if decides:
            few = (value.high - value.low < _MOST_CASES) & (np.abs(value.low) < 2**50)
            cause = np.where((cause <= _NO_CASES) & few, number + 2, cause)
        if decides or tests:
            cause = np.maximum(cause, _NO_CASES)
        cause = np.where(value.low == value.high, 0, cause)
        return [cause] if cause.any() else []


def _assuming(assumed: np.ndarray | None, value: Interval) -> Interval:
    return value if assumed is None else where(np.isnan(assumed), value, point(assumed))
