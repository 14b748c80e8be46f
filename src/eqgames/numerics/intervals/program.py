"""The natural interval extension of a graph's node, and of its gradient, over many boxes at once.

Where a comparison can go either way in a box, each outcome is bounded in turn: our own addition.
"""

import math
from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from eqgames.numerics.intervals.arithmetic import Interval, intersection, joined, point, where
from eqgames.numerics.intervals.graph import (
    ANY_SIGN,
    DECISIONS,
    OPERATIONS,
    STEP_COST,
    Graph,
    Unprovable,
)
from eqgames.numerics.intervals.tails import Growth, growth

_BOXES_AT_ONCE, _MOST_CASES_AT_ONCE, _NUMBERS_AT_ONCE = 8192, 2**17, 2**25  # To bound memory.
_OVERHEAD = 512  # A pass costs about as much as this many boxes, however few it has.
_EXTRA_STEPS = 12  # What is done around a pass costs about as much as this many more steps.
_DEPTH, _DEPTH_IF_UNBOUNDED = 3, 8  # Of nested case splits, whose cost is exponential. Empirical.
_MOST_CASES = 3  # The outcomes of a comparison: less, equal, greater.
_LARGEST_OUTCOME = 2**50  # Safely within the integers that float64 counts exactly.
_CONSTANT_ERROR = 1e-15  # Covers the rounding of an irrational constant in a derivative.

_Assumed = dict[int, np.ndarray]
"""The outcome that each box assumes for some decisions, or NaN."""

_CONTINUOUS, _NO_CASES = -2, -1
"""Any other cause is the node of a decision whose outcomes can be assumed in turn."""

_TESTS = ("is_positive", "is_zero")
_FLAT = DECISIONS | {*_TESTS, "zero_unless_nan", "in_float32"}
_UNCHANGED = ("signed", "divisor", "in_range", "as_float32", "rewritten")


class Enclosure(NamedTuple):
    """What is known of a function on each of some boxes."""

    value: Interval
    gradient: Interval
    """By input, then by box. It bounds differences only where the function is `continuous`."""
    continuous: np.ndarray


class _Pass(NamedTuple):
    outputs: Interval
    """The value, then any partial derivatives."""
    cause: np.ndarray
    outcomes: Interval
    """Those of the decision that is the cause."""


