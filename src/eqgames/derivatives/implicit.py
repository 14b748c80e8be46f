"""Derivatives by the implicit function theorem, and NaN where it does not apply."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.trees import stop_gradient
from eqgames.core.types import Profile, Tree
from eqgames.dynamics.matrices import tabulate

_REFINEMENTS, _FARTHEST = 6, 0.05


class Equations(NamedTuple):
    """Conditions that hold near an answer. Unknowns and residuals are of order 1."""

    residual: Callable[[Array], Array]
    """Of the unknowns, which are 0 at the answer."""
    profile: Callable[[Array], Profile]
    is_strict: Callable[[Array], Array]
    """Whether the conditions are the right ones at their root, and stay so near it."""
    size: int


def resolution(dtype: Any) -> float:
    """How near to a kink counts as on it."""
    return 1e-7 if dtype == jnp.float64 else 2e-4


def with_derivatives(
    values: Tree, equations: Equations, read: Callable[[Profile], Tree], holds: Tree, dtype: Any
) -> Tree:
    """`values`, with the derivatives that `read` has at the root of the equations.

    They are NaN where the root is not regular, and where `holds` is False. That has a flag for each
    of `values`, which may cover its first axis. Nothing is computed unless a derivative is taken.
    """
    start = jnp.zeros(equations.size, dtype)
    functions = equations.residual, equations.is_strict, lambda z: read(equations.profile(z))
    converted = tuple(eqx.filter_closure_convert(function, start) for function in functions)
    return _differentiable(converted, values, start, holds)


@eqx.filter_custom_jvp
def _differentiable(functions: tuple, values: Tree, start: Array, holds: Tree) -> Tree:
    return values


@_differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    functions, _, start, holds = primals
    return _differentiable(*primals), _tangents(functions, tangents[0], start, holds)


def _tangents(functions: tuple, tangents: tuple, start: Array, holds: Tree) -> Tree:
    with jax.default_matmul_precision("highest"):
        root, matrix, is_regular = _root(start, *stop_gradient(functions[:2]))

        def read(functions: tuple) -> Tree:
            def residual(z: Array) -> Array:
                return jnp.where(is_regular, functions[0](z), z)

            def solve_linear(linear: Callable[[Array], Array], b: Array) -> Array:
                def by(matrix: Array) -> Callable[[Any, Array], Array]:
                    return lambda _, b: jnp.linalg.solve(matrix, b)

                return jax.lax.custom_linear_solve(linear, b, by(matrix), by(matrix.T))

            return functions[2](jax.lax.custom_root(residual, root, lambda _, z: z, solve_linear))

        _, moves = eqx.filter_jvp(read, (functions,), (tangents,))
    # Any parameter that moves makes this move.
    parts = [x.ravel() for x in jax.tree.leaves(tangents)]
    stir = sum((np.random.default_rng(0).uniform(1, 2, x.size).astype(x.dtype) @ x) for x in parts)
    shapes = eqx.filter_eval_shape(functions[2], start)

    def checked(like: Any, move: Array | None, holds: Array) -> Array:
        fails = ~(holds & is_regular).reshape(holds.shape + (1,) * (like.ndim - holds.ndim))
        move = jnp.zeros(like.shape, like.dtype) if move is None else move
        return _spoilt(jnp.where(fails, jnp.asarray(stir, like.dtype), move), fails)

    return jax.tree.map(checked, shapes, moves, holds)


def _spoilt(tangent: Array, fails: Array) -> Array:
    """NaN where it `fails`, unless it is 0; also in reverse, so what is not used spoils nothing."""

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(fails & (x != 0), jnp.nan, x)

    return jax.lax.custom_linear_solve(lambda x: x, tangent, spoil, spoil)


def _root(start: Array, residual: Any, is_strict: Any) -> tuple[Array, Array, Array]:
    """The root near the answer, the Jacobian there, and whether they give a derivative."""
    eps, reach, identity = jnp.finfo(start.dtype).eps, resolution(start.dtype), jnp.eye(len(start))

    def refine(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z = state[0] - state[1]
        errors, linear = jax.linearize(residual, z)
        matrix = tabulate(linear, z)
        return z, jnp.linalg.solve(matrix, errors), matrix

    first = start, start, identity.astype(start.dtype)
    root, step, matrix = jax.lax.fori_loop(0, _REFINEMENTS, refine, first)
    is_near = (jnp.abs(step).max() <= reach) & (jnp.abs(root).max() <= _FARTHEST)
    values = jnp.linalg.svd(jnp.nan_to_num(matrix, posinf=0, neginf=0), compute_uv=False)
    is_invertible = values[-1] > eps**0.72 * jnp.maximum(values[0], 1)

    # On the two sides of a kink the slopes differ, and on those of a jump the residuals.
    generator = np.random.default_rng(0)
    ways = generator.uniform(0.5, 1, (2, len(start))) * generator.choice([-1, 1], (2, len(start)))
    ways = jnp.asarray(np.concatenate([ways, -ways]), start.dtype)
    errors, slopes = jax.vmap(lambda w: jax.jvp(residual, (root + reach * w,), (w,)))(ways)
    sizes = jnp.abs(matrix).sum(axis=1)[None]
    is_smooth = (jnp.abs(slopes - ways @ matrix.T) <= 100 * reach * sizes + 100 * eps).all()
    is_smooth &= (jnp.abs(errors) <= 10 * reach * jnp.maximum(sizes, 1)).all()

    is_regular = is_near & is_invertible & is_smooth & is_strict(root)
    return jnp.where(is_regular, root, 0), jnp.where(is_regular, matrix, first[2]), is_regular


def frozen(function: Callable[[], Tree]) -> Tree:
    """`function()`, with no derivative taken through it, even in what it closes over."""
    return stop_gradient(eqx.filter_closure_convert(function))()
