"""What a function's trace shows: what it reads, whether it is smooth, and what it costs.

Each fact is a question put to the equations that `walk` visits.
"""

import functools
import math
import operator
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool

from eqgames.compile.equations import Atom, Traced, aval_of, bodies_of, in_aval, out_aval
from eqgames.core.checks import is_traced
from eqgames.core.types import Shaped, Tree

_DECISIONS = frozenset(
    """argmax argmin approx_top_k top_k ceil floor round rem sign
    eq ne ge gt le lt eq_to le_to lt_to""".split()  # noqa: SIM905
)
_KINKS = frozenset(["abs", "clamp", "max", "min", "reduce_max", "reduce_min"])

# Primitives whose derivative is finite wherever their value is.
_LIPSCHITZ = frozenset(
    """abs add and argmax argmin broadcast_in_dim clamp concatenate convert_element_type copy cos
    cumsum dot_general dynamic_slice dynamic_update_slice eq exp gather ge gt iota le logistic lt
    max min mul ne neg not or pad reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev
    select_n sign sin slice sort split square squeeze stack stage stop_gradient sub tanh transpose
    unstack""".split()  # noqa: SIM905
)
_TURNS_OF_A_WHILE = 100  # A guess, as the number is not in the trace.

Mark: TypeAlias = int | np.ndarray
"""The inputs that reach a value, as the bits of an integer; or of one for each vector entry."""


class Visit(NamedTuple):
    """An equation with no program inside it."""

    equation: JaxprEqn
    is_reached: bool
    """Whether it reads anything that a marked input reaches."""
    within: tuple[JaxprEqn, ...]
    """The loops, branches and custom derivatives around it."""


def walk(
    jaxpr: Jaxpr, marks: Sequence[Mark] = (), within: tuple[JaxprEqn, ...] = ()
) -> Generator[Visit, None, list[Mark]]:
    """Visit each equation at any depth. `marks` are the inputs', and it returns the outputs'."""
    known = dict(zip(jaxpr.invars, marks, strict=False))

    def read(variable: Atom) -> Mark:
        return 0 if isinstance(variable, Literal) else known.get(variable, 0)

    for equation in jaxpr.eqns:
        operands, bodies = list(map(read, equation.invars)), bodies_of(equation)
        if equation.primitive.name == "jit":
            results = yield from walk(bodies[0], operands, within)
        else:
            union = functools.reduce(operator.or_, (b for x in operands for b in _bits(x)), 0)
            if not bodies:
                yield Visit(equation, bool(union), within)
            for body in bodies:  # Each passes its operands on in its own way, so all are mixed.
                yield from walk(body, [union] * len(body.invars), (*within, equation))
            is_uniform = all(isinstance(x, int) and x == union for x in operands)
            moved = None if is_uniform else _moved_entries(equation, operands)
            results = moved or [union] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _bits(mark: Mark) -> list[int]:
    return [mark] if isinstance(mark, int) else mark.tolist()


def _moved_entries(equation: JaxprEqn, marks: list[Mark]) -> list[Mark] | None:
    """The results' marks, if the equation only moves entries into or out of vectors."""
    name, parameters = equation.primitive.name, equation.params

    def entries() -> np.ndarray:
        pairs = zip(marks, map(aval_of, equation.invars), strict=True)
        return np.hstack([np.broadcast_to(np.asarray(m, object), x.shape) for m, x in pairs])

    if name == "convert_element_type":
        return marks
    if name in ("stack", "concatenate") and out_aval(equation).ndim == 1:
        return [entries()]
    if name not in ("slice", "split", "unstack") or in_aval(equation).ndim != 1:
        return None
    if name == "unstack":
        return list(entries())
    if name == "split":
        return list(np.split(entries(), np.cumsum(parameters["sizes"])[:-1]))
    (start,), (end,) = parameters["start_indices"], parameters["limit_indices"]
    return [entries()[start : end : (parameters["strides"] or (1,))[0]]]


def _result_marks(jaxpr: Jaxpr, marks: Sequence[Mark]) -> list[int]:
    """The mark of each entry of a program's one result."""
    visits = walk(jaxpr, marks)
    try:
        while True:
            next(visits)
    except StopIteration as end:
        (mark,) = end.value
    return np.broadcast_to(np.asarray(mark, object), aval_of(jaxpr.outvars[0]).shape).tolist()


def may_depend(function: Callable[[Tree], Array], argument: Tree) -> Bool[np.ndarray, " entries"]:
    """For each entry of the vector `function(argument)`, False if no trained leaf can reach it.

    Values cannot show this: a win too narrow for any probe looks just like no dependence.
    """
    moving, rest = eqx.partition(argument, eqx.is_inexact_array)
    jaxpr = jax.make_jaxpr(lambda leaves: function(eqx.combine(leaves, rest)))(moving).jaxpr
    return np.array(_result_marks(jaxpr, [1] * len(jaxpr.invars)), bool)


