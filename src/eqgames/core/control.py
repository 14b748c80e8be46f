"""Loops and branches on pytrees, where `jax.lax`'s own do not serve."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from eqgames.core.types import Tree


def repeat(body: Callable[[Tree], Tree], carry: Tree, times: Any, *, at_most: int) -> Tree:
    """Apply `body` to `carry`, a pytree of arrays, `times` times.

    It runs as a while loop. Under differentiation it takes `at_most` masked turns.
    """
    if isinstance(times, int):
        return jax.lax.fori_loop(0, times, lambda _, c: body(c), carry)
    return _repeat(eqx.filter_closure_convert(body, carry), carry, times, at_most=at_most)


@eqx.filter_custom_jvp
def _repeat(body: Callable[[Tree], Tree], carry: Tree, times: Any, *, at_most: int) -> Tree:
    return jax.lax.fori_loop(0, times, lambda _, c: body(c), carry)


@_repeat.def_jvp
def _repeat_jvp(primals: tuple, tangents: tuple, *, at_most: int) -> tuple[Tree, Tree]:
    def masked(body: Callable[[Tree], Tree], carry: Tree, times: Any) -> Tree:
        def turn(carry: Tree, index: Any) -> tuple[Tree, None]:
            return jax.lax.cond(index < times, lambda c: body(c), lambda c: c, carry), None

        return jax.lax.scan(jax.checkpoint(turn), carry, jnp.arange(at_most))[0]  # pyright: ignore

    return eqx.filter_jvp(masked, primals, tangents)


def branch(condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Call one of two functions whose results differ in the values of their arrays alone."""
    rest = None

    def arrays_of(function: Callable[[], Tree]) -> Tree:
        nonlocal rest
        arrays, rest = eqx.partition(function(), eqx.is_array)
        return arrays

    chosen = jax.lax.cond(condition, lambda: arrays_of(if_true), lambda: arrays_of(if_false))
    return eqx.combine(chosen, rest)
