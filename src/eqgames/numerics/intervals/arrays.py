"""The rules for JAX's elementwise, moving, reducing and sorting primitives, on arrays of nodes."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from eqgames.compile.equations import Equation, avals_of, in_aval, out_aval
from eqgames.numerics.intervals.arithmetic import ELEMENTARY
from eqgames.numerics.intervals.graph import MOST_NODES, Unprovable
from eqgames.numerics.intervals.scalars import Scalars

Nodes = np.ndarray
"""An array of the numbers of nodes."""


def each(function: Callable[..., int], *operands: Nodes) -> Nodes:
    """`function` of the nodes at each place."""
    arrays = np.broadcast_arrays(*operands)
    columns = [array.ravel().tolist() for array in arrays]
    return np.array(list(map(function, *columns)), int).reshape(arrays[0].shape)


def _broadcast(x: Nodes, shape: tuple, broadcast_dimensions: tuple, **_: object) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(ordered.reshape([sizes.get(d, 1) for d in range(len(shape))]), shape)


def _slice(x: Nodes, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Nodes:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: Nodes, new_sizes: tuple, dimensions: tuple | None, **_: object) -> Nodes:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


MOVES: dict[str, Callable[..., Nodes | list[Nodes]]] = {
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name"), lambda x, **_: x),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "tile": lambda x, reps: np.tile(x, reps),
}
"""Those that only rearrange, done in NumPy so that nothing is compiled."""


def combiner(scalars: Scalars, kind: str, dtype: np.dtype) -> Callable[[int, int], int] | None:
    """The function of two nodes that a reduction or a running total repeats."""
    apply = scalars.graph.apply
    if kind in ("sum", "add"):
        return lambda x, y: scalars.fitting(apply("add", x, y), dtype)
    if kind in ("prod", "mul"):
        return lambda x, y: scalars.fitting(scalars.multiply(x, y), dtype)
    if dtype == np.bool_:
        kind = {"and": "min", "or": "max"}.get(kind, kind)
    return partial(apply, kind) if kind in ("max", "min") else None


def _along(function: Callable[[list[int]], int | list[int]], x: Nodes, axes: tuple) -> Nodes:
    """`function` of the list of nodes along `axes`. Any axes of its result come last."""
    kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(int(np.prod(kept)), -1)
    results = np.array([function(row) for row in rows.tolist()], int)
    return results.reshape((*kept, *results.shape[1:]))


def _in_pairs(join: Callable[[int, int], int], row: list[int]) -> int:
    """A reduction as a shallow tree."""
    half = (len(row) + 1) // 2
    return join(_in_pairs(join, row[:half]), _in_pairs(join, row[half:])) if row[1:] else row[0]


def _dot(scalars: Scalars, x: Nodes, y: Nodes, numbers: tuple, dtype: np.dtype) -> Nodes:
    (x_summed, y_summed), (x_batch, y_batch) = numbers

    def arranged(z: Nodes, batch: tuple, summed: tuple) -> Nodes:
        free = [axis for axis in range(z.ndim) if axis not in (*batch, *summed)]
        sizes = [int(np.prod([z.shape[a] for a in axes])) for axes in (batch, free, summed)]
        return z.transpose(*batch, *free, *summed).reshape(sizes)

    x, y = arranged(x, x_batch, x_summed), arranged(y, y_batch, y_summed)
    if x.size * y.shape[1] > MOST_NODES:
        raise Unprovable(f"the payoff takes more than {MOST_NODES:,} operations")
    kinds = ("and", "or") if dtype == np.bool_ else ("mul", "add")
    times, plus = (combiner(scalars, kind, dtype) for kind in kinds)
    assert times is not None and plus is not None
    products = each(times, x[:, :, None], y[:, None])
    return _along(partial(_in_pairs, plus), products, (3,))


def _first_extreme(scalars: Scalars, kind: str, row: list[int]) -> int:
    graph, best, place = scalars.graph, row[0], scalars.zero
    for index, x in enumerate(row[1:], 1):
        beats = scalars.greater(x, best) if kind == "max" else scalars.greater(best, x)
        place = graph.apply("select", beats, graph.constant(index), place)
        best = graph.apply(kind, best, x)
    return place


def _outranks(scalars: Scalars, x: int, y: int) -> int:
    """`x > y` as `top_k` has it, with +0 above -0. Zeros have no sign here, so either may win."""
    apply = scalars.graph.apply
    zeros = apply("min", scalars.equal(x, y), scalars.equal(x, scalars.zero))
    return apply("select", zeros, scalars.graph.leaf("between", 0.0, 1.0), scalars.greater(x, y))


def _sorted(
    scalars: Scalars, operands: list[Nodes], axis: int, rising: bool, greater: Callable[..., int]
) -> list[Nodes]:
    """A stable sort by the first operand, by odd-even transposition."""
    apply = scalars.graph.apply
    keys, *others = arrays = [np.moveaxis(x, axis, 0).copy() for x in operands]
    for sweep in range(len(keys)):
        left, right = slice(sweep % 2, len(keys) - 1, 2), slice(sweep % 2 + 1, None, 2)
        small, large = (left, right) if rising else (right, left)
        for x in others:
            swap = each(greater, keys[small], keys[large])
            select = partial(each, partial(apply, "select"), swap)
            x[left], x[right] = select(x[right], x[left]), select(x[left], x[right])
        ends = [each(partial(apply, k), keys[left], keys[right]) for k in ("min", "max")]
        keys[small], keys[large] = ends
    return [np.moveaxis(x, 0, axis) for x in arrays]


def across_entries(
    scalars: Scalars, equation: Equation, operands: list[Nodes]
) -> Nodes | list[Nodes] | None:
    """The nodes of a reduction, a product of arrays or a sort; None for any other primitive."""
    name, params, x = equation.primitive.name, equation.params, operands[0]
    result = out_aval(equation)
    if name == "dot_general":
        if np.issubdtype(result.dtype, np.inexact) or in_aval(equation).dtype == result.dtype:
            numbers = params["dimension_numbers"]
            return _dot(scalars, x, operands[1], numbers, result.dtype).reshape(result.shape)
    elif name in ("argmax", "argmin"):
        return _along(partial(_first_extreme, scalars, name[3:]), x, params["axes"])
    elif name == "sort" and params["num_keys"] == 1:
        if params["is_stable"] or len(operands) == 1:
            return _sorted(scalars, operands, params["dimension"], True, scalars.greater)
    elif name == "top_k":
        axis = params.get("axis", -1)
        places = each(scalars.graph.constant, np.indices(x.shape)[axis])
        greater = partial(_outranks, scalars) if result.dtype.kind == "f" else scalars.greater
        ranked = _sorted(scalars, [x, places], axis, False, greater)
        return [z.take(range(params["k"]), axis) for z in ranked]
    elif name.startswith("reduce_") and (join := combiner(scalars, name[7:], result.dtype)):
        return _along(partial(_in_pairs, join), x, tuple(params["axes"]))
    elif name.startswith("cum") and (join := combiner(scalars, name[3:], result.dtype)):
        axis, way = params["axis"], -1 if params["reverse"] else 1
        totals = _along(lambda row: list(itertools.accumulate(row[::way], join))[::way], x, (axis,))
        return np.moveaxis(totals, -1, axis)
    return None


def elementwise(scalars: Scalars, equation: Equation) -> Callable[..., int] | None:
    """The function from operands' nodes to the result's node, if the primitive has one."""
    name, params = equation.primitive.name, equation.params
    source, target = in_aval(equation).dtype, out_aval(equation).dtype
    s, apply = scalars, scalars.graph.apply
    if name == "convert_element_type":
        return lambda x: s.convert(x, source, target)
    if name == "select_n":
        if source == np.bool_ and len(avals_of(equation)[0]) == 3:
            return lambda condition, no, yes: apply("select", condition, yes, no)
        return lambda index, *cases: s.choose(index, cases)
    if name == "round":
        away = params["rounding_method"] == jax.lax.RoundingMethod.AWAY_FROM_ZERO
        return partial(s.step, "round_away" if away else "round_even")
    if name == "div" and np.issubdtype(target, np.integer):
        return lambda x, y: s.fitting(s.step("trunc", apply("div", x, y)), target)
    rules: dict[str, Callable[..., int]] = {
        **{n: partial(apply, n) for n in (*ELEMENTARY, "add", "neg", "abs", "max", "min")},
        **{n: lambda x, n=n: apply(n, s.signed(x)) for n in ("log", "sqrt")},
        **{n: partial(s.step, n) for n in ("floor", "ceil")},
        "add_any": partial(apply, "add"),
        "sub": s.subtract,
        "mul": s.multiply,
        "div": s.divide,
        "rem": s.remainder,
        "pow": s.power,
        "integer_pow": lambda x: s.integer_power(x, params["y"]),
        "square": lambda x: s.integer_power(x, 2),
        "rsqrt": lambda x: apply("pow", s.divisor(x), s.graph.constant(-0.5)),
        "tan": lambda x: apply("div", apply("sin", x), apply("cos", x)),
        "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
        "sign": lambda x: s.order(x, s.zero),
        "is_finite": lambda x: s.greater(s.graph.constant(math.inf), apply("abs", x)),
        "gt": s.greater,
        "eq": s.equal,
        "ne": lambda x, y: s.negation(s.equal(x, y)),
        "ge": lambda x, y: s.negation(s.greater(y, x)),
        **dict.fromkeys(("lt", "lt_to"), lambda x, y: s.greater(y, x)),
        **dict.fromkeys(("le", "le_to"), lambda x, y: s.negation(s.greater(x, y))),
    }
    if source == np.bool_:
        rules |= {"and": partial(apply, "min"), "or": partial(apply, "max"), "not": s.negation}
        rules["xor"] = rules["ne"]
    if name not in rules:
        return None
    may_wrap = name in ("add", "sub", "mul", "neg", "abs", "pow", "integer_pow", "square")
    return (lambda *xs: s.fitting(rules[name](*xs), target)) if may_wrap else rules[name]
