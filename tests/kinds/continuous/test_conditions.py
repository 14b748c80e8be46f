"""An equilibrium's derivative does not depend on the size of its actions."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.kinds.continuous.conditions import atom_conditions, point_conditions
from eqgames.numerics.implicit import with_derivatives

SCALES = 10.0 ** np.arange(-9, 10, 1.5)
LINE = eqg.Box(-np.inf, np.inf)


def slopes(payoff, spaces, answer, scales, strategy="point"):
    """The derivative in t of the first coordinate of `answer(s)`, at t = s, for each scale s."""

    def first(t, s):
        game = eqg.ContinuousGame(lambda a: payoff(a, t, s), spaces, strategy=strategy)
        builder = point_conditions if strategy == "point" else atom_conditions
        conditions = builder(game, game.profile(answer(s)))

        def read(z):
            return conditions.profile(z)[0].mean().ravel()[0]

        return with_derivatives(0 * s, conditions, read, jnp.array(True), s.dtype)

    slope = jax.jit(jax.grad(first))
    return [slope(s, s) for s in jnp.asarray(scales)]


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def is_double(request):
    with jax.enable_x64(request.param):
        yield request.param


@pytest.mark.parametrize("strategy", ["point", pytest.param("particles", marks=pytest.mark.slow)])
def test_a_small_or_large_action(is_double, strategy):
    def payoff(a, t, s):
        return (t * jnp.log(a[0]) - a[0],)

    found = slopes(payoff, [eqg.Box(0, np.inf)], lambda s: [s], SCALES, strategy)
    np.testing.assert_allclose(found, 1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("roundings", [0, 1])
def test_an_action_that_is_zero_by_cancellation(is_double, roundings):
    def payoff(a, t, s):
        return -((a[0] + a[1] - t) ** 2), -((a[1] - s) ** 2)

    def answer(s):
        return [roundings * jnp.finfo(s.dtype).eps * s, s]

    found = slopes(payoff, [LINE] * 2, answer, SCALES if is_double else SCALES[:9])
    np.testing.assert_allclose(found, 1, rtol=1e-3)


def test_a_small_coordinate_beside_a_large_one(is_double):
    def payoff(a, t, s):
        return (t * jnp.log(a[0][0]) - a[0][0] - (a[0][1] - 1) ** 2,)

    found = slopes(payoff, [eqg.Box(np.zeros(2), 10)], lambda s: [jnp.array([s, 1])], [1e-3, 1e-5])
    np.testing.assert_allclose(found, 1, rtol=1e-3)


def test_unequal_shares_of_a_budget():
    """Cobb–Douglas: the first share is t / (1 + t)."""

    def payoff(a, t, s):
        return (t * jnp.log(a[0][0]) + jnp.log(a[0][1]),)

    scales = np.array([1e-3, 0.25, 1])
    found = slopes(payoff, [eqg.Simplex(2)], lambda s: [jnp.array([s, 1]) / (1 + s)], scales)
    np.testing.assert_allclose(found, 1 / (1 + scales) ** 2)


def test_a_kink_at_zero_still_has_none(is_double):
    def payoff(a, t, s):
        return (-((a[0] - (t - s)) ** 2),)

    assert np.isnan(slopes(payoff, [eqg.Box(0, 1)], lambda s: [0 * s], [1e-3, 1.0])).all()


@pytest.mark.slow
def test_through_solve(float32):
    def best(t):
        spaces = [eqg.Box(0, 10)]
        game = eqg.ContinuousGame(lambda a: (t * jnp.log(a[0]) - a[0],), spaces, strategy="point")
        return eqg.solve(game, key=jr.key(0)).profile[0].action

    np.testing.assert_allclose(jax.grad(best)(1e-3), 1, rtol=1e-3)
