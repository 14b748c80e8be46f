import io
import json

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import eqgames as eqg
from eqgames import plots
from eqgames.cli.report import as_json, as_text
from eqgames.core.names import named_arrays
from tests.references.bayesian_games import TUNED, UNIT, distance, uniform

KEY, QUICK = jr.key(0), eqg.InterimEstimator(draws=2**15)
VALUES = np.linspace(0.05, 0.95, 19)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    game, path = eqg.first_price(3), tmp_path_factory.mktemp("runs") / "run.npz"
    return game, eqg.solve(game, key=KEY, checkpoint=path), path


@pytest.mark.slow
def test_the_default_solver_finds_first_price_bids(solved):
    _, solution, _ = solved
    assert solution.result == eqg.Result.CONVERGED
    for strategy in solution.profile:
        np.testing.assert_allclose(strategy.act(VALUES, KEY), 2 * VALUES / 3, atol=3e-3)


@pytest.mark.slow
def test_the_checkpoint_opens_and_knows_its_game(solved):
    game, solution, path = solved
    for loaded in eqg.load_solution(path, game), eqg.solve(game, key=KEY, checkpoint=path):
        np.testing.assert_equal(*(jax.device_get(named_arrays(s)) for s in (loaded, solution)))
        np.testing.assert_allclose(loaded.profile[0].act([0.6], KEY), 0.4, atol=3e-3)
    with pytest.raises(eqg.SolutionFileError, match="game"):
        eqg.solve(eqg.first_price(3, reserve=0.1), key=KEY, checkpoint=path)


@pytest.mark.slow
def test_the_command_line_prints_bids_and_revenue(solved):
    game, solution, _ = solved
    text, data = as_text("mine", game, solution), json.loads(as_json("mine", game, solution))
    assert text.count("players 0, 1, 2") == 1
    assert "signal 1 " in text and "action 0.66" in text and "mixed" not in text
    assert data["revenue"]["mean"] == pytest.approx(1 / 2, abs=3e-3)
    assert data["distance"][0] < 3e-3
    signals, deciles = (np.array(data["strategies"][2][name]) for name in ("signals", "deciles"))
    np.testing.assert_allclose(deciles[:, 4], 2 * signals / 3, atol=0.01)


@pytest.mark.slow
def test_bids_are_drawn_over_the_exact_curve(solved):
    game, solution, _ = solved
    figure = Figure((3, 3), dpi=40)
    ax = plots.bids(solution.profile[0], exact=game.exact_bids, ax=figure.add_subplot())
    figure.savefig(io.BytesIO())
    exact, found = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(found, exact, atol=0.01)
    with pytest.raises(ValueError, match="strategies of one trial"):
        plots.bids(solution, ax=ax)


@pytest.mark.slow
def test_a_bidder_who_knows_nothing_mixes(optimised):
    """The informed one bids half the value, and the other is uniform on [0, 1/2]."""
    game, _ = TUNED["One informed bidder"]()
    solution = eqg.solve(game, eqg.DualAveraging(), key=KEY, steps=1, metrics=[], estimator=QUICK)
    assert distance(game, solution.profile, {0: (lambda v: v / 2, lambda v: v > 0.1)}) < 0.02
    bids = solution.profile[1].act(jnp.zeros(10_000), KEY)
    np.testing.assert_allclose(
        np.quantile(bids, [0.25, 0.5, 0.75]), [1 / 8, 1 / 4, 3 / 8], atol=0.03
    )


def smooth(strategy):
    """Each wants to be midway between their signal and the other's action: 1/4 + signal / 2."""

    def payoff(actions, signals):
        actions = jnp.stack(actions)
        return -((actions - (jnp.stack(signals) + actions[::-1]) / 2) ** 2)

    options = {"symmetric": True, "strategy": strategy, "batch_size": 128}
    return eqg.BayesianGame(payoff, uniform(2), [UNIT] * 2, **options)


class Line(eqg.AbstractPolicy):
    ends: jax.Array

    def at(self, signals, levels):
        return self.ends[0] + signals * (self.ends[1] - self.ends[0])


def line(space, key):
    return Line(jr.uniform(key, (2,)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "method"), [("table", "SG"), ("network", "BRE"), (line, "BRF"), (line, "SGA")]
)
def test_dynamics_reach_the_equilibrium(strategy, method):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, 1500))
    solver = eqg.Discrete(eqg.get_dynamics(method), optimizer)
    solution = eqg.solve(smooth(strategy), solver, key=KEY, steps=1500, metrics=[], estimator=QUICK)
    np.testing.assert_allclose(solution.profile[1].act(VALUES, KEY), 0.25 + VALUES / 2, atol=0.03)


@pytest.mark.slow
def test_a_flow_follows_its_closed_form():
    game, start = smooth(line), [Line(jnp.zeros(2))] * 2
    solver = eqg.Continuous(eqg.SimultaneousGradient(), dt=0.05)
    solution = eqg.solve(game, solver, key=KEY, steps=40, init=start, metrics=[], estimator=QUICK)
    # The mean action m follows dm/dt = (1/2 - m) / 2.
    assert solution.profile[0].ends.mean() == pytest.approx((1 - np.exp(-1)) / 2, abs=0.01)


@pytest.mark.slow
def test_networks_learn_to_bid_across_the_jump_and_resume(tmp_path):
    game = eqg.first_price(strategy="network")
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, 1000))
    solver = eqg.Discrete(eqg.SimultaneousGradient(), optimizer)
    options = {"key": KEY, "steps": 500, "trials": 2, "metrics": [], "estimator": QUICK}
    eqg.save_solution(eqg.solve(game, solver, **options), tmp_path / "half.npz")
    solution = eqg.solve(
        game, solver, init=eqg.load_solution(tmp_path / "half.npz", game), **options
    )
    assert solution.steps.tolist() == [1000, 1000]
    values = VALUES[4:]  # Lower ones seldom win, and so learn slowly.
    np.testing.assert_allclose(solution.profile[0].act(values, KEY), [values / 2] * 2, atol=0.05)
