"""Games over spaces with many players, and the quick try that solves the smooth ones."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg

KEY = jr.key(0)


def cournot(firms, **options):
    costs = np.linspace(1, 2, firms)

    def payoff(actions):
        q = jnp.asarray(actions)
        return q * (100 - q.sum()) - costs * q**2

    shares = 1 / (1 + 2 * costs)
    game = eqg.ContinuousGame(payoff, [eqg.Box(0, 100)] * firms, **options)
    return game, 100 * shares / (1 + shares.sum())


def actions_of(profile):
    return np.array([np.asarray(strategy.positions)[..., 0] for strategy in profile]).T


@pytest.mark.slow
@pytest.mark.parametrize("firms, stacked", [(12, False), (70, True)])
def test_cournot_meets_its_closed_form(firms, stacked):
    game, exact = cournot(firms, stacked=stacked)
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    assert solution.solver == ("Newton" if firms > 64 else "BestReplies(Newton)")
    np.testing.assert_allclose(actions_of(solution.profile), exact, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("firms, stacked", [(3, True), (12, False), (70, True)])
def test_each_regret_is_that_of_the_best_reply(firms, stacked):
    game, _ = cournot(firms, stacked=stacked, strategy="point")
    q, costs = np.random.default_rng(0).uniform(0, 1, firms), np.linspace(1, 2, firms)
    reply = (100 - (q.sum() - q)) / (2 + 2 * costs)
    gap = eqg.measure_gap(game, game.profile(list(q)), KEY)
    np.testing.assert_allclose(gap.regrets, (1 + costs) * (reply - q) ** 2, rtol=1e-8)


@pytest.mark.slow
def test_unlike_spaces_and_a_payoff_with_a_pole():
    spaces = [eqg.Box(0.1, 2), eqg.Simplex(3), eqg.Box([0, 0], [1, 1])] * 3
    aim = np.array([0.7, 0.5, -0.2])

    def payoff(actions):
        numbers, mixes, places = actions[0::3], actions[1::3], actions[2::3]
        rows = zip(numbers, mixes, places, strict=True)
        each = [
            (jnp.log(x) - x * y[0] * 2, -((y - aim) ** 2).sum(), -((z - x * y[:2]) ** 2).sum())
            for x, y, z in rows
        ]
        return [value for row in each for value in row]

    solution = eqg.solve(eqg.ContinuousGame(payoff, spaces, strategy="point"), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    for strategy, exact in zip(solution.profile, [1 / 1.2, [0.6, 0.4, 0], [0.5, 1 / 3]] * 3):  # noqa: B905
        np.testing.assert_allclose(strategy.action, exact, atol=1e-9)


@pytest.mark.slow
def test_a_stacked_payoff_gets_players_first_and_needs_one_shape():
    def payoff(places):
        assert places.shape == (3, 2)
        return -((places - jnp.roll(places, 1, axis=0) / 2 - 0.1) ** 2).sum(axis=1)

    square = eqg.Box([0, 0], [1, 1])
    game = eqg.ContinuousGame(payoff, [square] * 3, strategy="point", stacked=True)
    np.testing.assert_allclose(eqg.solve(game, key=KEY).profile[2].action, [0.2, 0.2])
    with pytest.raises(ValueError, match="one shape of action"):
        eqg.ContinuousGame(payoff, [square, eqg.Box(0, 1)], stacked=True)


@pytest.mark.slow
def test_a_try_is_stored_resumed_and_handed_on(tmp_path):
    game, exact = cournot(2)
    options = {"key": KEY, "trials": 2, "checkpoint": tmp_path / "run", "metrics": ["profile"]}
    first = eqg.solve(game, **options)
    assert (
        first.solver == "BestReplies(Newton)"
        and first.history["profile"][0].positions.shape[0] == 2
    )
    again = eqg.solve(game, steps=50_000, **options)
    assert jax.tree.all(jax.tree.map(np.array_equal, again.profile, first.profile))
    stored = eqg.load_solution(tmp_path / "run", game)
    for solver, steps in [(None, None), (eqg.ParticleExtragradient(), 5)]:
        later = eqg.solve(game, solver, key=KEY, init=stored, steps=steps, tol=1e-9)
        assert (later.steps == first.steps).all() and (later.result == eqg.Result.CONVERGED).all()
        np.testing.assert_allclose(actions_of(later.profile), [exact] * 2, atol=1e-9)


@pytest.mark.slow
def test_where_players_must_mix_the_default_solver_takes_over():
    def hide_and_seek(actions):
        distance = (actions[0] - actions[1]) ** 2
        return distance, -distance

    game = eqg.ContinuousGame(hide_and_seek, [eqg.Box(0, 1)] * 2)
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED and "DoubleOracle" in solution.solver
    np.testing.assert_allclose(solution.profile[0].cdf(0.5), 0.5, atol=1e-8)


def test_a_rivals_infinite_slope_leaves_a_players_gradient_alone():
    def payoff(actions):
        roots = [jnp.sqrt(x) for x in actions]
        return [sum(roots[:i] + roots[i + 1 :]) - x * x - x for i, x in enumerate(actions)]

    game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1)] * 9, strategy="point")
    profile = game.profile([0.0] + [0.5] * 8)
    slopes = jax.grad(lambda own: game.deviation_utilities(profile, own).sum())(profile)
    np.testing.assert_allclose([slope.action for slope in slopes], [-1] + [-2] * 8)


@pytest.mark.slow
@pytest.mark.parametrize("returned", [tuple, jnp.stack])
def test_a_rivals_infinite_slope_hides_no_hill(returned):
    hill = np.linspace(0.6, 0.9, 30)

    def payoff(actions):
        x, y = actions
        own = jnp.maximum(-((x - 0.1) ** 2).sum(), 0.05 - ((x - hill) ** 2).sum())
        return returned([own, 1e-3 * jnp.sqrt(jnp.maximum(0.3 - x, 0)).sum() - (y - 0.5) ** 2])

    game = eqg.ContinuousGame(payoff, [eqg.Box(0 * hill, 1), eqg.Box(0, 1)], strategy="point")
    start = game.profile([0 * hill + 0.1, 0.5])
    if returned is tuple:
        solution = eqg.solve(game, key=KEY, init=start)
        assert solution.result == eqg.Result.CONVERGED
        np.testing.assert_allclose(solution.profile[0].action, hill, atol=1e-2)
    else:
        assert not eqg.measure_gap(game, start, KEY).within(jnp.array(1e-3))
