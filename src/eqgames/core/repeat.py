"""A loop with a traced length that can still be differentiated in reverse."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from eqgames.core.types import Tree


def repeat(body: Callable[[Tree], Tree], carry: Tree, times: Any, *, at_most: int) -> Tree:
    """Apply `body` to `carry`, a pytree of arrays, `times` times.

    It runs as a while loop. Only under differentiation does it take `at_most` masked turns.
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