def reads_argument(function: Callable[[Array], Tree], argument: Array) -> bool:
    """False if nothing is computed from the argument."""
    jaxpr = jax.make_jaxpr(lambda x: function(x))(argument).jaxpr
    return any(visit.is_reached for visit in walk(jaxpr, [1]))


def may_read_own(
    function: Callable[[Array], Array], vector: Shaped, owners: np.ndarray
) -> Bool[np.ndarray, " entries"]:
    """For entry `i` of `function(vector)`, False if no coordinate whose owner is `i` reaches it."""
    bits = np.array([1 << i for i in owners.tolist()], object)
    marks = _result_marks(jax.make_jaxpr(function)(vector).jaxpr, [bits])
    return np.array([mark >> i & 1 for i, mark in enumerate(marks)], bool)


def may_jump(function: Callable[[Tree], Tree], argument: Tree, or_kinks: bool = False) -> bool:
    """Whether anything that `argument` reaches is compared, ranked or rounded.

    False proves that the function is continuous wherever its smooth parts are. True may be a
    guard, such as `where(x > 0, ...)`, that joins its two sides. A function with a derivative rule
    of its own, such as `relu`, is taken at its word. `or_kinks` asks the same of the gradient.
    """
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return any(
        is_reached
        and (or_kinks or not any(outer.primitive.name.startswith("custom_") for outer in within))
        and _is_decision(equation, or_kinks)
        for equation, is_reached, within in walk(jaxpr, [1] * len(jaxpr.invars))
    )


def _is_decision(equation: JaxprEqn, or_kinks: bool) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name == "convert_element_type":
        return _is_real(operands[0]) and not _is_real(equation.outvars[0])
    if name == "sort":  # Sorted values move continuously, but not what is sorted along with them.
        return len(operands) > 1
    tests_for_nan = len(operands) == 2 and operands[0] is operands[1]
    decides = name in _DECISIONS or (or_kinks and name in _KINKS)
    return decides and _is_real(operands[0]) and not tests_for_nan


def _is_real(variable: Atom) -> bool:
    return jnp.issubdtype(aval_of(variable).dtype, jnp.floating)


def has_derivative(derivative: Callable[..., Tree], *arguments: Tree) -> bool:
    """False if JAX refuses to trace a function that takes derivatives."""
    try:
        eqx.filter_eval_shape(derivative, *arguments)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def cached_trace(jitted: Callable[..., Tree], *arguments: Tree) -> Jaxpr:
    """The program of a filter-jitted function, which JAX traces only once."""
    return bodies_of(eqx.filter_make_jaxpr(jitted)(*arguments)[0].jaxpr.eqns[-1])[0]


def may_have_poles(jaxpr: Jaxpr) -> bool:
    """False if all its operations have finite derivatives. Zero times one of those is zero."""
    return not all(_is_lipschitz(visit.equation) for visit in walk(jaxpr))


def _is_lipschitz(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return equation.params["y"] >= 0
    return isinstance(equation.invars[1], Literal) if name == "div" else name in _LIPSCHITZ


def are_computed_apart(jaxpr: Jaxpr, results: int) -> bool:
    """Whether this many last results are anything but the entries of one array."""
    return list(jaxpr.eqns[-1].outvars) != list(jaxpr.outvars[-results:])


def closes_over_tracers(function: Callable[..., Tree], *arguments: Tree) -> bool:
    """Whether a JAX transformation reaches the function by anything but its arguments."""
    return is_traced(eqx.filter_make_jaxpr(function)(*arguments)[0].consts)


def numbers_computed(function: Callable[..., Tree], *arguments: Tree) -> int:
    """The total size of all that `function(*arguments)` computes on its way."""

    def turns(outer: JaxprEqn) -> int:
        is_while = outer.primitive.name == "while"
        return _TURNS_OF_A_WHILE if is_while else outer.params.get("length", 1)

    return sum(
        math.prod(map(turns, within)) * getattr(variable.aval, "size", 0)
        for equation, _, within in walk(eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr)
        for variable in equation.outvars
    )


def calls_host(function: Callable[..., Tree], *arguments: Tree) -> bool:
    """Whether it waits for Python code, whose cost no trace shows."""
    visits = walk(eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr)
    return any(
        visit.equation.primitive.name in ("pure_callback", "io_callback") for visit in visits
    )


def uses_float32(program: Traced) -> bool:
    """Whether a program takes or computes any such number."""
    jaxpr = cast(Jaxpr, getattr(program, "jaxpr", program))
    computed = (variable for visit in walk(jaxpr) for variable in visit.equation.outvars)
    return any(getattr(v.aval, "dtype", None) == np.float32 for v in (*jaxpr.invars, *computed))
