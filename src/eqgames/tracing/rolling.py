"""Rolling a Python loop over players up into operations on arrays.

A payoff written on a tuple repeats each operation for each player, and XLA compiles every copy,
in every program that uses it. Here like operations at one depth become one under `jax.vmap`.
No arithmetic changes, but for the order of the terms in a long sum.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import Array

from eqgames.tracing.equations import as_function, variables_of

_FEWEST_TERMS = 5
_OF_MANY = {
    "sum": lambda rows: rows.sum(axis=1),
    "stack": lambda rows: rows,
    "concatenate": lambda rows: rows.reshape(len(rows), -1, *rows.shape[3:]),
}
"""Operations on any number of like operands, given those along the second axis."""


class _Task(NamedTuple):
    name: str
    operands: list[Any]
    equation: Any


class _Values:
    """What is known so far. A value may be a row of an array, cut out only if read alone."""

    def __init__(self) -> None:
        self._places: dict[Any, tuple[Any, int | None]] = {}

    def set(self, variable: Any, array: Any, row: int | None = None) -> None:
        self._places[variable] = array, row

    def one(self, atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.val
        array, row = self._places[atom]
        return array if row is None else array[row]

    def stacked(self, atoms: Sequence[Any]) -> Array:
        """The values along a new first axis, with one read of each array that holds any."""
        numbers = [atom.val for atom in atoms if isinstance(atom, Literal)]
        parts: list[Any] = [np.array(numbers, atoms[0].aval.dtype)] if numbers else []
        starts, end, rows, literals = {}, len(numbers), [], iter(range(len(numbers)))
        for atom in atoms:
            if isinstance(atom, Literal):
                rows.append(next(literals))
                continue
            array, row = self._places[atom]
            if (source := (id(array), row is None)) not in starts:
                parts.append(jnp.expand_dims(array, 0) if row is None else array)
                starts[source], end = end, end + len(parts[-1])
            rows.append(starts[source] + (row or 0))
        whole = jnp.concatenate(parts)
        if rows == list(range(rows[0], rows[0] + len(rows))):
            return whole[rows[0] : rows[0] + len(rows)]
        return whole[np.array(rows)]


def rolled(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`, with each operation that it repeats done once on an array."""
    closed = jax.make_jaxpr(function)(*arguments)
    jaxpr, values, leaves = closed.jaxpr, _Values(), jax.tree.leaves(arguments)
    if jaxpr.effects:
        return function(*arguments)
    for pair in zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *leaves), strict=True):
        values.set(*pair)
    depths, groups = {}, defaultdict(list)
    for task in _tasks(jaxpr):
        depth = 1 + max((depths.get(v, 0) for v in task.operands if isinstance(v, Var)), default=0)
        depths |= dict.fromkeys(task.equation.outvars, depth)
        groups[depth, _likeness(task)].append(task)
    for label in sorted(groups, key=lambda label: label[0]):
        _run(jaxpr, groups[label], values)
    return jnp.asarray(values.one(jaxpr.outvars[0]))


def _tasks(jaxpr: Any) -> list[_Task]:
    """The equations, with each long chain of additions as one sum."""
    reads = [v for equation in jaxpr.eqns for v in equation.invars] + list(jaxpr.outvars)
    uses = Counter(v for v in reads if isinstance(v, Var))
    tasks, chains = {}, {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(equation.invars)
        tasks[id(equation)] = _Task(_name(equation), operands, equation)
        if name == "add" and _are_alike(operands) and operands[0].aval.dtype.kind == "f":
            goes_on = isinstance(operands[0], Var) and uses[operands[0]] == 1
            chain = chains.pop(operands[0], []) if goes_on else []
            chain.append(equation)
            chains[equation.outvars[0]] = chain
    for *links, last in chains.values():
        if len(links) + 2 >= _FEWEST_TERMS:
            terms = [links[0].invars[0], *(link.invars[1] for link in (*links, last))]
            tasks[id(last)] = _Task("sum", terms, last)
            for link in links:
                del tasks[id(link)]
    return list(tasks.values())


def _are_alike(atoms: Sequence[Any]) -> bool:
    return len({(atom.aval.shape, atom.aval.dtype) for atom in atoms}) == 1


def _name(equation: Any) -> str:
    """The name of an operation that moves whole rows; "other" for any other."""
    name, settings = equation.primitive.name, equation.params
    if name in ("stack", "concatenate", "unstack") and _are_alike(equation.invars):
        along_rows = settings.get("axis", settings.get("dimension")) == 0
        return name if along_rows and equation.outvars[0].aval.size else "other"
    if name == "slice" and settings["strides"] is None and equation.invars[0].aval.ndim:
        is_row = equation.outvars[0].aval.shape == (1, *equation.invars[0].aval.shape[1:])
        return "row" if is_row else "other"
    return "other"


def _likeness(task: _Task) -> Hashable:
    """Equal for tasks that one operation can do."""
    if task.name in ("row", "unstack"):
        return task.name, id(task.operands[0])
    types = tuple((v.aval.shape, v.aval.dtype) for v in task.operands)
    if task.name != "other":
        return task.name, types
    try:
        return task.equation.primitive, types, frozenset(task.equation.params.items())
    except TypeError:
        return id(task.equation)


def _run(jaxpr: Any, tasks: list[_Task], values: _Values) -> None:
    name, operands, equation = tasks[0]
    if name in ("row", "unstack"):
        source = values.one(operands[0])
        source = jnp.expand_dims(source, 1) if name == "row" else source
        for task in tasks:
            first = task.equation.params["start_indices"][0] if name == "row" else 0
            for row, variable in enumerate(task.equation.outvars, first):
                values.set(variable, source, row)
        return
    if name != "other":
        rows = values.stacked([atom for task in tasks for atom in task.operands])
        results = [_OF_MANY[name](rows.reshape(len(tasks), len(operands), *rows.shape[1:]))]
    elif len(tasks) == 1:
        results = as_function(jaxpr, equation)(*map(values.one, variables_of(equation)))
        for pair in zip(equation.outvars, results, strict=True):
            values.set(*pair)
        return
    else:
        results = _mapped(jaxpr, tasks, values)
    for row, task in enumerate(tasks):
        for variable, result in zip(task.equation.outvars, results, strict=True):
            values.set(variable, result, row)


def _mapped(jaxpr: Any, tasks: list[_Task], values: _Values) -> list[Array]:
    """The results of like equations, stacked. An operand that they share is not repeated."""
    columns = list(zip(*(task.operands for task in tasks), strict=True))
    axes = tuple(None if all(atom is column[0] for atom in column) else 0 for column in columns)
    pairs = zip(columns, axes, strict=True)
    operands = [values.one(c[0]) if axis is None else values.stacked(c) for c, axis in pairs]
    general = tasks[0].equation.replace(invars=[Var(column[0].aval) for column in columns])
    function = as_function(jaxpr, general)
    return jax.vmap(lambda xs: function(*xs), (list(axes),), axis_size=len(tasks))(operands)