class Program:
    """A function of `inputs` numbers. Boxes have a row for each input and a column for each box."""

    def __init__(self, graph: Graph, output: int, inputs: int) -> None:
        self._nodes, self._meter, self._output = graph.nodes, graph.meter, output
        self._steps = graph.ancestors([output])
        nodes = [graph.nodes[number] for number in self._steps]
        if refused := [node for node in nodes if node.operation == "no_rule"]:
            raise Unprovable(refused[0].settings[0])
        used = [node.settings[0] for node in nodes if node.operation == "input"]
        self.reads = np.isin(range(inputs), used)
        """Whether each input is used."""
        self._gradient = [
            _derivative(graph, output, graph.leaf("input", i)) if i in used else graph.constant(0)
            for i in range(inputs)
        ]
        self._all_steps = graph.ancestors([output, *self._gradient])
        self.size = len(self._all_steps)
        """The operations in one evaluation with the gradient."""
        self.work = 0.0
        """The evaluations with the gradient so far, or the like in cost."""

    def values(self, boxes: Interval) -> Interval:
        """Bounds on the function, from one pass that takes no jump apart."""
        with np.errstate(all="ignore"):
            passes = [self._pass(some, {}, with_gradient=False) for some in self._chunks(boxes)]
        return joined([result.outputs.at(0) for result in passes])

    def enclose(self, boxes: Interval) -> Enclosure:
        """Bounds on the function and its gradient."""
        values, gradients, continuous = [], [], []
        for some in self._chunks(boxes):
            with np.errstate(all="ignore"):
                result = self._pass(some, {}, with_gradient=True)
                low, high = result.outputs.at(0)
                continuous.append((result.cause == _CONTINUOUS) & np.isfinite(high - low))
                values.append(self._by_cases(some, {}, result, 0))
            gradients.append(result.outputs.at(slice(1, None)))
        return Enclosure(joined(values), joined(gradients, -1), np.concatenate(continuous))

    def beyond(self, boxes: Interval, grows: np.ndarray) -> Interval:
        """Bounds on each box, with the inputs that `grows` marks scaled by any number from 1 up."""
        self._pay(boxes, 2 * len(self._steps))
        values: dict[int, Growth] = {}
        for number in self._steps:
            node = self._nodes[number]
            if node.operation == "input":
                values[number] = Growth(int(grows[node.settings[0]]), boxes.at(node.settings[0]))
            else:
                values[number] = growth(node, [values[x] for x in node.operands])
        ends = values[self._output].at_power(0)
        return Interval(*(np.broadcast_to(end, boxes.low.shape[1]) for end in ends))

    def affordable(self) -> float:
        """About the `work` that the meter still allows."""
        return self._meter.left / STEP_COST * _OVERHEAD / (self.size + _EXTRA_STEPS)

    def _pay(self, boxes: Interval, steps: int) -> None:
        count = boxes.low.shape[1] + _OVERHEAD
        self._meter.spend(STEP_COST * (steps + _EXTRA_STEPS) * count / _OVERHEAD)
        self.work += count * steps / self.size

    def _chunks(self, boxes: Interval) -> Iterator[Interval]:
        length = min(_BOXES_AT_ONCE, _NUMBERS_AT_ONCE // self.size)
        for start in range(0, boxes.low.shape[1], length):
            yield boxes.at((..., slice(start, start + length)))

    def _by_cases(self, boxes: Interval, assumed: _Assumed, result: _Pass, depth: int) -> Interval:
        """The value, narrowed by assuming each outcome of the decision that makes it jump."""
        value, (least, most) = result.outputs.at(0), result.outcomes
        deepest = np.where(np.isfinite(value.high - value.low), _DEPTH, _DEPTH_IF_UNBOUNDED)
        (split,) = np.nonzero((result.cause > _NO_CASES) & (depth < deepest))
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
        value.low[split], value.high[split] = intersection(value.at(split), cases)
        return value

    def _pass(self, boxes: Interval, assumed: _Assumed, with_gradient: bool) -> _Pass:
        nodes, count = self._nodes, boxes.low.shape[1]
        steps = self._all_steps if with_gradient else self._steps
        outputs = [self._output, *(self._gradient if with_gradient else [])]
        self._pay(boxes, len(steps))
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
                causes[number] = _cause_of_jump(number, operation, value, first, inherited)
            values[number] = value
            for operand in set(operands).difference(outputs):
                if last_use[operand] == number and nodes[operand].operation not in DECISIONS:
                    del values[operand]
                    causes.pop(operand, None)
        cause = causes.get(self._output)
        cause = np.broadcast_to(_CONTINUOUS if cause is None else cause, count)
        outcomes = point(np.zeros(count))
        for number in np.unique(cause[cause > _NO_CASES]).tolist():
            outcomes = where(cause == number, values[number], outcomes)
        ends = ([np.broadcast_to(values[x][end], count) for x in outputs] for end in (0, 1))
        return _Pass(Interval(*map(np.stack, ends)), cause, outcomes)


def _assuming(assumed: np.ndarray | None, value: Interval) -> Interval:
    return value if assumed is None else where(np.isnan(assumed), value, point(assumed))


def _cause_of_jump(
    number: int, operation: str, value: Interval, first: Interval, inherited: list
) -> np.ndarray | None:
    """A node's cause in each box, given its `first` operand and each operand's causes.

    None stands for `_CONTINUOUS` in every box.
    """
    jumps = operation in DECISIONS or operation in _TESTS
    if not jumps and all(cause is None for cause in inherited):
        return None
    causes = [_CONTINUOUS if cause is None else cause for cause in inherited]
    cause = np.max(np.broadcast_arrays(*causes), axis=0)
    if operation == "select":
        condition, yes, no = causes
        doubt = np.where(condition > _NO_CASES, condition, np.maximum(cause, _NO_CASES))
        cause = np.where(first.low == 1, yes, np.where(first.high == 0, no, doubt))
    if operation in DECISIONS:
        few = (value.high - value.low < _MOST_CASES) & (np.abs(value.low) < _LARGEST_OUTCOME)
        cause = np.where((cause <= _NO_CASES) & few, number, cause)
    if jumps:
        cause = np.maximum(cause, _NO_CASES)
    cause = np.where(value.low == value.high, _CONTINUOUS, cause)
    return cause if (cause != _CONTINUOUS).any() else None


def _derivative(graph: Graph, output: int, variable: int) -> int:
    """The node of the derivative of `output` with respect to the input node `variable`."""
    zero = graph.constant(0)
    derivatives = {variable: graph.constant(1)}
    for number in graph.ancestors([output]):
        operation, operands, _ = graph.nodes[number]
        dxs = [derivatives.get(operand, zero) for operand in operands]
        if operation not in _FLAT and any(dx != zero for dx in dxs):
            derivatives[number] = _chain(graph, number, dxs)
    return derivatives.get(output, zero)


def _chain(graph: Graph, number: int, dxs: list[int]) -> int:
    """The chain rule, given the operands' derivatives. At a kink it takes the hull of both."""
    (operation, operands, _), apply = graph.nodes[number], graph.apply
    if operation in _UNCHANGED:
        return dxs[0]
    if operation in ("add", "neg"):
        return apply(operation, *dxs)
    if operation == "select":
        return apply("select", operands[0], *dxs[1:])
    if operation in ("max", "min"):
        return apply("of_larger", *operands, *(dxs if operation == "max" else dxs[::-1]))
    if operation == "abs":
        return apply("of_larger", operands[0], graph.constant(0), *dxs, apply("neg", *dxs))
    terms = [
        apply("mul", _partial(graph, number, place), dx)
        for place, dx in enumerate(dxs)
        if graph.value(dx) != 0
    ]
    return reduce(partial(apply, "add"), terms)


def _partial(graph: Graph, result: int, place: int) -> int:
    """The derivative of an operation with respect to one operand."""
    (operation, operands, settings), apply = graph.nodes[result], graph.apply
    x, y, one = operands[0], operands[min(1, len(operands) - 1)], graph.constant(1)
    add, mul, div, neg = (partial(apply, name) for name in ("add", "mul", "div", "neg"))

    def square(z: int) -> int:
        return mul(z, z)

    def near(value: float) -> int:
        return graph.leaf("between", value * (1 - _CONSTANT_ERROR), value * (1 + _CONSTANT_ERROR))

    def bell() -> int:
        return mul(near(2 / math.sqrt(math.pi)), apply("exp", neg(square(x))))

    def lower_power(n: int) -> int:
        return x if n == 2 else apply("integer_pow", x, settings=(n - 1,))

    rules = {
        "mul": lambda: operands[1 - place],
        "div": lambda: neg(div(result, y)) if place else div(one, y),
        "share": lambda: div(neg(result) if place else add(one, neg(result)), add(x, y)),
        "integer_pow": lambda: mul(graph.constant(settings[0]), lower_power(settings[0])),
        "pow": lambda: (
            mul(result, apply("log", x)) if place else mul(y, apply("pow", x, add(y, neg(one))))
        ),
        "x_log_x": lambda: add(one, apply("log", x)),
        "exp": lambda: result,
        "exp2": lambda: mul(near(math.log(2)), result),
        "expm1": lambda: apply("exp", x),
        "log": lambda: div(one, x),
        "log1p": lambda: div(one, add(one, x)),
        "sqrt": lambda: div(graph.constant(0.5), result),
        "cbrt": lambda: div(near(1 / 3), square(result)),
        "logistic": lambda: mul(result, apply("logistic", neg(x))),
        "erf": bell,
        "erfc": lambda: neg(bell()),
        "sin": lambda: apply("cos", x),
        "cos": lambda: neg(apply("sin", x)),
        "asin": lambda: div(one, apply("sqrt", add(one, neg(square(x))))),
        "acos": lambda: div(neg(one), apply("sqrt", add(one, neg(square(x))))),
        "atan": lambda: div(one, add(one, square(x))),
        "sinh": lambda: apply("cosh", x),
        "cosh": lambda: apply("sinh", x),
        "tanh": lambda: add(one, neg(square(result))),
        "asinh": lambda: div(one, apply("sqrt", add(one, square(x)))),
        "acosh": lambda: div(one, apply("sqrt", add(square(x), neg(one)))),
        "atanh": lambda: div(one, add(one, neg(square(x)))),
    }
    return rules[operation]()
