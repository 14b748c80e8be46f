"""Smooth games, to rounding."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.kinds.continuous.exact import glicksberg_gross
from tests.references.smooth_games import GAMES

KEY = jr.key(0)


class Quadratic(eqx.Module):
    """Player i's gradient is their half of `offset - matrix @ x`."""

    matrix: jax.Array
    offset: jax.Array

    def __call__(self, actions):
        x, half = jnp.concatenate(actions), len(actions[0])
        utilities = []
        for own, rows in zip(actions, (slice(half), slice(half, None)), strict=True):
            slope = self.offset[rows] - self.matrix[rows] @ x
            utilities.append(own @ (slope + self.matrix[rows, rows] @ own / 2))
        return utilities


def quadratic(seed, size, condition, bounded=True):
    """A monotone game, built from its equilibrium in [-1, 1], where a third of the bounds bind."""
    rng = np.random.default_rng(seed)

    def block():
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
        return turn * np.geomspace(1, condition, size) @ turn.T

    coupling = rng.normal(size=(size, size))
    matrix = np.block([[block(), coupling], [-coupling.T, block()]])
    x = np.clip(rng.uniform(-1.5, 1.5, 2 * size), -1, 1)
    pressure = bounded * (abs(x) == 1) * x * rng.uniform(0.1, 10, 2 * size)
    return Quadratic(jnp.array(matrix), jnp.array(matrix @ x + pressure)), x


def means(solution):
    return np.ravel([strategy.mean() for strategy in solution.profile])


@pytest.mark.slow
def test_cournot_with_a_firm_priced_out():
    game = eqg.cournot([1, 2, 8], intercept=10, slope=2)
    tried, polished = (eqg.solve(game, key=KEY, steps=steps) for steps in (None, 100))
    assert tried.solver == "BestReplies(Newton)" and polished.steps == 1
    for solution in (tried, polished):
        assert solution.result == eqg.Result.CONVERGED
        np.testing.assert_allclose(means(solution), [10 / 6, 7 / 6, 0], rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_contest_with_a_guard_against_dividing_by_zero():
    def payoff(efforts):
        total = sum(efforts)
        return [10 * jnp.where(total > 0, e / total, 0.5) - e for e in efforts]

    solution = eqg.solve(eqg.ContinuousGame(payoff, [eqg.Box(0, 10)] * 2), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose([s.positions for s in solution.profile], 2.5, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_stiff_quadratic_games_with_bounds():
    for seed in range(4):
        payoff, x = quadratic(seed, 20, 1e4)
        game = eqg.ContinuousGame(payoff, [eqg.Box(-np.ones(20), 1)] * 2, strategy="point")
        np.testing.assert_allclose(means(eqg.solve(game, key=KEY)), x, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "condition"), [(20, 1e4), (300, 30)])
def test_a_plain_game_with_and_without_a_matrix(size, condition):
    payoff, x = quadratic(0, size, condition, bounded=False)
    solution = eqg.solve(eqg.Game(payoff, lambda key: tuple(jr.normal(key, (2, size)))), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(np.concatenate(solution.profile), x, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_stationary_point_is_not_returned_as_an_equilibrium():
    def payoff(actions):
        x, y = actions
        return (x - 0.4) ** 2, -((y - x) ** 2)  # Stationary at 0.4, where the first does worst.

    game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1)] * 2, strategy="point")
    start = game.profile([0.41, 0.4])
    alone = eqg.solve(game, eqg.Newton(), key=KEY, init=start, tol=1e-6)
    assert alone.result == eqg.Result.STOPPED and alone.exploitability == pytest.approx(0.36)
    np.testing.assert_allclose(means(eqg.solve(game, key=KEY, init=start)), 1, atol=1e-12)


@pytest.mark.slow
def test_glicksberg_gross_is_polished():
    solution = eqg.solve(eqg.glicksberg_gross(strategy="particles"), key=KEY)
    (xs, ps), (ys, qs) = jax.device_get([s.support() for s in solution.profile])
    grid = np.linspace(0, 1, 20_001)[:, None]
    gap = (glicksberg_gross(grid, ys) @ qs).max() - (glicksberg_gross(xs, grid) @ ps).min()
    assert gap < 1e-6 and solution.result == eqg.Result.CONVERGED


@pytest.mark.slow
def test_the_derivative_of_a_polished_answer_is_that_of_the_equilibrium():
    def output(cost):
        game = eqg.cournot(jnp.stack([cost, 0.1]))
        return eqg.solve(game, key=KEY, steps=1).profile[0].action

    assert jax.grad(output)(0.2) == pytest.approx(-2 / 3, abs=1e-9)


@pytest.mark.slow
def test_polishing_does_not_overlook_a_player_with_tiny_payoffs(float32):
    solution = eqg.solve(GAMES["inspection"](), key=KEY, trials=4, metrics=[])
    assert (solution.result == eqg.Result.CONVERGED).all()
    assert solution.gap.regrets[:, 0].max() < 1e-3 * 1.5e-5
