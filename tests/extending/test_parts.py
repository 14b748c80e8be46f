"""A user's own parts work wherever the package's do."""

import itertools
import traceback
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.extending.parts import Congestion, Disc, GridEstimator, TakingTurns, two_gaussians

KEY = jr.key(0)
ROADS = Congestion(jnp.array([1.0, 2.5]), tuple("abcd"))


def gradient_steps(rate):
    return eqg.Discrete(eqg.SimultaneousGradient(), optax.adam(rate))


def everywhere(game, solver, tmp_path, steps, **options):
    """Two trials through a checkpoint, which `compare` and a later load must agree with."""
    path, shared = tmp_path / "run.npz", {"key": KEY, "trials": 2, "steps": steps, **options}
    solution = eqg.solve(game, solver, checkpoint=path, **shared)
    loaded = eqg.load_solution(path, game)
    assert type(loaded.profile[0]) is type(solution.profile[0])
    np.testing.assert_equal(*jax.device_get((loaded.stats, solution.stats)))
    again = eqg.solve(game, solver, checkpoint=path, **shared)
    np.testing.assert_array_equal(again.gap.regrets, solution.gap.regrets)
    methods = {"mine": solver or eqg.default_solver(game)}
    race = eqg.compare(game, methods, metric="exploitability", record_every=steps, **shared)
    assert not race["mine"].diverged.any()
    np.testing.assert_allclose(race["mine"].values[:, -1], solution.exploitability, atol=1e-9)
    return solution


@pytest.mark.slow
def test_a_disc(tmp_path):
    def payoff(actions):
        x, y = actions
        return x @ jnp.array([3.0, 4.0]), -((y - x / 2) ** 2).sum()

    game = eqg.ContinuousGame(payoff, [Disc(2.0)] * 2, strategy="point")
    solution = everywhere(game, None, tmp_path, 1000)
    assert (solution.result == eqg.Result.CONVERGED).all()
    np.testing.assert_allclose(solution.profile[0].action, [[1.2, 1.6]] * 2, atol=1e-3)
    np.testing.assert_allclose(solution.profile[1].action, [[0.6, 0.8]] * 2, atol=1e-3)
    draws = eqg.DensityFamily()(Disc(2.0), KEY).sample(KEY, 100)
    assert (np.linalg.norm(draws, axis=1) <= 2).all()


@pytest.mark.slow
def test_a_gaussian_mixture(tmp_path):
    def payoff(actions):
        x, y = actions
        return -((x - 0.3) ** 2), -((y - 2 * x) ** 2)

    game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1)] * 2, strategy=two_gaussians)
    estimator = eqg.SearchEstimator(candidates=64, steps=12, samples=4096)
    solution = everywhere(game, gradient_steps(0.02), tmp_path, 600, estimator=estimator)
    x, y = (strategy.sample(KEY, 4000) for strategy in solution.profile)
    assert x.shape == (2, 4000)
    np.testing.assert_allclose([x.mean(), y.mean()], [0.3, 0.6], atol=0.03)
    truth = ((x - 0.3) ** 2).mean(1) + ((y - 2 * x.mean(1, keepdims=True)) ** 2).mean(1)
    np.testing.assert_allclose(solution.exploitability, truth, atol=1e-3)


@pytest.mark.slow
def test_an_estimator(tmp_path):
    game, solver = eqg.cournot([0.1, 0.1]), gradient_steps(1e-4)
    solution = everywhere(game, solver, tmp_path, 3, estimator=GridEstimator())
    q = np.stack([point.action for point in solution.profile], axis=1)
    margin = 0.9 - q[:, ::-1]
    truth = np.maximum(margin, 0) ** 2 / 4 - (margin - q) * q
    np.testing.assert_allclose(solution.gap.regrets, truth, atol=1e-6)
    ends_only = eqg.measure_gap(game, game.profile([0.1, 0.1]), estimator=GridEstimator(2))
    assert ends_only.regrets.tolist() == [0, 0]
    with pytest.raises(eqg.SolutionFileError, match="another estimator"):
        options = {"key": KEY, "trials": 2, "steps": 3, "checkpoint": tmp_path / "run.npz"}
        eqg.solve(game, solver, estimator=GridEstimator(5), **options)


