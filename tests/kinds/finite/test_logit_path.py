import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.kinds.finite.games import AWKWARD, ragged_tree, relative_regrets

KEY = jr.key(0)


def solved(payoffs, **options):
    """The default solution of a table game, checked independently."""
    solution = eqg.solve(eqg.NormalFormGame(payoffs), key=KEY, **options)
    assert solution.result == eqg.Result.CONVERGED
    assert relative_regrets(payoffs, [s.probs for s in solution.profile]).sum() < 1.1e-9
    return solution


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("scales", [(1, 1), (1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6)])
@pytest.mark.parametrize("shift", [0, 1e6])
def test_awkward_games_at_any_scale_and_offset(name, scales, shift):
    solution = solved(np.reshape(scales, (2, 1, 1)) * (AWKWARD[name] + shift))
    assert solution.solver == "LogitPath"


@pytest.mark.slow
def test_random_games_with_ties_in_one_batch():
    tables = np.random.default_rng(0).integers(3, size=(40, 3, 2, 3, 4)).astype(float)
    solutions = jax.vmap(lambda table: eqg.solve(eqg.NormalFormGame(table), key=KEY))(tables)
    assert (solutions.result == eqg.Result.CONVERGED).all()
    probs = [np.asarray(strategy.probs) for strategy in solutions.profile]
    for table, *profile in zip(tables, *probs, strict=True):
        assert relative_regrets(table, profile).sum() < 1.1e-9


def test_points_on_the_path_are_logit_equilibria():
    payoffs = np.random.default_rng(1).random((2, 4, 4))
    unit = np.array([(table - table.min()) / np.ptp(table) for table in payoffs])
    game, solver = eqg.NormalFormGame(payoffs), eqg.LogitPath()
    profile = game.uniform()
    state, step = solver.init(game, profile, KEY), eqx.filter_jit(solver.step)
    while state.continuation.anchor[-1] < 20:
        state = step(game, profile, state, jnp.int32(0), KEY).state
    *logits, rationality = np.asarray(state.continuation.anchor)
    x, y = np.exp(logits).reshape(2, 4)
    np.testing.assert_allclose(x, jax.nn.softmax(rationality * unit[0] @ y), atol=1e-2)
    np.testing.assert_allclose(y, jax.nn.softmax(rationality * x @ unit[1]), atol=1e-2)


def test_a_bifurcation_restarts_the_path():
    # Symmetry keeps both players alike along the first branch, which others cross.
    chicken = np.pad([[0.0, 3], [1, 2]], (0, 2), mode="edge")
    game = eqg.NormalFormGame([chicken, chicken.T])
    solution = solved(game.payoffs, init=game.uniform())
    assert solution.stats["restarts"] == 1


def test_the_start_selects_among_equilibria():
    game = eqg.NormalFormGame([np.eye(4)] * 2)
    for action in (1, 3):
        leaning = 0.1 + 0.6 * np.eye(4)[action]
        solution = solved(game.payoffs, init=game.profile([leaning, leaning]))
        assert solution.profile[0].probs[action] > 0.999


def test_an_equilibrium_given_as_the_start_is_kept():
    game = eqg.NormalFormGame([np.eye(4)] * 2)
    assert solved(game.payoffs, init=game.profile([[0.5, 0.5, 0, 0]] * 2)).steps == 0


def test_a_solution_warm_starts_a_game_with_other_payoffs():
    first, second = np.random.default_rng(2).random((2, 2, 4, 4))
    solution = solved(first)
    assert solved(second, init=solution).steps > solution.steps


def test_a_miss_is_reported_with_the_best_profile_so_far():
    game = eqg.NormalFormGame(AWKWARD["degenerate zero-sum"])
    solution = eqg.solve(game, key=KEY, steps=4)
    gaps = np.asarray(solution.history["exploitability"])
    assert solution.result == eqg.Result.OUT_OF_STEPS
    assert (np.diff(gaps) <= 0).all()
    assert 0 < solution.exploitability == gaps[-1] < gaps[0]


@pytest.mark.slow
def test_an_uneven_tree_in_several_trials():
    solution = eqg.solve(ragged_tree(0), key=KEY, trials=2)
    assert (solution.result == eqg.Result.CONVERGED).all()


@pytest.mark.slow
def test_float32_has_a_tolerance_that_it_reaches(float32):
    for payoffs in AWKWARD.values():
        solution = eqg.solve(eqg.NormalFormGame(payoffs + 1000), key=KEY)
        assert solution.result == eqg.Result.CONVERGED
        probs = [strategy.probs for strategy in solution.profile]
        assert probs[0].dtype == np.float32
        assert relative_regrets(np.float32(payoffs + 1000), probs).max() < 1.1e-5


@pytest.mark.slow
def test_an_equilibrium_can_be_differentiated_in_the_payoffs():
    def first_row(matrix):
        return eqg.solve(eqg.NormalFormGame.zero_sum(matrix), key=KEY).profile[0].probs[0]

    def closed_form(matrix):
        (a, b), (c, d) = matrix
        return (d - c) / (a - b - c + d)

    matrix = jnp.array([[2.0, -1], [-1, 1]])
    expected = jax.grad(closed_form)(matrix)
    np.testing.assert_allclose(jax.grad(first_row)(matrix), expected, atol=1e-6)


def test_a_path_that_is_lost_is_followed_again_from_another_prior():
    payoffs = np.random.default_rng(3).random((2, 4, 4))
    early = eqg.solve(eqg.NormalFormGame(payoffs), key=KEY, steps=4)
    lost = eqx.tree_at(
        lambda solution: solution.state.solver_state.continuation,
        early,
        replace_fn=_without_bearings,
    )
    state = solved(payoffs, init=lost).state.solver_state
    assert state.restarts >= 1
    assert not np.allclose(state.prior, state.first_prior)


def _without_bearings(tracker):
    return jax.tree.map(lambda x: x * jnp.nan if eqx.is_inexact_array(x) else x, tracker)
