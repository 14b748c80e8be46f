"""Keeps batched factorisations from deadlocking a CPU.

In jaxlib 0.10, a LAPACK kernel hands a large batch to XLA's thread pool, and blocks until it is
done. But the kernel runs on that pool itself, so once every thread is in one, none is left to do
the work. A small batch, or one matrix, is factorised in place. So we loop over small batches.

Batches arise from any `vmap` around `solve`, and factorisations from derivative rules. Only
lowering sees them all, so this changes how the whole process lowers them, on a CPU.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.interpreters import mlir
from jax.extend.core import Primitive

from eqgames.compile.equations import Value

_KERNELS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)
_LEAST_SHARED = 200_000  # The operations from which `ParallelBatchMap` shares out a batch.
_MOST_PER_CUBE = 64  # No kernel counts more operations than this times its longest side cubed.


def _in_pieces(
    primitive: Primitive, rule: Callable[..., Any], context: Any, *operands: Value, **params: Any
) -> Any:
    shapes = [aval.shape for aval in context.avals_in]
    batch = max(shapes, key=len)[:-2]
    if not all(isinstance(n, int) for shape in shapes for n in shape):  # Exported for any size.
        return rule(context, *operands, **params)
    side = max(1, *(n for shape in shapes for n in shape[len(batch) :]))
    size, most = math.prod(batch), max(1, (_LEAST_SHARED - 1) // (_MOST_PER_CUBE * side**3))
    if size <= most:
        return rule(context, *operands, **params)
    turns = -(-size // most)
    each = -(-size // turns)

    def split(x: Value) -> Value:
        own = x.shape[len(batch) :]
        filled = jnp.pad(x.reshape(size, *own), [(0, turns * each - size)] + [(0, 0)] * len(own))
        return filled.reshape(turns, each, *own)

    def joined(x: Value) -> Value:
        return x.reshape(turns * each, *x.shape[2:])[:size].reshape(*batch, *x.shape[2:])

    def looped(*arrays: Value) -> Value:
        results = jax.lax.map(lambda xs: primitive.bind(*xs, **params), list(map(split, arrays)))
        return jax.tree.map(joined, results)

    return mlir.lower_fun(looped, primitive.multiple_results)(context, *operands)


def avoid_deadlocks() -> None:
    """Lower each factorisation to calls that never wait for the pool, as later versions do."""
    if jax.__version_info__ >= (0, 12):
        return
    for primitive, entry in list(mlir._platform_specific_lowerings["cpu"].items()):  # noqa: SLF001
        if primitive.name in _KERNELS:
            mlir.register_lowering(primitive, partial(_in_pieces, primitive, entry.rule), "cpu")
