"""The default plan proves its gap where it can, and goes on from a gain that the proof finds."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg

KEY = jr.key(0)


def needle(**options):
    def payoff(outputs):
        a, b = outputs
        return a * (0.9 - a - b) + jnp.exp(-(((a - 0.7312) / 1e-6) ** 2)), b * (0.9 - a - b)

    return eqg.ContinuousGame(payoff, [eqg.Box(0, 1)] * 2, **options)


@pytest.mark.slow
@pytest.mark.parametrize("game", [eqg.cournot(), eqg.tullock(3)], ids=["cournot", "tullock"])
def test_the_gap_is_proven_printed_and_stored(game, tmp_path):
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED and not solution.gap.exact
    assert (solution.gap.regrets <= solution.gap.upper_bounds).all()
    assert (solution.gap.upper_bounds <= solution.tol).all()
    assert "proven" in repr(solution) and "estimate" not in repr(solution)
    eqg.save_solution(solution, tmp_path / "answer.npz")
    loaded = eqg.load_solution(tmp_path / "answer.npz", game)
    np.testing.assert_array_equal(loaded.gap.upper_bounds, solution.gap.upper_bounds)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"trials": 2}, {"tol": 1e-5}])
def test_it_goes_on_to_the_top_of_a_needle(options, float32, tmp_path):
    for _ in range(2):  # The second call reads what the first wrote.
        solution = eqg.solve(needle(), key=KEY, checkpoint=tmp_path / "run.npz", **options)
        assert np.all(solution.result == eqg.Result.CONVERGED)
        np.testing.assert_allclose(solution.profile[0].positions, 0.7312, atol=2e-7, rtol=0)
        np.testing.assert_allclose(solution.profile[1].mean(), (0.9 - 0.7312) / 2, atol=1e-3)


@pytest.mark.slow
def test_with_a_budget_of_steps_a_refuted_answer_is_not_converged():
    solution = eqg.solve(needle(strategy="point"), key=KEY, steps=1)
    assert solution.result == eqg.Result.STOPPED
    assert solution.gap.regrets[0] == pytest.approx(1 - 0.4312**2, rel=1e-3)


@pytest.mark.slow
def test_under_a_transformation_the_gap_stays_an_estimate():
    solution = jax.jit(lambda key: eqg.solve(eqg.cournot(), key=key))(KEY)
    assert np.isinf(solution.gap.upper_bounds).all() and "estimate" in repr(solution)
