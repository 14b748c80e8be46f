"""A game means what its functions compute at each call."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.references.counting import compiling_nothing

KEY = jr.key(0)
UNIT = [eqg.Box(0, 1)] * 2
STEPS = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.3))
SETTINGS = {"cost": 0.1}


def outputs(solution):
    assert solution.result == eqg.Result.CONVERGED
    return np.array([getattr(x, "action", x) for x in solution.profile])


@pytest.mark.slow
def test_a_changed_number_array_or_dict_is_seen_and_compiles_nothing():
    slopes, market = np.ones(2), {"size": 1.0}

    def solved():
        def payoff(q):
            return q * (market["size"] - q.sum() - cost) / slopes

        return outputs(
            eqg.solve(eqg.ContinuousGame(payoff, UNIT, strategy="point", stacked=True), key=KEY)
        )

    cost = 0.1
    np.testing.assert_allclose(solved(), 0.3)
    for cost, market["size"] in (0.7, 1.0), (0, 1.5), (1, 1.3):
        slopes[0] += 1
        with compiling_nothing():
            np.testing.assert_allclose(solved(), (market["size"] - cost) / 3)


@pytest.mark.slow
def test_one_game_follows_its_data_and_a_solution_keeps_its_own():
    peaks = np.array([1.0, 2.0])
    game = eqg.Game(
        lambda p: peaks - (jnp.stack(p) - peaks) ** 2, lambda key: tuple(jr.normal(key, (2,)))
    )
    first = eqg.solve(game, STEPS, key=KEY, steps=100, tol=1e-9)
    peaks *= 3
    np.testing.assert_allclose(
        outputs(eqg.solve(game, STEPS, key=KEY, steps=100, tol=1e-9)), [3, 6]
    )
    np.testing.assert_allclose(eqg.regrets(game, first.profile), [4, 16])
    assert "payoff 2," in repr(first)


class Subclass(eqg.AbstractActionGame):
    spaces = (eqg.Box(0, 1),)

    def action_payoffs(self, actions, key):
        return (actions[0] * (1 - SETTINGS["cost"] - actions[0]),)


class Module(eqx.Module):
    def __call__(self, actions):
        return Subclass().action_payoffs(actions, None)


def in_a_loop(actions):
    return (jax.lax.fori_loop(0, 1, lambda _, x: x * (1 - SETTINGS["cost"] - x), actions[0]),)


@pytest.mark.slow
@pytest.mark.parametrize("payoff", [None, Module(), in_a_loop], ids=["subclass", "module", "loop"])
def test_a_global_is_seen_wherever_it_is_read(payoff, monkeypatch):
    game = eqg.ContinuousGame(payoff, UNIT[:1], strategy="point") if payoff else Subclass()
    profile = game.profile([0]) if payoff else jax.tree.map(jnp.zeros_like, game.init(KEY))
    for cost in 0.2, 0.6:
        monkeypatch.setitem(SETTINGS, "cost", cost)
        assert eqg.exploitability(game, profile) == pytest.approx((1 - cost) ** 2 / 4)


def test_a_constraint_is_read_afresh():
    def constraints(q):
        return q[0] + q[1] - cap

    for cap in 0.4, 0.9:
        game = eqg.ContinuousGame(lambda q: q, UNIT, constraints=constraints)
        assert eqg.measure_gap(game, game.profile([0.3, 0.3])).feasible == (cap > 0.6)


@pytest.mark.slow
def test_a_metric_is_read_afresh_and_sees_the_payoff_s_attributes():
    class Payoff(eqx.Module):
        cost: float

        def __call__(self, actions):
            return (-((actions[0] - 0.5) ** 2),)

    def metric(game, profile, key):
        return factor * game.payoff.cost

    for factor, cost in (2.0, 1.0), (3.0, 1.0), (3.0, 5.0):
        game = eqg.ContinuousGame(Payoff(cost), UNIT[:1], strategy="point")
        solution = eqg.solve(game, STEPS, key=KEY, steps=1, metrics=[metric])
        assert solution.history["metric"][-1] == factor * cost


@pytest.mark.slow
def test_arguments_of_another_precision_are_never_stale():
    def family(space, key):
        return eqg.Point(jnp.zeros((), jnp.float32), space)

    def payoff(actions):
        return (slope * actions[0],)

    for slope in 1.0, 2.0, 3.0:
        game = eqg.ContinuousGame(payoff, UNIT[:1], strategy=family)
        assert eqg.exploitability(game, game.init(KEY)) == slope


def test_a_checkpoint_refuses_a_changed_number(tmp_path):
    game = eqg.Game(lambda p: -((jnp.stack(p) - peak) ** 2), lambda key: (jr.normal(key),))
    peak = 1.0
    eqg.solve(game, STEPS, key=KEY, steps=2, checkpoint=tmp_path / "run.npz")
    peak = 2.0
    with pytest.raises(eqg.SolutionFileError, match="another game"):
        eqg.solve(game, STEPS, key=KEY, steps=4, checkpoint=tmp_path / "run.npz")


def test_a_prior_a_payoff_and_a_statistic_are_read_afresh():
    def prior(key):
        return tuple(top * jr.uniform(key, (2,)))

    def statistic(actions, values):
        return top * values[0]

    def payoff(actions, values):
        return top * values[0] + 0 * actions[0], 0 * actions[1]

    for top in 1.0, 3.0:
        game = eqg.BayesianGame(payoff, prior, UNIT)
        mean, _ = game.expectation(statistic, game.init(KEY), KEY, draws=8192)
        assert mean == pytest.approx(top**2 / 2, rel=0.03)
        assert game.utilities(game.init(KEY), KEY)[0] == pytest.approx(top**2 / 2, rel=0.1)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda key: (jr.uniform(key), np.random.default_rng().random()), "not with NumPy"),
        (lambda key: (0.5, 0.5), "ignores its key"),
    ],
)
def test_a_prior_that_does_not_draw_from_its_key_is_named(prior, message):
    with pytest.warns(UserWarning, match=message):
        eqg.BayesianGame(lambda a, v: (a[0] * v[0], a[1] * v[1]), prior, UNIT)
