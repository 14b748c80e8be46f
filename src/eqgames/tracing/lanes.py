"""`jax.vmap` that keeps the mapped axis last throughout.

A small game's arrays are a few numbers wide, so only the trials can fill a CPU's vector lanes,
and only if they are contiguous. `jax.vmap(in_axes=-1)` does not achieve that: its first broadcast
moves the mapped axis to the front. Here the function is traced once and each operation is replayed
with a trailing axis. One that has no rule goes through `jax.vmap`, so the rules decide speed alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from eqgames.core.types import Tree
from eqgames.tracing.equations import as_function, interpret, variables_of
from eqgames.tracing.lane_rules import RULES, Operand, widen

_Reader = Callable[[Any], Operand]


def map_last(function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Map `function` over the last axis of every array in `tree`, and in its result."""
    leaves = jax.tree.leaves(tree)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), tree)
    jaxpr, result = jax.make_jaxpr(function, return_shape=True)(one)
    lanes = leaves[0].shape[-1]
    inputs = [Operand(leaf, True) for leaf in leaves]
    outputs = interpret(jaxpr, inputs, partial(_apply, lanes=lanes), partial(Operand, mapped=False))
    return jax.tree.unflatten(jax.tree.structure(result), [widen(o, lanes) for o in outputs])


def _apply(jaxpr: Any, equation: Any, read: _Reader, *, lanes: int) -> list[Operand]:
    operands = [read(var) for var in equation.invars]
    mapped = any(operand.mapped for operand in operands)
    values = _by_rule(equation, operands, lanes) if mapped else None
    values = _by_vmap(jaxpr, equation, read) if values is None else values
    values = values if equation.primitive.multiple_results else [values]
    return [Operand(value, mapped) for value in values]


def _by_rule(equation: Any, operands: list[Operand], lanes: int) -> Any:
    rules = (rule for names, rule in RULES.values() if equation.primitive.name in names)
    results = (rule(equation, operands, lanes) for rule in rules)
    return next((result for result in results if result is not None), None)


def _by_vmap(jaxpr: Any, equation: Any, read: _Reader) -> Any:
    variables, function = variables_of(equation), as_function(jaxpr, equation)
    axes = tuple(-1 if read(var).mapped else None for var in variables)
    if -1 in axes:
        function = jax.vmap(function, in_axes=axes, out_axes=-1)
    values = function(*(read(var).value for var in variables))
    return values if equation.primitive.multiple_results else values[0]
