"""The estimate for a plain `Game`, against gaps that are known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg

KEY = jr.key(0)


def scalars(key):
    return tuple(jr.normal(key, (2,)))


class Cournot(eqx.Module):
    """Price 1 - Q and no cost, in any units. Each firm makes `unit / 3` in equilibrium."""

    unit: jax.Array
    money: jax.Array

    def __call__(self, profile):
        shares = jnp.stack(profile) / self.unit
        return self.money * shares * (1 - shares.sum())


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("money", [1e-12, 1.0, 1e9])
@pytest.mark.slow
def test_units_do_not_matter(unit, money):
    game = eqg.Game(Cournot(jnp.array(unit), jnp.array(money)), scalars)
    gap = eqg.measure_gap(game, (0.1 * unit, 0.7 * unit))
    np.testing.assert_allclose(gap.regrets / money, [0.05**2, 0.25**2], rtol=1e-5)
    assert (gap.standard_errors == 0).all() and not gap.exact
    assert eqg.measure_gap(game, (unit / 3, unit / 3)).within(jnp.array(1e-12 * money))


def test_a_small_gap_is_not_rounded_to_zero():
    game = eqg.Game(Cournot(jnp.array(1.0), jnp.array(1.0)), scalars)
    regrets = eqg.regrets(game, (1 / 3 + 2e-5, 1 / 3))
    np.testing.assert_allclose(regrets, [4e-10, 1e-10], rtol=1e-3)


def test_the_gradient_of_the_estimate_is_that_of_the_gap():
    game = eqg.Game(Cournot(jnp.array(1.0), jnp.array(1.0)), scalars)

    def exact(x):
        return (x[0] - (1 - x[1]) / 2) ** 2 + (x[1] - (1 - x[0]) / 2) ** 2

    at = jnp.array([0.1, 0.7])
    slope = jax.grad(lambda x: eqg.exploitability(game, tuple(x)))(at)
    np.testing.assert_allclose(slope, jax.grad(exact)(at), atol=1e-5)


def test_logits_agree_with_the_exact_regrets_and_indifference_is_not_blindness(float32):
    table = jnp.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])

    def utilities(profile):
        u = jax.nn.softmax(profile[0]) @ table @ jax.nn.softmax(profile[1])
        return u, -u

    game = eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2, 3))))
    assert eqg.measure_gap(game, (jnp.zeros(3), jnp.zeros(3))).within(jnp.array(1e-6))
    for x, y in 3 * jr.normal(KEY, (4, 2, 3)):
        p, q = jax.nn.softmax(x), jax.nn.softmax(y)
        exact = [(table @ q).max() - p @ table @ q, (table @ p).max() + p @ table @ q]
        np.testing.assert_allclose(eqg.regrets(game, (x, y)), exact, atol=1e-4)


def test_the_saddle_is_solved_only_at_the_origin():
    game = eqg.saddle()
    assert eqg.measure_gap(game, (0.0, 0.0)).within(jnp.array(0.0))
    assert 100 < eqg.exploitability(game, (0.01, 0.0)) < np.inf


@pytest.mark.slow
def test_sampled_utilities_are_within_their_stated_error():
    def utilities(profile, key):
        targets = jr.normal(key, (2, 64, 5)) + jnp.array([3.0, -1.0])[:, None, None]
        return -((jnp.stack(profile)[:, None] - targets) ** 2).sum(-1).mean(-1)

    game = eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2, 5))))
    for seed in range(4):
        gap = eqg.measure_gap(game, (jnp.ones(5), -jnp.ones(5)), jr.key(seed))
        assert 0 < gap.standard_errors[0] < 0.5
        assert abs(gap.regrets[0] - 20) <= 3 * gap.standard_errors[0]
        assert gap.regrets[1] <= 3 * gap.standard_errors[1]


def test_a_stationary_point_a_poor_peak_and_a_region_of_nan_do_not_hide_a_gain():
    def utilities(profile):
        valley, peaks, bounded = profile
        return (
            -((valley**2 - 1) ** 2),
            jnp.exp(-8 * peaks**2) + 2 * jnp.exp(-2 * (peaks - 1.5) ** 2),
            jnp.log(bounded) - 1000 * bounded,
        )

    game = eqg.Game(utilities, lambda key: (jnp.zeros(()), jr.normal(key), jnp.ones(())))
    exact = [1, 1 - 2 * np.exp(-4.5), np.log(1e-3) - 1 + 1000]
    np.testing.assert_allclose(eqg.regrets(game, (0.0, 0.0, 1.0)), exact, rtol=1e-6)


def test_deviations_stay_feasible():
    target = jnp.array([0.9, 0.5, -0.6])
    spaces = eqg.Box(0.0, 1.0), eqg.Simplex(3)

    def utilities(profile):
        return profile[0].action, -((profile[1].action - target) ** 2).sum()

    start = (eqg.Point(jnp.array(0.25), spaces[0]), eqg.Point(jnp.array([0, 0, 1.0]), spaces[1]))
    regrets = eqg.regrets(eqg.Game(utilities, lambda key: start), start)
    np.testing.assert_allclose(regrets, [0.75, 3.62 - 0.44], atol=1e-4)


def test_a_jump_beside_a_smooth_cost_is_found():
    def all_pay(profile):
        x, y = profile
        return (x > y) - x**2, (y > x) - y**2

    assert (eqg.regrets(eqg.Game(all_pay, scalars), (0.0, 0.0)) > 0.95).all()


class Mixture(eqx.Module):
    """A win that is too narrow to find, plus as much of a smooth bowl as each player is given."""

    smooth: jax.Array

    def __call__(self, profile):
        x = jnp.stack(profile)
        return (jnp.abs(x - 7) < 1e-9) - self.smooth * x**2


@pytest.mark.parametrize(
    ("smooth", "result"),
    [
        ([0.0, 0.0], eqg.Result.OUT_OF_STEPS),
        ([1.0, 0.0], eqg.Result.OUT_OF_STEPS),
        ([0.0, 1.0], eqg.Result.OUT_OF_STEPS),
        ([1.0, 1.0], eqg.Result.CONVERGED),
    ],
)
def test_a_player_with_no_gradient_is_never_reported_as_converged(smooth, result):
    game = eqg.Game(Mixture(jnp.array(smooth)), scalars)
    solver = eqg.Discrete(eqg.SimultaneousGradient(), optax.sgd(0.1))
    solution = eqg.solve(game, solver, key=KEY, steps=100, tol=1e-6)
    assert solution.exploitability <= 1e-6
    assert solution.result == result
    assert solution.gap.informative == all(smooth)


def test_a_player_whose_utility_ignores_their_strategy_does_not_blind_the_search():
    game = eqg.Game(lambda p: (-((p[0] - p[1]) ** 2), p[0]), scalars)
    assert eqg.measure_gap(game, (0.3, 0.3)).within(jnp.array(1e-9))


def test_networks_with_functions_inside_and_a_player_with_no_choice():
    inputs = jnp.linspace(-1, 1, 16)[:, None]

    def utilities(profile):
        return -((jax.vmap(profile[0])(inputs) - inputs**2) ** 2).mean(), 0.0

    game = eqg.Game(utilities, lambda key: (eqx.nn.MLP(1, 1, 32, 1, key=key), None))
    profile = game.init(KEY)
    gap = eqg.measure_gap(game, profile)
    np.testing.assert_allclose(gap.regrets, -game.utilities(profile), atol=2e-3)
    assert gap.informative
