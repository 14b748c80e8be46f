"""JAX's primitives that index, on arrays of nodes.

JAX itself moves the nodes' numbers, so its rules for places out of range hold here too. An index
that depends on the inputs is tried at each of its values.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from eqgames.compile.equations import Equation
from eqgames.numerics.intervals.arrays import Nodes, each
from eqgames.numerics.intervals.scalars import Scalars

_MOST_CASES = 4096  # Each adds a copy of the result to the graph.
_Mode = jax.lax.GatherScatterMode
_Call = Callable[..., int]
"""The node that a jaxpr of single numbers gives for some nodes."""


def _by_cases(
    scalars: Scalars, indices: list[Nodes], sizes: list[int], result: Callable[[list[int]], Nodes]
) -> Nodes | None:
    """`result` at the value of each index, from one before its axis to one beyond."""

    def values(index: Nodes, size: int) -> range:
        known = {scalars.graph.value(node) for node in index.ravel().tolist()}
        if len(known) == 1 and (value := known.pop()) is not None:
            value = int(np.clip(value, -1, size))
            return range(value, value + 1)
        return range(-1, size + 1)

    ranges = list(map(values, indices, sizes))
    if np.prod([float(len(r)) for r in ranges]) > _MOST_CASES:
        return None

    def given(chosen: list[int]) -> Nodes:
        if len(chosen) == len(indices):
            return np.asarray(result(chosen), int)
        options = ranges[len(chosen)]
        cases = [given([*chosen, value]) for value in options]
        return each(lambda i, *xs: scalars.choose(i, xs, options[0]), indices[len(chosen)], *cases)

    return given([])


def _known(scalars: Scalars, indices: Nodes) -> np.ndarray | None:
    values = [scalars.graph.value(node) for node in indices.ravel().tolist()]
    if None in values:
        return None
    # Out of range stays so, and fits in int32.
    return np.clip(np.array(values, float), -1, 2**30).astype(np.int32).reshape(indices.shape)


def _dynamic_slice(
    scalars: Scalars, x: Nodes, starts: list[Nodes], shape: tuple, new: Nodes | None
) -> Nodes | None:
    def result(chosen: list[int]) -> Nodes:
        corner = np.clip(chosen, 0, np.subtract(x.shape, shape))
        window = tuple(slice(start, start + n) for start, n in zip(corner, shape, strict=True))
        if new is None:
            return x[window]
        updated = x.copy()
        updated[window] = new
        return updated

    return _by_cases(scalars, starts, list(x.shape), result)


def _gather(scalars: Scalars, equation: Equation, x: Nodes, indices: Nodes) -> Nodes | None:
    params = equation.params | {"unique_indices": False, "indices_are_sorted": False}
    if params["mode"] == _Mode.FILL_OR_DROP:
        fill = params["fill_value"]
        params["fill_value"] = scalars.graph.constant(np.nan if fill is None else fill)

    def gathered(places: list[int] | np.ndarray) -> Nodes:
        places = np.broadcast_to(np.asarray(places, np.int32), indices.shape)
        return np.asarray(equation.primitive.bind(x.astype(np.int32), places, **params), int)

    if (known := _known(scalars, indices)) is not None:
        return gathered(known)
    numbers = equation.params["dimension_numbers"]
    columns = [np.expand_dims(c, numbers.offset_dims) for c in np.moveaxis(indices, -1, 0)]
    return _by_cases(scalars, columns, [x.shape[d] for d in numbers.start_index_map], gathered)


def _scatter(
    scalars: Scalars, equation: Equation, call: _Call, x: Nodes, indices: Nodes, new: Nodes
) -> Nodes | None:
    update = equation.params["update_jaxpr"]
    if equation.params["update_consts"] or (
        update is None and equation.primitive.name != "scatter"
    ):
        return None
    numbers = equation.params["dimension_numbers"]
    mode = _Mode.CLIP if equation.params["mode"] == _Mode.CLIP else _Mode.FILL_OR_DROP
    labels = np.arange(1, x.size + 1, dtype=np.float32).reshape(x.shape)

    def scattered(places: list[int] | np.ndarray) -> Nodes:
        places = np.asarray(places, np.int32).reshape(indices.shape)
        add = functools.partial(jax.lax.scatter_add, labels, places, dimension_numbers=numbers)
        # The transpose reads, for each update, the label of the place that it goes to.
        _, transpose = jax.vjp(lambda u: add(u, mode=mode), jnp.zeros(new.shape, np.float32))
        targets = np.asarray(transpose(jnp.asarray(labels))[0], int).ravel().tolist()
        result, written = [0, *x.ravel().tolist()], {}
        for target, node in zip(targets, new.ravel().tolist(), strict=True):
            if update is None and written.setdefault(target, node) != node:
                node = scalars.graph.constant(np.nan)  # JAX does not say which write wins.
                written[target] = node
            if target:  # Label 0 takes the updates that are dropped.
                result[target] = node if update is None else call(update, result[target], node)
        return np.array(result[1:], int).reshape(x.shape)

    if (known := _known(scalars, indices)) is not None:
        return scattered(known)
    sizes = [x.shape[d] for d in numbers.scatter_dims_to_operand_dims]
    columns = [np.array(node) for node in indices.ravel()]
    return _by_cases(scalars, columns, sizes * (indices.size // len(sizes)), scattered)


def indexing(
    scalars: Scalars, equation: Equation, operands: list[Nodes], call: _Call
) -> Nodes | None:
    """The nodes of an indexing primitive; None for any other, or if it has too many cases."""
    name, (x, *rest) = equation.primitive.name, operands
    if name == "dynamic_slice":
        return _dynamic_slice(scalars, x, rest, equation.params["slice_sizes"], None)
    if name == "dynamic_update_slice":
        return _dynamic_slice(scalars, x, rest[1:], rest[0].shape, rest[0])
    if name == "gather":
        return _gather(scalars, equation, *operands)
    if name.startswith("scatter"):
        return _scatter(scalars, equation, call, *operands)
    if name == "pad":
        numbers = [operand.astype(np.int32) for operand in operands]
        return np.asarray(equation.primitive.bind(*numbers, **equation.params), int)
    return None
