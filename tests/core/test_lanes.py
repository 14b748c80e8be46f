import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from eqgames.core.lanes import UnsuitedError, map_last

TABLE = np.random.default_rng(0).normal(size=(3, 4, 5))
INDICES = np.array([2, 0, 0, 1])

FUNCTIONS = {
    "softmax": lambda x: jax.nn.softmax(x, axis=0) * TABLE[..., 0],
    "shapes": lambda x: jnp.pad(jnp.concatenate([x.T[1:3], jnp.ones((1, 3))]).ravel(), (1, 2))[::2],
    "stack": lambda x: jnp.stack([*jnp.unstack(x), jnp.split(x.ravel(), 3)[1]], axis=1),
    "indexing": lambda x: (
        jnp.zeros((3, 4)).at[INDICES].add(x[INDICES] * x[x[0, :3].argmax()][None])
    ),
    "products": lambda x: (
        jnp.einsum("ab,abc->ac", x, TABLE).T @ TABLE[..., 0] @ TABLE[0] + x[0].sum()
    ),
    "inner product": lambda x: x[0] @ x[1],
    "powers": lambda x: 0.9**x + jnp.abs(x) ** 1.5 + x**2,
    "branches": lambda x: (
        jax.lax.cond(jnp.array(True), jnp.sin, jnp.zeros_like, x)
        + jax.lax.cond(x[0, 0] > 0, jnp.cos, jnp.negative, x)
    ),
    "no rule": lambda x: jnp.sort(x).cumsum(axis=0) + jax.nn.relu(x),
    "constant": lambda x: jnp.ones(2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_vmap_in_value_and_gradient(name):
    function, xs = FUNCTIONS[name], jr.normal(jr.key(0), (3, 4, 6))

    def with_gradient(x):
        return function(x), jax.grad(lambda x: jnp.sin(function(x)).sum())(x)

    expected = jax.jit(jax.vmap(with_gradient, in_axes=-1, out_axes=-1))(xs)
    actual = jax.jit(lambda xs: map_last(with_gradient, xs))(xs)
    for a, b in zip(actual, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


def test_it_declines_matrix_products_within_a_lane():
    with pytest.raises(UnsuitedError):
        map_last(lambda x: x @ x[0], jnp.ones((3, 4, 6)))