@pytest.mark.slow
def test_a_kind_of_game_and_its_solver(tmp_path):
    solution = everywhere(ROADS, None, tmp_path, 50)
    assert solution.solver == "TakingTurns" and solution.gap.exact
    assert (solution.result == eqg.Result.CONVERGED).all() and (solution.steps < 20).all()
    assert (solution.stats["switches"] >= 4).all()
    np.testing.assert_allclose(sum(s.probs for s in solution.profile), [[3, 1]] * 2)


@pytest.mark.slow
def test_the_kind_agrees_with_its_table_and_takes_the_built_in_solvers():
    table = np.zeros((4, 2, 2, 2, 2))
    for roads in itertools.product(range(2), repeat=4):
        table[:, *roads] = [-ROADS.delays[road] * roads.count(road) for road in roads]
    dense, profile = eqg.NormalFormGame(table), ROADS.init(KEY)
    np.testing.assert_allclose(eqg.regrets(ROADS, profile), eqg.regrets(dense, profile))
    found = eqg.solve(ROADS, eqg.LogitPath(), key=KEY, tol=1e-8)
    assert eqg.exploitability(dense, found.profile) <= 1e-8 and "restarts" in found.stats


@pytest.mark.slow
def test_a_wrapped_game_keeps_the_defaults_of_its_kind():
    assert isinstance(eqg.default_solver(eqg.Smoothed(ROADS)), TakingTurns)
    for game in eqg.cournot(), eqg.shapley():
        plain, wrapped = (eqg.solve(g, key=KEY) for g in (game, eqg.Smoothed(game)))
        assert wrapped.solver == plain.solver and wrapped.result == eqg.Result.CONVERGED
        np.testing.assert_allclose(wrapped.gap.regrets, plain.gap.regrets, atol=1e-12)


@pytest.mark.slow
def test_a_kind_brings_its_estimator_to_subclasses_and_wrappers():
    class Duel(eqg.AbstractActionGame):
        spaces = (eqg.Box(0, 1),) * 2

        def action_payoffs(self, actions, key):
            return tuple(-((a - 0.4) ** 2) for a in actions)

    class Rematch(Duel):
        pass

    profile = Duel().init(KEY)
    losses = np.array([((s.positions - 0.4) ** 2).mean() for s in profile])
    np.testing.assert_allclose(eqg.regrets(Duel(), profile), losses)
    eqg.register_kind(Duel, estimator=lambda game: GridEstimator(3))
    np.testing.assert_allclose(eqg.regrets(eqg.Smoothed(Rematch()), profile), losses - 0.01)


@pytest.mark.slow
def test_wrappers_pass_on_the_stop_and_the_stats():
    solver = eqg.BestSoFar(eqg.Chain(TakingTurns(), eqg.Averaged(TakingTurns()), after=30))
    solution = eqg.solve(ROADS, solver, key=KEY, steps=100)
    assert solution.result == eqg.Result.STOPPED and solution.steps == 34
    assert solution.stats["first.switches"] >= 4 and solution.stats["second.switches"] == 0
    assert "asked to stop" in repr(solution)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"trials": 8}, {"progress": "auto"}])
def test_the_way_from_solve_to_a_step_is_short(options):
    depths, package = [], Path(eqg.__file__).parent

    class Looking(TakingTurns):
        def step(self, *arguments):
            stack = traceback.extract_stack()
            depths.append(sum(package in Path(frame.filename).parents for frame in stack))
            return super().step(*arguments)

    eqg.solve(ROADS, Looking(), key=KEY, steps=1, **options)
    assert len(depths) == 1 and depths[0] <= 8


def test_bad_parts_are_named():
    class Total(eqg.AbstractEstimator):
        def measure(self, game, profile, key):
            return eqg.Gap(0.0)

    with pytest.raises(ValueError, match=r"`Total.measure` must return a `Gap`"):
        eqg.measure_gap(ROADS, ROADS.uniform(), estimator=Total())
    with pytest.raises(ValueError, match="SearchEstimator needs a game over spaces"):
        eqg.measure_gap(ROADS, ROADS.uniform(), estimator=eqg.SearchEstimator())
    with pytest.raises(ValueError, match="needs exact regrets"):
        eqg.solve(eqg.cournot(), key=KEY, estimator=eqg.ExactEstimator())
    with pytest.raises(ValueError, match="not arrays"):
        eqg.ContinuousGame(sum, [Disc(jnp.ones(()))])
    with pytest.raises(TypeError, match="subclass of AbstractGame"):
        eqg.register_kind(Disc, tol=1.0)
    with pytest.raises(TypeError, match="not its class"):
        eqg.register_kind(Congestion, solver=TakingTurns)
