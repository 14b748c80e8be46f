"""Neither units nor a generous space change a verdict, and the search misses no broad gain."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.references import applied_games, unseen_applied_games

KEY = jr.key(0)


def symmetric(payoff, space, **options):
    return eqg.ContinuousGame(lambda a: (payoff(*a), payoff(*a[::-1])), [space] * 2, **options)


def means(solution):
    assert solution.result == eqg.Result.CONVERGED
    return np.array([strategy.mean() for strategy in solution.profile])


@pytest.mark.slow
def test_the_stakes_and_the_regrets_follow_the_units_and_not_the_box(float32):
    def gap(unit, money, high):
        def profit(x, y):
            return money * x / unit * (jnp.maximum(1 - (x + y) / unit, 0) - 0.1)

        game = symmetric(profit, eqg.Box(0, unit * high), strategy="point")
        found = eqg.measure_gap(game, game.profile([0.2 * unit, 0.3 * unit]))
        return np.array([found.regrets, found.stakes]) / money

    plain = gap(1, 1, 1)
    np.testing.assert_allclose(plain[0], [0.01, 0.0025], rtol=1e-3)
    assert (plain[1] <= [0.08, 0.12]).all()  # What the firms earn.
    for other in (1e-6, 1e9, np.inf), (1e9, 1e-6, 1e6):
        np.testing.assert_allclose(gap(*other), plain, rtol=1e-3)


def test_a_far_origin_does_not_excuse_a_regret_that_is_large_beside_the_earnings():
    game = eqg.ContinuousGame(
        lambda a: [1 - (a[0] - 2026) ** 2], [eqg.Box(0, np.inf)], strategy="point"
    )
    gap = eqg.measure_gap(game, game.profile([2026.1]))
    assert gap.regrets[0] == pytest.approx(0.01) and gap.stakes[0] <= 1


def test_a_flip_of_one_coordinate_in_thirty_is_found():
    costs = np.linspace(0.5, 1.5, 30)
    game = eqg.ContinuousGame(
        lambda a: [(a[0] ** 2 - costs * a[0]).sum()], [eqg.Box(np.zeros(30), 1)], strategy="point"
    )
    almost = 1.0 * (costs < 1)
    almost[14] = 0
    assert eqg.exploitability(game, game.profile([almost])) == pytest.approx(1 - costs[14])


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_hill_far_along_an_open_side_is_found(unit, float32):
    def profit(a):
        return [3 * (a[0] / unit) ** 2 / (1 + (a[0] / unit) ** 2) - a[0] / unit]

    game, grid = (
        eqg.ContinuousGame(profit, [eqg.Box(0, np.inf)], strategy="point"),
        np.linspace(0, 3, 9999),
    )
    best = (3 * grid**2 / (1 + grid**2) - grid).max()
    assert eqg.exploitability(game, game.profile([0])) == pytest.approx(best, rel=1e-5)


def test_a_hill_on_no_axis_is_found_in_a_plain_game():
    far = np.array([3.0, -4.0, 2.0])

    def utilities(p):
        return jnp.stack(
            [1 / (1 + ((p[0] - 0.2) ** 2).sum()) + 3 / (1 + ((p[0] - far) ** 2).sum())]
        )

    game = eqg.Game(utilities, lambda key: (1e-3 * jr.normal(key, (3,)),))
    here = (jnp.full(3, 0.2),)
    assert eqg.exploitability(game, here) >= utilities((far,))[0] - utilities(here)[0]


@pytest.mark.slow
def test_a_payoff_with_no_upper_bound_has_no_equilibrium():
    game = eqg.Game(
        lambda p: jnp.stack([p[0] ** 3 / 50 - p[0] ** 2]), lambda key: (jr.normal(key),)
    )
    assert eqg.solve(game, key=KEY).result != eqg.Result.CONVERGED


@pytest.mark.slow
def test_an_all_pay_auction_mixes_evenly_in_a_generous_box(float32):
    game = symmetric(lambda a, b: 50 * ((a > b) + 0.5 * (a == b)) - a, eqg.Box(0, 1e7))
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED and solution.tol.max() < 0.05
    np.testing.assert_allclose(
        solution.profile[0].cdf(np.array([10, 25, 40])), [0.2, 0.5, 0.8], atol=0.02
    )


@pytest.mark.slow
def test_a_first_price_auction_has_the_same_stakes_in_a_generous_box():
    def gap(high):
        def payoff(b, v):
            return (b[0] > b[1]) * (v[0] - b[0]), (b[1] > b[0]) * (v[1] - b[1])

        game = eqg.BayesianGame(
            payoff, lambda key: tuple(jr.uniform(key, (2,))), [eqg.Box(0, high)] * 2, symmetric=True
        )
        estimator = eqg.InterimEstimator(draws=2**18)
        return eqg.measure_gap(game, game.profile([lambda v: v / 4] * 2), estimator=estimator)

    tight, wide = gap(1), gap(1e6)
    np.testing.assert_allclose(wide.stakes, tight.stakes)
    # Against bids of v / 4, the best is v / 2 up to 1 / 4. That earns 7 / 24, not 1 / 4.
    np.testing.assert_allclose([tight.regrets, wide.regrets], 1 / 24, rtol=0.1)


@pytest.mark.slow
def test_a_firm_that_stays_out_with_an_endowment_is_not_refused(float32):
    def profits(q):
        return 5 + q * (1 - q.sum() - np.array([0.1, 0.1, 0.8]))

    game = eqg.ContinuousGame(profits, [eqg.Box(0, np.inf)] * 3, stacked=True)
    np.testing.assert_allclose(means(eqg.solve(game, key=KEY)), [0.3, 0.3, 0], atol=1e-6)


@pytest.mark.slow
def test_a_player_whom_constraints_pin_is_not_refused(float32):
    game = eqg.ContinuousGame(
        lambda a: (a[0], -((a[1] - 0.7) ** 2), -((a[2] - 2 * a[0]) ** 2)),
        [eqg.Box(0, np.inf)] * 3,
        constraints=lambda a: jnp.stack([a[0] + a[1] - 1, a[2] - a[0] - a[1]]),
        weights=[9, 1, 1],
    )
    np.testing.assert_allclose(means(eqg.solve(game, key=KEY)), [1, 0, 1], atol=1e-5)


@pytest.mark.slow
def test_what_float32_cannot_decide_is_measured_in_float64(float32):
    game = symmetric(lambda x, y: 1e6 + x * (0.9 - x - y), eqg.Box(0, 1), strategy="point")
    solution = eqg.solve(game, key=KEY)
    np.testing.assert_allclose(means(solution), 0.3, atol=1e-6)
    assert solution.tol.max() < 1e-4 and solution.gap.regrets.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"), [("logit", 1), ("entry", 2), ("capacity", 7), ("hills", 4), ("hotels", 1006)]
)
def test_applied_models_are_solved_in_their_own_units(name, seed, float32):
    case = (unseen_applied_games if name == "hotels" else applied_games).draw(name, seed)
    solution = eqg.solve(case.game, key=jr.key(seed))
    assert solution.result == eqg.Result.CONVERGED
    assert (case.regrets(solution.profile) <= 1e-5 * case.scales(solution.profile)).all()


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_firm_that_earns_nothing_is_held_to_no_less_than_rounding(shared, float32):
    """The third is just priced out; or, beside a far larger payoff, squeezed out of a capacity."""

    def profits(q):
        return (
            q * (1 - q.sum() - np.array([0.1, 0.1, 0.4])) * np.array([1, 1, 1e-6 if shared else 1])
        )

    options = {"constraints": lambda q: q.sum() - 0.3} if shared else {"strategy": "point"}
    game = eqg.ContinuousGame(profits, [eqg.Box(0, np.inf)] * 3, stacked=True, **options)
    right = np.array([1, 1, 0]) * (0.15 if shared else 0.3)
    np.testing.assert_allclose(means(eqg.solve(game, key=KEY)), right, atol=1e-6)
    gap = eqg.measure_gap(game, game.profile(right * (1 - 1e-7)))
    assert 0 < gap.regrets[2] <= 4e-5 * gap.stakes[2]


@pytest.mark.slow
def test_a_smooth_contest_mixes_in_a_generous_box(float32):
    def payoff(x, y):
        return ((x / 1e3) ** 3 + 1e-6) / ((x / 1e3) ** 3 + (y / 1e3) ** 3 + 2e-6) - x / 1e3

    first, second = eqg.solve(symmetric(payoff, eqg.Box(0, 1e9)), key=KEY).profile
    (xs, ps), (ys, qs) = (map(np.float64, strategy.support()) for strategy in (first, second))
    best = (payoff(np.linspace(0, 2e3, 20_001)[:, None], ys) @ qs).max()
    assert best - ps @ payoff(xs[:, None], ys) @ qs < 2e-4


def test_a_price_just_under_a_levy_is_found_beside_the_smooth_peak():
    def profit(price, xp=jnp):
        return (price - 0.6 - 0.115 * (price > 1.03)) * xp.maximum(price, 0.5) ** -2.2

    game = eqg.ContinuousGame(lambda a: [profit(a[0])], [eqg.Box(0, 1e6)], strategy="point")
    smooth = 0.715 * 2.2 / 1.2
    gain = profit(1.03, np) - profit(smooth, np)
    assert gain > 0 and eqg.exploitability(game, game.profile([smooth])) == pytest.approx(gain)
