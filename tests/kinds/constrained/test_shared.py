"""Shared constraints: known answers, regrets by SciPy, and what is refused."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.references import shared_games

KEY = jr.key(0)
LINE = eqg.Box(-np.inf, np.inf)


def targets(actions):
    x, y = actions
    return -((x - 1) ** 2), -((y - 0.5) ** 2)


def total(actions):
    return actions[0] + actions[1] - 1


TARGETS = eqg.ContinuousGame(targets, [LINE] * 2, constraints=total)


def actions(solution):
    return np.hstack([strategy.action for strategy in solution.profile])


def assert_solves(game, expected, prices, atol=1e-9, **options):
    solution = eqg.solve(game, key=KEY, **options)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(actions(solution), expected, atol=atol, rtol=0)
    np.testing.assert_allclose(solution.multipliers, prices, atol=atol / 10, rtol=0)
    return solution


@pytest.mark.slow
def test_two_targets_from_a_feasible_start_and_an_infeasible_one():
    for start in ([0.0, 0.0], [40.0, 7.0]):
        assert_solves(TARGETS, [0.75, 0.25], [0.5], init=TARGETS.profile(start))


@pytest.mark.slow
def test_rosen():
    def payoff(actions):
        x, y = actions
        return x * y - x**2 / 2, -(y**2) - x * y

    game = eqg.ContinuousGame(payoff, [eqg.Box(0, np.inf)] * 2, constraints=lambda a: -total(a))
    assert_solves(game, [1, 0], [1])


@pytest.mark.slow
def test_river_basin_in_float32(float32):
    assert_solves(eqg.river_basin(), [21.1448, 16.0279, 2.7260], [0.57436, 0], atol=1e-4)


@pytest.mark.slow
def test_weights_select_an_equilibrium_of_an_equality():
    """2 (1 - x) = p = 3 * 2 (1/2 - y) on x + y = 2."""
    game = eqg.ContinuousGame(
        targets, [LINE] * 2, equalities=lambda a: total(a) - 1, weights=[1, 3]
    )
    assert_solves(game, [1.375, 0.625], [-0.75])


@pytest.mark.slow
def test_a_constraint_that_is_not_convex():
    def payoff(actions):
        return -(actions[0] ** 2).sum(), -((actions[1] - 0.1) ** 2).sum()

    def apart(actions):
        return 1 - ((actions[0] - actions[1]) ** 2).sum()

    game = eqg.ContinuousGame(payoff, [eqg.Box([-3, -3], 3)] * 2, constraints=apart)
    step = 0.5**1.5
    assert_solves(game, np.repeat([0.05 - step, 0.05 + step], 2), [(step - 0.05) / (2 * step)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 18, 28, 33, 39, 61, 101])
def test_seeded_games_against_scipy(seed):
    """In most of them the others leave some player no room at all."""
    data, unit = shared_games.draw(seed, [2, 1, 2], 6, 1)
    solution = eqg.solve(shared_games.build(data, [2, 1, 2]), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    assert shared_games.regrets(data, actions(solution), unit).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_regrets_away_from_equilibrium_against_scipy(seed):
    """An equilibrium of other payoffs is feasible, and on the same constraints."""
    data, unit = shared_games.draw(seed, [2, 1, 2], 6, 1)
    other = eqg.solve(shared_games.build(data._replace(linear=-data.linear), [2, 1, 2]), key=KEY)
    found = eqg.regrets(shared_games.build(data, [2, 1, 2]), other.profile, key=KEY)
    expected = shared_games.regrets(data, actions(other), unit)
    np.testing.assert_allclose(found / unit, expected, atol=1e-7)


def test_regret_counts_only_feasible_deviations():
    gap = eqg.measure_gap(TARGETS, TARGETS.profile([0.5, 0.25]), key=KEY)
    np.testing.assert_allclose(gap.regrets, [0.5**2 - 0.25**2, 0.25**2], atol=1e-12)
    assert not gap.exact


def test_an_infeasible_profile_never_converges():
    """Each player is at their own target, so nobody has any regret."""
    solver = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.0))
    options = dict(key=KEY, steps=2, tol=1.0, metrics=["violation"])
    solution = eqg.solve(TARGETS, solver, init=TARGETS.profile([1.0, 0.5]), **options)
    assert solution.result == eqg.Result.OUT_OF_STEPS
    assert solution.exploitability == 0
    assert not solution.gap.feasible
    assert solution.gap.violation == solution.history["violation"][-1] == 0.5
    assert "0.5" in str(solution)


@pytest.mark.slow
def test_a_game_with_no_feasible_point_says_so():
    game = eqg.ContinuousGame(targets, [LINE] * 2, constraints=lambda a: (total(a), 1 - total(a)))
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.INFEASIBLE
    assert np.isnan(solution.multipliers).all()
    np.testing.assert_allclose(solution.gap.violation, 0.5)


@pytest.mark.slow
def test_a_sweep_under_jit_and_vmap():
    def solved(cap):
        game = eqg.ContinuousGame(
            targets, [eqg.Box(0, 2)] * 2, constraints=lambda x: x.sum() - cap, stacked=True
        )
        solution = eqg.solve(game, key=KEY)
        return solution.result, solution.multipliers[0]

    results, prices = jax.jit(jax.vmap(solved))(jnp.array([1.0, 0.2, 3, -1]))
    assert results.tolist() == [eqg.Result.CONVERGED] * 3 + [eqg.Result.INFEASIBLE]
    np.testing.assert_allclose(prices, [0.5, 1.6, 0, np.nan], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(constraints=total, strategy="particles"), "strategies are points"),
        (dict(constraints=lambda a: total(a) <= 0), "return `a - b`"),
        (dict(equalities=lambda a: None), "`equalities` must return a real number"),
        (dict(constraints=lambda a: a[2]), "`constraints` failed on one joint action"),
        (dict(constraints=lambda a: (total(a), jnp.nan * a[0])), "Entry 1 of `constraints` is NaN"),
        (dict(constraints=lambda a: ()), "returned no number"),
        (dict(constraints=total, weights=[1, 0]), "2 positive numbers"),
        (dict(weights=[1, 2]), "this game has none"),
    ],
)
def test_bad_constraints_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        eqg.ContinuousGame(targets, [LINE] * 2, **options)


def test_what_would_ignore_the_constraints_refuses():
    profile = TARGETS.profile([0.0, 0.0])
    with pytest.raises(ValueError, match="PricedGame"):
        eqg.local_stability(TARGETS, eqg.get_dynamics("SG"), profile, key=KEY)
    with pytest.raises(ValueError, match="needs a game with `constraints`"):
        eqg.solve(eqg.get_game("saddle"), eqg.InteriorPoint(), key=KEY)


@pytest.mark.slow
def test_a_stored_run_keeps_its_prices_and_goes_on(tmp_path):
    solver = eqg.Discrete(eqg.get_dynamics("EG"), optax.sgd(0.05))
    first = eqg.solve(TARGETS, solver, key=KEY, steps=20)
    eqg.save_solution(first, tmp_path / "run.npz")
    loaded = eqg.load_solution(tmp_path / "run.npz", TARGETS)
    assert loaded.multipliers == first.multipliers
    assert loaded.gap.violation == first.gap.violation
    resumed, unbroken = (
        eqg.solve(TARGETS, solver, key=KEY, steps=20, init=start) for start in (loaded, first)
    )
    assert resumed.multipliers == unbroken.multipliers != first.multipliers
