"""Fines, offsets and steep payoffs buy no verdict where actions are continuous."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.interfaces.kind import default_for
from tests.references.fined_games import CONTINUOUS

KEY = jr.key(0)
STILL = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.0))


def verdict(game, profile):
    """The solution that judges a profile by the default tolerance."""
    tol = default_for(game, "tol")
    return eqg.solve(game, STILL, key=KEY, init=profile, steps=1, tol=tol, metrics=[])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "x64"), [("Points", False), ("Plain", True)])
def test_random_games_are_solved_and_judged_rightly(kind, x64):
    with jax.enable_x64(x64):
        for seed in range(5):
            game, regrets, size = CONTINUOUS[kind](np.random.default_rng(seed))
            solution = eqg.solve(game, key=KEY)
            assert solution.result == eqg.Result.CONVERGED
            assert regrets(solution.profile).max() <= 1e-4 * size


@pytest.mark.slow
@pytest.mark.parametrize(("strategy", "x64"), [("particles", False), ("point", True)])
def test_a_shared_capacity_is_met_from_within(strategy, x64):
    def payoff(q):
        return tuple(jnp.where(q[0] + q[1] > 100, -1e9, (360 - 2 * sum(q)) * own) for own in q)

    with jax.enable_x64(x64):
        game = eqg.ContinuousGame(payoff, [eqg.Box(0, 200)] * 2, strategy=strategy)
        # From here nobody can escape the fine alone.
        solution = eqg.solve(game, key=KEY, init=game.profile([150, 150]))
        first, second = (float(own.quantile(1)) for own in solution.profile)
    assert solution.result == eqg.Result.CONVERGED and solution.tol.max() < 10
    assert 100 - 1e-3 < first + second <= 100
    for own, other in [(first, second), (second, first)]:
        best = min(100 - other, (180 - other) / 2)
        assert (360 - 2 * (best + other)) * best - (360 - 2 * (own + other)) * own < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("plain", [False, True])
def test_a_steep_direction_does_not_excuse_an_error_in_a_flat_one(plain):
    def payoff(actions):
        return [-1e4 * (a[0] + a[1]) ** 2 - (a[0] - a[1]) ** 2 for a in actions]

    off = [np.array([2.0, -2.0]), np.zeros(2)]
    if plain:
        game, profile = eqg.Game(payoff, lambda key: tuple(50 * jr.normal(key, (2, 2)))), off
    else:
        game = eqg.ContinuousGame(payoff, [eqg.Box(-100, [100, 100])] * 2, strategy="point")
        profile = game.profile(off)
    solution = verdict(game, profile)
    assert solution.exploitability == pytest.approx(16, rel=1e-3)
    assert solution.result != eqg.Result.CONVERGED


@pytest.mark.slow
def test_an_offset_that_hides_the_gap_asks_for_float64(float32):
    game = eqg.ContinuousGame(lambda a: [1e8 - 9 * a[0] ** 2], [eqg.Box(0, 1)], strategy="point")
    solution = verdict(game, game.profile([0.5]))
    assert solution.result == eqg.Result.IMPRECISE and "float64" in repr(solution)


@pytest.mark.slow
def test_a_light_cell_in_a_fine_is_not_missed():
    game = eqg.ContinuousGame(lambda a: [jnp.where(a[0] > 0.9, -1e18, -a[0])], [eqg.Box(0, 1)])
    logits, space = jnp.log(jnp.array([1, 1e-12])), game.spaces[0]
    cells = eqg.Cells(jnp.array([0, 0.9]), logits, space, jnp.array([0, 0.1]))
    for estimator in (eqg.SearchEstimator(steps=3), eqg.ScreeningEstimator()):
        assert not eqg.measure_gap(game, (cells,), estimator=estimator).within(jnp.array(1.0))


def test_an_unplayed_particle_may_rest_on_a_forbidden_action():
    game = eqg.ContinuousGame(lambda a: [jnp.where(a[0] > 0.9, -jnp.inf, -a[0])], [eqg.Box(0, 1)])
    regrets = [eqg.regrets(game, game.profile([[0.25, 1]], [[1 - p, p]]))[0] for p in (0, 1e-9)]
    np.testing.assert_allclose(regrets, [0.25, np.inf])


@pytest.mark.slow
def test_a_cap_that_is_a_fine_gets_its_atom(float32):
    """With bids capped at 0.7, bidders mix evenly up to 0.4 and otherwise bid the cap."""

    def payoff(a, b):
        return jnp.where(a > 0.7, -1e12, (a > b) + 0.5 * (a == b) - a)

    game = eqg.ContinuousGame(lambda a: (payoff(*a), payoff(*a[::-1])), [eqg.Box(0, 2)] * 2)
    rough = eqg.ScreeningEstimator(samples=64)
    solution = eqg.solve(game, eqg.CellDescent(), key=KEY, steps=3, metrics=[], estimator=rough)
    cdf = solution.profile[0].cdf(np.array([0.2, 0.69999, 0.7]))
    np.testing.assert_allclose(cdf, [0.2, 0.4, 1], atol=0.02)  # Three steps end 1e-4 to 1e-2 off.
