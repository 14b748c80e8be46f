"""Fines and offsets in finite games change no verdict. The truth is in exact fractions."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.numerics.scales import ordinary_bounds
from tests.references.fined_tables import FINITE

KEY = jr.key(0)
CYCLE = np.array([[0.0, -1, 2], [1, 0, -3], [-2, 3, 0]])


def dilemma(fine):
    table = np.array([[3.0, 0, 0], [5, 1, 1], [-fine] * 3])
    return eqg.NormalFormGame([table, table.T])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "x64"),
    [
        ("Table, 3 × 3", False),
        ("Table, 3 × 3 × 3", True),
        ("Polymatrix", False),
        ("Tree", False),
        ("Tree", True),
    ],
)
def test_random_games_are_solved_and_judged_rightly(kind, x64):
    with jax.enable_x64(x64):
        for seed in range(3):
            game, regrets, size = FINITE[kind](np.random.default_rng(seed))
            solution = eqg.solve(game, key=KEY)
            assert solution.result == eqg.Result.CONVERGED
            assert regrets(solution.profile).max() <= size * (2e-9 if x64 else 2e-5)
            assert (regrets(solution.profile) <= solution.tol * 1.01).all()


@pytest.mark.slow
@pytest.mark.parametrize("fine", [1e4, 1e9, 1e18, 3e38, np.inf])
def test_regrets_and_the_tolerance_ignore_a_fine(float32, fine):
    game = dilemma(fine)
    np.testing.assert_allclose(eqg.regrets(game, game.profile([[1, 0, 0]] * 2)), 2)
    np.testing.assert_allclose(game.utilities(game.profile([[1, 0, 0]] * 2)), 3)
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(solution.tol, 5e-5, rtol=1e-5)
    assert solution.profile[0].probs[1] > 1 - 1e-4 and "tolerance" in repr(solution)


def test_any_weight_on_a_forbidden_move_has_infinite_regret():
    game = dilemma(np.inf)
    regrets = eqg.regrets(game, game.profile([[0, 1, 1e-200], [0, 1, 0]]))
    np.testing.assert_array_equal(regrets, [np.inf, 0])


def test_a_fine_that_is_at_stake_is_weighed(float32):
    """In matching pennies with one ruinous cell, the rival plays its column once in 1e9."""
    table = np.array([[-1e9, 1], [1, -1]])
    solution = eqg.solve(eqg.NormalFormGame([table, np.array([[1.0, -1], [-1, 1]])]), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    assert solution.profile[1].probs[0] == pytest.approx(2e-9, rel=1e-3)


def test_regret_matching_is_not_drowned_by_a_fine(float32):
    game = eqg.NormalFormGame.zero_sum(np.vstack([CYCLE, [-1e12] * 3]))
    solution = eqg.solve(game, eqg.RegretMatching(), key=KEY, tol=1e-4, steps=3000)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(solution.profile[0].probs, [1 / 2, 1 / 3, 1 / 6, 0], atol=1e-3)


def test_an_offset_beyond_float32_is_kept_or_named(float32):
    with warnings.catch_warnings(action="error"):
        game = eqg.NormalFormGame([CYCLE + 1e8, 1e8 - CYCLE])
    probs = eqg.solve(game, key=KEY).profile[0].probs
    np.testing.assert_allclose(probs, [1 / 2, 1 / 3, 1 / 6], atol=1e-4)
    np.testing.assert_allclose(game.utilities(game.uniform()), 1e8, rtol=1e-6)
    replaced = eqx.tree_at(lambda g: g.payoffs, game, jnp.zeros((2, 3, 3)))
    assert eqg.exploitability(replaced, game.profile([[1, 0, 0]] * 2)) == 0
    with pytest.warns(UserWarning, match="float64"):
        eqg.NormalFormGame.zero_sum(CYCLE + 1e14)


def test_fined_payoffs_that_lie_thickest_give_the_same_scale(float32):
    table = np.vstack([[[0.5, 0.5, 0.5], [0, 0, 1]], np.array([0, 0.25, 0.5]) - 7e14]) - 1e6
    solution = eqg.solve(eqg.NormalFormGame([table / 3, table.T / 3]), key=KEY)
    assert solution.result == eqg.Result.CONVERGED and solution.tol.max() < 1e-5


@pytest.mark.slow
def test_rounding_that_could_hide_a_gap_is_no_convergence(float32, tmp_path):
    game = eqg.NormalFormGame.zero_sum(CYCLE)
    solution = eqg.solve(game, key=KEY, tol=1e-9)
    assert solution.result == eqg.Result.IMPRECISE and "float64" in repr(solution)
    eqg.save_solution(solution, tmp_path / "cycle.npz")
    loaded = eqg.load_solution(tmp_path / "cycle.npz", game)
    assert loaded.result == eqg.Result.IMPRECISE and loaded.tol == solution.tol
    assert eqg.solve(game, key=KEY, init=loaded, tol=1e-4).result == eqg.Result.CONVERGED


def test_a_relative_tolerance_follows_the_stakes_of_each_trial():
    game = eqg.NormalFormGame.zero_sum(1e6 * CYCLE)
    solution = eqg.solve(game, key=KEY, tol=eqg.Tolerance(1e-3), trials=2)
    np.testing.assert_allclose(solution.tol, 1e-3 * solution.gap.stakes)
    assert (solution.result == eqg.Result.CONVERGED).all() and (solution.tol > 100).all()
    with pytest.raises(ValueError, match="one for each player"):
        eqg.solve(game, key=KEY, tol=eqg.Tolerance(1e-3, least=[0, 0, 0]))


def test_only_a_forbidden_outcome_may_be_infinite():
    with pytest.raises(ValueError, match="holds inf"):
        eqg.NormalFormGame([[[np.inf]], [[0]]])
    game = eqg.NormalFormGame.zero_sum([[1, 2], [-np.inf, -np.inf]])
    assert eqg.exploitability(game, game.profile([[1, 0], [0, 1]])) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "bounds"),
    [
        ([3, 0, 5, 1, -1e9], (0, 5)),
        ([3, 0, 5, 1, -1e9, 1e9, -np.inf], (0, 5)),
        ([0, 1, *(-1e6 * np.arange(1, 40))], (0, 1)),
        ([0.3, 0.1 + 0.2, *np.arange(-20, 0) / 10], (-2, 0.1 + 0.2)),
        ([*(1 + 2e-16 * np.arange(9)), *np.arange(-20, 1) / 10], (-2, 1)),
        ([*(1e15 + np.arange(20) % 5), *(-1e17 * np.arange(1, 12))], (1e15, 1e15 + 4)),
        ([7, 7, 7], (7, 7)),
        ([np.nan], (0, 0)),
    ],
)
def test_fines_are_told_by_their_isolation(values, bounds):
    for library in (np, jnp):
        found = ordinary_bounds(library.asarray([values], float))
        np.testing.assert_allclose(np.ravel(found), bounds, rtol=0, atol=1e-12)
