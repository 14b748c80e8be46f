"""Vectorising a Python loop over players, by a heuristic of our own.

A payoff written on a tuple repeats each operation for each player, and XLA compiles every copy,
in every program that uses it. Here like operations at one depth become one under `jax.vmap`.
No arithmetic changes, but for the order of the terms in a long sum.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from eqgames.compile.equations import (
    Atom,
    Value,
    aval_of,
    branches_of,
    callee_of,
    evaluated,
    in_aval,
    out_aval,
    while_parts,
    without_dead_code,
)
from eqgames.compile.xla import Compiler
from eqgames.core.types import Tree

_FEWEST_TERMS, _FEWEST_TASKS = 5, 4  # With fewer, stacking adds about what it saves. Empirical.
_MOST_RUNS = 4  # Of adjacent rows, each a slice. One gather replaces more. Empirical.
_CHAINS = {("add", "f"): "sum", ("and", "b"): "all"}
_OF_MANY = {
    "sum": jnp.sum,
    "all": jnp.all,
    "stack": lambda rows, axis: rows,
    "concatenate": lambda rows, axis: jax.lax.collapse(rows, axis, axis + 2),
}
"""Operations on any number of like operands, given those along an axis."""

_FEWEST_TO_STACK = 8  # Fewer arrays compile quickly enough apart. Empirical.


class Place(NamedTuple):
    """An array, or one of its rows, which is cut out only if it is read alone."""

    array: Value
    row: int | None = None

    def value(self) -> Value:
        """What is there."""
        return self.array if self.row is None else self.array[self.row]


def stacked(places: Sequence[Place], dtype: Any) -> Array:  # JAX's types omit a key's dtype.
    """The values along a new first axis, with one read of each array that holds any."""
    known = [place.value() for place in places if not isinstance(place.array, jax.Array)]
    parts: list[Value] = [np.array(known, dtype)] if known else []
    starts, end, rows, constants = {}, len(known), [], iter(range(len(known)))
    for array, row in places:
        if not isinstance(array, jax.Array):
            rows.append(next(constants))
            continue
        if (source := (id(array), row is None)) not in starts:
            parts.append(jnp.expand_dims(array, 0) if row is None else array)
            starts[source], end = end, end + len(parts[-1])
        rows.append(starts[source] + (row or 0))
    whole = jnp.concatenate(parts)
    runs = np.split(np.array(rows), np.flatnonzero(np.diff(rows) != 1) + 1)
    if len(runs) > _MOST_RUNS:
        return whole.at[np.array(rows)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.concatenate([whole[int(run[0]) : int(run[-1]) + 1] for run in runs])


Rule: TypeAlias = Callable[[JaxprEqn, list[Place]], list[Place] | None]
"""From an equation and its operands to its results; or None, to decline."""


class _Task(NamedTuple):
    name: str
    operands: list[Atom]
    equation: JaxprEqn


def vectorised(function: Callable[..., Array], *arguments: Tree) -> Array:
    """`function(*arguments)`, with each operation that it repeats done once on an array."""
    # JAX would compare a bound method with earlier ones, and so their traced arrays.
    closed = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    if closed.effects:
        return function(*arguments)
    # Joined with live work, dead work would run, and its infinite derivatives make NaN.
    closed = without_dead_code(closed)
    (result,) = replay(closed, list(map(Place, jax.tree.leaves(arguments))), {})
    return jnp.asarray(result.value())


def replay(closed: ClosedJaxpr, inputs: Sequence[Place], rules: Mapping[str, Rule]) -> list[Place]:
    """The results of a traced program. `rules` may take over an operation that has no like."""
    jaxpr, depths, groups = closed.jaxpr, {}, defaultdict(list)
    given = *map(Place, closed.consts), *inputs
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Atom) -> Place:
        return Place(atom.val) if isinstance(atom, Literal) else known[atom]

    for task in _tasks(jaxpr):
        depth = 1 + max((depths.get(v, 0) for v in task.operands if isinstance(v, Var)), default=0)
        depths |= dict.fromkeys(task.equation.outvars, depth)
        groups[depth, _likeness(task)].append(task)
    for _, alike in sorted(groups.items(), key=lambda item: item[0][0]):
        for tasks in _batches(alike, read):
            for task, places in zip(tasks, _run(tasks, read, rules), strict=True):
                known.update(zip(task.equation.outvars, places, strict=True))
    return list(map(read, jaxpr.outvars))


def _tasks(jaxpr: Jaxpr) -> list[_Task]:
    """The equations, with each long chain of additions or conjunctions as one task."""
    reads = [v for equation in jaxpr.eqns for v in equation.invars] + list(jaxpr.outvars)
    uses = Counter(v for v in reads if isinstance(v, Var))
    tasks, chains = {}, {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(equation.invars)
        tasks[id(equation)] = _Task(_name(equation), operands, equation)
        if _are_alike(operands) and (name, getattr(in_aval(equation).dtype, "kind", "")) in _CHAINS:
            goes_on = isinstance(operands[0], Var) and uses[operands[0]] == 1
            chain = chains.pop(operands[0], []) if goes_on else []
            chain.append(equation)
            chains[equation.outvars[0]] = chain
    for *links, last in chains.values():
        if len(links) + 2 >= _FEWEST_TERMS:
            terms = [links[0].invars[0], *(link.invars[1] for link in (*links, last))]
            name = _CHAINS[last.primitive.name, in_aval(last).dtype.kind]
            tasks[id(last)] = _Task(name, terms, last)
            for link in links:
                del tasks[id(link)]
    return list(tasks.values())


def _are_alike(atoms: Sequence[Atom]) -> bool:
    return len({(x.shape, x.dtype) for x in map(aval_of, atoms)}) == 1


def _name(equation: JaxprEqn) -> str:
    """The name of an operation that moves whole rows; "other" for any other."""
    name, params = equation.primitive.name, equation.params
    is_long = max(len(equation.invars), len(equation.outvars)) >= _FEWEST_TASKS
    if name in ("stack", "concatenate", "unstack") and is_long and _are_alike(equation.invars):
        along_rows = params.get("axis", params.get("dimension")) == 0
        return name if along_rows and out_aval(equation).size else "other"
    if name == "slice" and params["strides"] is None and in_aval(equation).ndim:
        is_row = out_aval(equation).shape == (1, *in_aval(equation).shape[1:])
        return "row" if is_row else "other"
    return "other"


def _likeness(task: _Task) -> Hashable:
    """Equal for tasks that one operation can do."""
    if task.name in ("row", "unstack"):
        return task.name, id(task.operands[0])
    types = tuple((x.shape, x.dtype) for x in map(aval_of, task.operands))
    if task.name != "other":
        return task.name, types
    try:
        return task.equation.primitive, types, frozenset(task.equation.params.items())
    except TypeError:
        return id(task.equation)


def _batches(tasks: list[_Task], read: Callable[[Atom], Place]) -> list[list[_Task]]:
    """Like tasks, apart if they read rows of different arrays. A few are not worth joining."""
    batches = defaultdict(list)
    for task in tasks:
        places = map(read, task.operands)
        batches[frozenset(id(array) for array, row in places if row is not None)].append(task)
    few = [batch for batch in batches.values() if len(batch) < _FEWEST_TASKS]
    rest = [task for batch in few for task in batch]
    apart = [batch for batch in batches.values() if len(batch) >= _FEWEST_TASKS]
    return apart + ([rest] if len(rest) >= _FEWEST_TASKS else [[task] for task in rest])


def _run(
    tasks: list[_Task], read: Callable[[Atom], Place], rules: Mapping[str, Rule]
) -> list[list[Place]]:
    """The results of each of some like tasks."""
    name, operands, equation = tasks[0]
    if name == "unstack":
        source = jnp.asarray(read(operands[0]).value())
        return [[Place(source, row) for row in range(len(source))]] * len(tasks)
    if name == "row" and len(tasks) > 1:
        source = jnp.expand_dims(read(operands[0]).value(), 1)
        return [[Place(source, task.equation.params["start_indices"][0])] for task in tasks]
    if name in _OF_MANY:
        places = [read(atom) for task in tasks for atom in task.operands]
        rows = stacked(places, aval_of(operands[0]).dtype)
        if len(tasks) == 1:
            return [[Place(_OF_MANY[name](rows, 0))]]
        results = [_OF_MANY[name](rows.reshape(len(tasks), len(operands), *rows.shape[1:]), 1)]
    elif len(tasks) > 1:
        results = _mapped(tasks, read)
    else:
        rule = rules.get(equation.primitive.name)
        if rule and (places := rule(equation, list(map(read, operands)))) is not None:
            return [places]
        values = {key: read(v).value() for key, v in {id(v): v for v in operands}.items()}
        return [list(map(Place, evaluated(equation, [values[id(v)] for v in operands])))]
    return [[Place(result, row) for result in results] for row in range(len(tasks))]


def _mapped(tasks: list[_Task], read: Callable[[Atom], Place]) -> list[Array]:
    """The results of like equations, stacked. An operand that they share is not repeated."""

    def operand(column: tuple[Atom, ...]) -> tuple[Value, int | None]:
        first, *others = places = list(map(read, column))
        if all(place.array is first.array and place.row == first.row for place in others):
            return first.value(), None
        return stacked(places, aval_of(column[0]).dtype), 0

    columns = list(zip(*(task.operands for task in tasks), strict=True))
    operands, axes = [list(part) for part in zip(*map(operand, columns), strict=True)] or ([], [])
    function = partial(evaluated, tasks[0].equation)
    return jax.vmap(function, (axes,), axis_size=len(tasks))(operands)


class _Stacking(NamedTuple):
    """Which values of a list are held as the rows of one array."""

    groups: tuple[tuple[int, ...], ...]
    """Their indices. One that stands alone is held as it is."""

    @staticmethod
    def of(values: Sequence[Value]) -> "_Stacking":
        """Real arrays go together if there are many of one shape and dtype."""
        alike = defaultdict(list)
        for index, value in enumerate(values):
            is_real = hasattr(value, "shape") and jnp.issubdtype(value.dtype, jnp.floating)
            alike[(value.shape, value.dtype) if is_real else index].append(index)
        parts = ([g] if len(g) >= _FEWEST_TO_STACK else [[i] for i in g] for g in alike.values())
        return _Stacking(tuple(tuple(group) for part in parts for group in part))

    def packed(self, places: Sequence[Place], likes: Sequence[Value]) -> list[Value]:
        """One array for each group."""
        return [
            stacked([places[i] for i in group], likes[min(group)].dtype)
            if len(group) > 1
            else places[min(group)].value()
            for group in self.groups
        ]

    def places(self, arrays: Sequence[Value]) -> list[Place]:
        """Where each value of the list is in the `packed` arrays."""
        found = {
            index: Place(array, row if len(group) > 1 else None)
            for group, array in zip(self.groups, arrays, strict=True)
            for row, index in enumerate(group)
        }
        return [found[index] for index in range(len(found))]


class _Packed(eqx.Module):
    """A pytree whose like leaves are stacked."""

    arrays: list[Value]
    stacking: _Stacking = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    rest: Tree


def call_packed(call: Compiler, function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`, compiled by `call` for a CPU. Stacking compiles nothing."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    stacking = _Stacking.of(leaves)
    stacks = [np.stack([leaves[i] for i in g]) if g[1:] else leaves[g[0]] for g in stacking.groups]
    result = call(_replayed, function, _Packed(stacks, stacking, structure, rest))
    pairs = zip(result.arrays, result.stacking.groups, strict=True)
    places = result.stacking.places([np.asarray(x) if group[1:] else x for x, group in pairs])
    leaves = [x.array if x.row is None else jax.device_put(x.value()) for x in places]
    return eqx.combine(result.structure.unflatten(leaves), result.rest)


def _replayed(function: Callable[..., Tree], given: _Packed) -> _Packed:
    places = given.stacking.places(given.arrays)
    likes = [jax.ShapeDtypeStruct(x.shape[row is not None :], x.dtype) for x, row in places]
    arguments = eqx.combine(given.structure.unflatten(likes), given.rest)
    closed, shapes, rest = eqx.filter_make_jaxpr(function)(*arguments)
    likes, structure = jax.tree.flatten(shapes)
    stacking = _Stacking.of(likes)
    arrays = stacking.packed(replay(closed, places, _RULES), likes)
    return _Packed(arrays, stacking, structure, rest)


def _call(equation: JaxprEqn, operands: list[Place]) -> list[Place]:
    return replay(cast(ClosedJaxpr, callee_of(equation)), operands, _RULES)


def _loop(equation: JaxprEqn, operands: list[Place]) -> list[Place] | None:
    test, test_constants, body, constants, start = while_parts(equation, operands)
    stacking = _Stacking.of(likes := body.out_avals)
    if len(stacking.groups) == len(likes) or aval_of(test.jaxpr.outvars[0]).shape:
        return None

    def goes_on(carry: list[Value]) -> Value:
        return replay(test, test_constants + stacking.places(carry), _RULES)[0].value()

    def turn(carry: list[Value]) -> list[Value]:
        return stacking.packed(replay(body, constants + stacking.places(carry), _RULES), likes)

    return stacking.places(jax.lax.while_loop(goes_on, turn, stacking.packed(start, likes)))


def _branch(equation: JaxprEqn, operands: list[Place]) -> list[Place]:
    branches = branches_of(equation)
    if platforms := equation.params.get("branches_platforms"):  # The default comes last, as None.
        own = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return replay(branches[own], operands[1:], _RULES)
    stacking = _Stacking.of(likes := branches[0].out_avals)
    ways = [lambda b=b: stacking.packed(replay(b, operands[1:], _RULES), likes) for b in branches]
    return stacking.places(jax.lax.switch(operands[0].value(), ways))


_RULES: dict[str, Rule] = {"jit": _call, "custom_jvp_call": _call, "while": _loop, "cond": _branch}
