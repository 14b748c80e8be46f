"""Batched factorisations are right when they are done in pieces, and they end."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import eqgames.compile  # noqa: F401

SIDE = 7
ONES = np.ones((SIDE, 2))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda a: jnp.linalg.solve(a, ONES), lambda a: np.linalg.solve(a, ONES)),
        (jnp.linalg.cholesky, np.linalg.cholesky),
        (lambda a: abs(jnp.linalg.qr(a[:, :3])[0]), lambda a: abs(np.linalg.qr(a[:, :3])[0])),
        (jnp.linalg.pinv, np.linalg.pinv),
        (jnp.linalg.eigvalsh, np.linalg.eigvalsh),
        (lambda a: jnp.sort(jnp.linalg.eigvals(a).real), np.linalg.eigvalsh),
        (jax.grad(lambda a: jnp.linalg.slogdet(a)[1]), np.linalg.inv),
        (
            lambda a: jax.lax.linalg.tridiagonal_solve(a[0], a[1] + 99, a[2], ONES),
            lambda a: scipy.linalg.solve_banded(
                (1, 1), [np.roll(a[2], 1), a[1] + 99, np.roll(a[0], -1)], ONES
            ),
        ),
    ],
)
def test_pieces_give_what_one_matrix_at_a_time_does(ours, theirs):
    roots = np.random.default_rng(0).normal(size=(5, 13, SIDE, SIDE))
    matrices = roots @ roots.mT + np.eye(SIDE)
    expected = [list(map(theirs, row)) for row in matrices]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(ours)))(matrices), expected, atol=1e-10)


def test_a_small_batch_gets_no_loop():
    assert "while" not in jax.jit(jnp.linalg.cholesky).lower(np.ones((8, 4, 4))).as_text()


ON_TWO_CORES = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import eqgames as eqg, jax, jax.numpy as jnp, jax.random as jr, numpy as np
"""

SIDE_BY_SIDE = """
eqg.solve
matrices = list(jnp.eye(24) + 0.01 * jr.uniform(jr.key(0), (8, 256, 24, 24)))
for factorise in jnp.linalg.inv, jnp.linalg.cholesky, jnp.linalg.eigvalsh, jnp.linalg.svdvals:
    each = jax.jit(lambda matrices: [factorise(2 * a).sum() for a in matrices])
    for _ in range(5):
        jax.block_until_ready(each(matrices))
"""

# Against a rival who always defects, with discount 0.96, so does the best reply: -2 a round.
THE_REPEATED_DILEMMA = """
def utilities(profile):
    a, b = map(jax.nn.sigmoid, profile)
    chain = jnp.stack([a * b, a * (1 - b), (1 - a) * b, (1 - a) * (1 - b)], 1)
    visits = jnp.linalg.solve((jnp.eye(4) - 0.96 * chain[1:]).T, chain[0])
    return jnp.array([[-1.0, -3, 0, -2], [-1.0, 0, -3, -2]]) @ visits

import optax
game = eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2, 5))))
solver = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(1.0))
solution = eqg.solve(game, solver, key=jr.key(0), steps=200, trials=100)
np.testing.assert_allclose(0.04 * solution.history["utilities"][:, -1].mean(0), -2, atol=0.05)
"""


@pytest.mark.slow
@pytest.mark.parametrize("program", [SIDE_BY_SIDE, THE_REPEATED_DILEMMA], ids=["bare", "dilemma"])
def test_factorisations_on_every_thread_do_not_wait_for_each_other(program):
    subprocess.run([sys.executable, "-c", ON_TWO_CORES + program], check=True, timeout=240)
