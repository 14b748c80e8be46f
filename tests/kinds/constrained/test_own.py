"""Constraints that bind one player: known answers, regrets by SciPy, and what is refused."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.references import collection, own_games

KEY = jr.key(0)
SPACES = [eqg.Box(0.5, 2), eqg.Box(0, 5)]


def trade(actions):
    return actions[0], 4 * actions[1]


def market(income=1.0):
    return eqg.ContinuousGame(trade, SPACES, own_constraints=[None, lambda a: a[0] * a[1] - income])


def actions(solution):
    return np.hstack([strategy.action for strategy in solution.profile])


def assert_solved(model, seed=0):
    solution = eqg.solve(model.game(), key=jr.key(seed))
    assert solution.result == eqg.Result.CONVERGED
    regret, violation = own_games.check(model, [strategy.action for strategy in solution.profile])
    assert regret <= 1e-7
    assert violation <= 1e-9
    return solution


@pytest.mark.slow
def test_a_budget_binds_the_buyer_alone(tmp_path):
    solution = eqg.solve(market(), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(actions(solution), [2, 0.5], atol=1e-9)
    assert solution.multipliers.size == solution.own_multipliers[0].size == 0
    np.testing.assert_allclose(solution.own_multipliers[1], [2], atol=1e-9)
    assert "Own constraints" in str(solution)
    assert "Shared" not in str(solution)
    eqg.save_solution(solution, tmp_path / "market.eqg")
    np.testing.assert_allclose(
        eqg.load_solution(tmp_path / "market.eqg").own_multipliers[1], [2], atol=1e-9
    )


def test_the_shared_answer_is_refuted_by_the_search_and_by_the_proof():
    game = market()
    profile = game.profile([0.5, 2.0])
    np.testing.assert_allclose(eqg.regrets(game, profile), [1.5, 0], atol=1e-9)
    certificate = eqg.certify(game, profile)
    lower, upper = certificate.regrets.sum(), certificate.upper_bounds.sum()
    assert 1.4 < lower <= 1.5 <= upper < 1.6


@pytest.mark.slow
def test_another_players_constraint_may_be_undefined_where_one_deviates():
    def root(a):
        return a[1][0] - jnp.sqrt(1 - a[0].sum())

    def payoff(a):
        return -((a[0] - 2) ** 2).sum(), a[1].sum()

    game = eqg.ContinuousGame(payoff, [eqg.Box([0, 0], 3)] * 2, own_constraints=[None, root])
    gap = eqg.measure_gap(game, game.profile([[0, 0], [0.5, 3]]))
    np.testing.assert_allclose(gap.regrets, [8, 0.5], atol=1e-8)


@pytest.mark.slow
def test_shared_and_own_together_with_weights_and_a_simplex():
    def payoff(a):
        return a[0] @ jnp.array([3.0, 2, 0]), -((a[1] - 2) ** 2)

    game = eqg.ContinuousGame(
        payoff,
        [eqg.Simplex(3), eqg.Box(0, 5)],
        constraints=lambda a: a[1] - 1,
        own_constraints=[lambda a: a[0][0] - a[1] / 4, None],
        own_equalities=[lambda a: a[0][2] - 0.5, None],
        weights=[5, 2],
    )
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(actions(solution), [0.25, 0.25, 0.5, 1], atol=1e-8)
    np.testing.assert_allclose(solution.multipliers, [4], atol=1e-7)
    np.testing.assert_allclose(solution.own_multipliers[0], [1, -2], atol=1e-7)


@pytest.mark.slow
def test_derivatives_of_the_actions_and_the_multipliers():
    def outcome(income):
        game = eqg.ContinuousGame(
            lambda a: (a[0], jnp.log(a[1])),
            [eqg.Box(0.5, 2), eqg.Box(0.01, 5)],
            own_constraints=[None, lambda a: a[0] * a[1] - income],
        )
        solution = eqg.solve(game, key=KEY)
        return jnp.append(solution.profile[1].action, solution.own_multipliers[1])

    # The buyer takes income / 2, and values income at 1 / income.
    np.testing.assert_allclose(jax.jacrev(outcome)(3.0), [0.5, -1 / 9], atol=1e-7)


def test_dynamics_charge_each_player_for_their_own_constraints():
    priced = eqg.PricedGame(market())
    profile = (*market().profile([1.0, 2.0]), priced.prices(jnp.array([3.0])))
    field = eqg.velocity(priced, eqg.get_dynamics("SG"), profile, key=KEY)
    np.testing.assert_allclose(np.hstack([part.action for part in field]), [1, 4 - 3, 2 - 1])
    solver = eqg.Priced(eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.05)), penalty=1.0)
    solution = eqg.solve(market(), solver, key=KEY, steps=2000, estimator=False)
    np.testing.assert_allclose(actions(solution), [2, 0.5], atol=1e-6)
    np.testing.assert_allclose(solution.own_multipliers[1], [2], atol=1e-6)


@pytest.mark.slow
def test_players_with_a_constraint_in_common_need_not_share_its_multiplier():
    x, y, z = actions(assert_solved(collection.a8()))
    assert 0.5 - 1e-6 <= x <= 2 / 3 + 1e-6
    np.testing.assert_allclose([y, z], [1 - x, 1.5 * x], atol=1e-6)


@pytest.mark.slow
def test_random_games_in_units_far_apart():
    for seed in range(8):
        assert_solved(own_games.draw(seed, [3, 1, 2]), seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("A.1", [0.3] + [0.06943] * 9),
        ("A.5", [0, 0.2028, 0, 0, 0.0726, 0.0253, 0]),
        ("A.10a", None),
        ("A.18", None),
    ],
)
def test_published_problems(name, published):
    solution = assert_solved(collection.PROBLEMS[name]())
    if published:
        np.testing.assert_allclose(actions(solution), published, atol=2e-4)


def test_the_published_answer_of_a3_passes_the_reference_and_another_point_does_not():
    point = np.array([-0.380466, -0.122670, -0.993228, 0.390348, 1.163854, 0.050395, 0.017577])
    assert max(own_games.check(collection.a3(), np.split(point, [3, 5]))) < 1e-7
    assert own_games.check(collection.a3(), np.split(1.1 * point + 0.1, [3, 5]))[0] > 1e-2


@pytest.mark.slow
def test_routing_with_players_and_columns_in_turns(monkeypatch):
    monkeypatch.setattr("eqgames.numerics.interior_point._MOST_AT_ONCE", 500)
    monkeypatch.setattr("eqgames.kinds.constrained.estimator._MOST_AT_ONCE", 2000)
    assert_solved(own_games.routing(0, 5, 2, 3))


@pytest.mark.slow
def test_own_constraints_that_cannot_all_hold():
    rules = [lambda a: 3 - a[0] * a[1], lambda a: a[1] - 1]
    game = eqg.ContinuousGame(trade, SPACES, own_constraints=rules)
    assert eqg.solve(game, key=KEY).result == eqg.Result.INFEASIBLE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"own_constraints": [None]}, "for each of 2 players"),
        ({"own_equalities": [None, lambda a: a[0] == 1]}, r"own_equalities\[1\]` must return"),
        ({"own_constraints": [lambda a: a[2], None]}, r"own_constraints\[0\]` failed"),
        ({"own_constraints": [None, lambda a: jnp.log(-a[0])]}, r"own_constraints\[1\]` is NaN"),
        ({"own_constraints": [None, sum], "weights": [1, 2]}, "shared constraints"),
        ({"own_constraints": [None, sum], "strategy": "particles"}, "strategies are points"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        eqg.ContinuousGame(trade, SPACES, **options)


def test_no_rule_at_all_is_no_constraint():
    game = eqg.ContinuousGame(trade, SPACES, own_constraints=[None, None])
    assert game.unwrapped() is game


@pytest.mark.slow
def test_the_example_of_the_gne_package():
    game = eqg.ContinuousGame(
        lambda a: (-((a[0] - 2) ** 2) * (a[1] - 4) ** 4, -((a[1] - 3) ** 2) * a[0] ** 4),
        [eqg.Box(-np.inf, np.inf)] * 2,
        own_constraints=[lambda a: a[0] + a[1] - 1, lambda a: 2 * a[0] + a[1] - 2],
    )
    found = [[strategy.action for strategy in profile] for profile in eqg.all_equilibria(game)]
    np.testing.assert_allclose(found, [[-2, 3], [0, 1], [1, 0], [2, -2]], atol=1e-5)


def test_whole_numbers_are_refused():
    with pytest.raises(ValueError, match="whole numbers"):
        eqg.ContinuousGame(trade, [eqg.Box(0, 3, integer=True)] * 2, own_constraints=[None, sum])
