"""`estimator=False`: the same steps, and no gap anywhere."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import eqgames as eqg
from eqgames import plots
from tests.running import small

KEY, SG = jr.key(0), eqg.Discrete(eqg.SimultaneousGradient(), optax.sgd(0.1))


class Unmeasurable(small.Noisy):
    pass


def forbidden(*arguments):
    raise AssertionError("The gap was traced.")


eqg.register_kind(eqg.Kind(Unmeasurable, estimator=forbidden, stakes=forbidden))


def run(**options):
    return small.solve(Unmeasurable(), SG, estimator=False, **options)


@pytest.fixture(scope="module")
def solution():
    return run()


def test_it_takes_the_same_steps_and_claims_nothing(solution):
    measured = small.solve(solver=SG, metrics=["utilities"])
    for part in ("profile", "state", "history"):
        small.assert_same(getattr(solution, part), getattr(measured, part), 1e-14)
    assert solution.gap.regrets.shape == (5, 2) and np.isnan(solution.gap.regrets).all()
    assert np.isnan(solution.exploitability).all() and not solution.gap.within(np.inf).any()
    assert (solution.result == eqg.Result.OUT_OF_STEPS).all() and solution.equilibria() == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 0.1}, "`tol`"),
        ({"solver": None}, "default plan"),
        ({"metrics": ["profile", "regrets"]}, "'regrets'"),
        ({"derivatives": "implicit"}, "implicit"),
    ],
)
def test_whatever_needs_the_gap_is_refused(options, cause):
    with pytest.raises(ValueError, match=f"{cause}.*`estimator=False`"):
        eqg.solve(eqg.shapley(), key=KEY, estimator=False, **{"solver": SG} | options)


def test_true_is_no_estimator():
    with pytest.raises(TypeError, match="`estimator` must be"):
        eqg.solve(eqg.shapley(), SG, key=KEY, estimator=True)


def test_no_trial_is_the_best(solution):
    for best in (eqg.Solution.best, jax.jit(eqg.Solution.best)):
        with pytest.raises(ValueError, match="no gap was measured"):
            best(solution)
    assert solution.trial(2).best().state.number == 2


def test_it_prints_and_draws_no_gap(solution):
    game = eqg.ContinuousGame(
        lambda x: (-((x[0] - 1) ** 2), -((x[1] - 1) ** 2)),
        [eqg.Box(0, 1)] * 2,
        constraints=lambda x: x[0] + x[1] - 1,
    )
    shared = eqg.solve(game, SG, key=KEY, steps=3, estimator=False)
    for text in map(repr, (solution, solution.gap, solution.trial(1), shared)):
        assert "not measured" in text
        assert not any(x in text for x in ("nan", "regret", "best", "feasible", "gradient", "tol"))
    assert "no gap was measured" in plots.solution(solution, figure=Figure()).get_suptitle()


@pytest.mark.slow
def test_it_is_stored_and_resumed(solution, tmp_path):
    path = tmp_path / "run.npz"
    run(steps=14, checkpoint=path)
    loaded = eqg.load_solution(path, Unmeasurable())
    assert "not measured" in repr(loaded) and np.isnan(loaded.exploitability).all()
    small.assert_same(run(init=loaded, steps=16).profile, solution.profile, 1e-14)
    small.assert_same(run(checkpoint=path), solution, 1e-14)
    with pytest.raises(eqg.SolutionFileError, match="another estimator"):
        small.solve(solver=SG, checkpoint=path, metrics=["utilities"])
    further = small.solve(solver=SG, init=loaded, tol=10.0)
    assert (further.result == eqg.Result.CONVERGED).all()


def test_steps_are_swept_and_differentiated_in_float32(float32):
    game = eqg.Game(lambda x: (-(x[0] ** 2) / 2,), lambda key: (1.0,))

    def end(rate):
        solver = eqg.Discrete(eqg.SimultaneousGradient(), optax.sgd(rate))
        return eqg.solve(game, solver, key=KEY, steps=5, estimator=False).profile[0]

    rates = np.array([0.1, 0.3], np.float32)
    values, slopes = jax.vmap(jax.value_and_grad(end))(rates)
    np.testing.assert_allclose(values, (1 - rates) ** 5, rtol=1e-5)
    np.testing.assert_allclose(slopes, -5 * (1 - rates) ** 4, rtol=1e-5)


def test_a_comparison_with_no_metric_still_runs_and_shows_divergence():
    methods = {"calm": SG, "wild": eqg.Discrete(eqg.SimultaneousGradient(), optax.sgd(1e30))}
    options = {"key": jr.key(3), "steps": 30, "trials": 5, "estimator": False}
    comparison = eqg.compare(Unmeasurable(), methods, **options)
    small.assert_same(comparison["calm"].profile, run().profile, 1e-14)
    assert np.isnan(comparison["calm"].values).all() and not comparison["calm"].diverged.any()
    assert comparison["wild"].diverged.all()
    assert not any(x in repr(comparison) for x in ("exploitability", "gradient", "estimate"))
    with pytest.raises(ValueError, match="measured nothing"):
        plots.convergence(comparison)
    with pytest.raises(ValueError, match=r"'exploitability'.*`estimator=False`"):
        eqg.compare(Unmeasurable(), methods, metric="exploitability", **options)


def test_a_comparison_falls_back_on_the_distance():
    comparison = eqg.compare(eqg.saddle(), ["SG"], key=KEY, steps=2, estimator=False)
    assert comparison.metric == "distance" and jnp.isfinite(comparison["SG"].values).all()
