"""Auctions with independent values, against revenue equivalence, closed forms and SciPy."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.references import auctions, bayesian_games
from tests.references.auctions import ANY

KEY, QUICK = jr.key(0), eqg.QuadratureEstimator(draws=2**18)
slow = pytest.mark.slow


def solved(game):
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED and "BidCollocation" in solution.solver
    return solution


@slow
def test_dollars_with_a_tail_and_a_reserve(float32, optimised):
    game, paid, exact = auctions.continuous("lognormal", (0.8,), 3, 1.0, 1e5, symmetric=True)
    solution = solved(game)
    assert exact == pytest.approx(118_752, abs=1)
    assert game.expectation(paid, solution.profile, KEY)[0] == pytest.approx(exact, rel=2e-3)
    bids = solution.profile[0].act([99_000, 100_001, 102_000], KEY)
    assert bids[0] < 1e5 <= bids[1] and bids[2] == pytest.approx(100_038, abs=30)


@slow
def test_types_mix_on_adjoining_intervals(optimised):
    game, paid, exact = auctions.discrete(4, 3, symmetric=True)
    profile = solved(game).profile
    assert game.expectation(paid, profile, KEY)[0] == pytest.approx(exact, rel=1e-3)
    lows, highs = profile[0].actions[:, 0], profile[0].actions[:, -1]
    np.testing.assert_allclose(lows[1:], highs[:-1], rtol=1e-6)
    np.testing.assert_allclose(lows[0], profile[0].signals[0], rtol=1e-4)


@slow
def test_unequal_bidders_with_a_reserve():
    game, bids, values = auctions.unequal([1, 1.5], 0.3, (1, 3))
    for policy, own in zip(solved(game).profile, values, strict=True):
        np.testing.assert_allclose(policy.act(own, KEY), bids, atol=2e-3 * bids[-1])


@slow
def test_unequal_chances_of_the_same_types():
    """Both high types earn what the stronger does by outbidding the other's low type: 0.7 × 200."""
    prior = eqg.DiscretePrior([100, 300], [[0.7, 0.3], [0.4, 0.6]], players=2)
    weak, strong = solved(eqg.BayesianGame(auctions.first_price(), prior, [ANY] * 2)).profile
    np.testing.assert_allclose([weak.actions[0], strong.actions[0]], 100, rtol=1e-3)
    levels = np.linspace(0, 1, weak.actions.shape[1])
    np.testing.assert_allclose(weak.actions[1], 300 - 140 / (0.7 + 0.3 * levels), rtol=3e-3)
    exact = np.maximum(300 - 140 / (0.4 + 0.6 * levels), 100)
    np.testing.assert_allclose(strong.actions[1], exact, rtol=3e-3)


@slow
def test_a_bidder_who_knows_nothing_mixes_like_the_one_who_knows_all():
    """Both bid uniformly up to 1/2 (Engelbrecht-Wiggans, Milgrom and Weber, 1983)."""
    informed, other = solved(bayesian_games.drainage()[0]).profile
    np.testing.assert_allclose(informed.actions[:, 0], informed.signals / 2, atol=2e-3)
    np.testing.assert_allclose(other.actions[0], np.linspace(0, 0.5, other.actions.size), atol=2e-3)


@slow
def test_affiliated_values_with_a_reserve(float32, optimised):
    game, paid, exact, bids = auctions.affiliated(1.2, 1e4)
    profile, values = solved(game).profile, np.array([12_050, 15_000, 18_000.0])
    assert game.expectation(paid, profile, KEY, draws=2**22)[0] == pytest.approx(exact, rel=4e-3)
    np.testing.assert_allclose(profile[1].act(values, KEY), bids(values), rtol=4e-3)
    assert profile[1].act(11_950.0, KEY) < 12_000


@slow
def test_a_common_cost_is_bid_for_from_above(float32, optimised):
    """The mirror image of `noisy_value`: the lowest ask wins, and pays a cost that nobody sees."""
    sale, _, _, bids = auctions.noisy_value(2, 12.0, 25.0, 225.0)

    def payoff(asks, draws):
        return (jnp.arange(2) == jnp.stack(asks).argmin()) * (jnp.stack(asks) - draws[2])

    game = eqg.BayesianGame(payoff, lambda k: [300 - x for x in sale.prior(k)], [ANY] * 2)
    solver, signals = eqg.BidCollocation(sampled=True), np.array([60, 120, 200.0])
    policy = eqg.solve(game, solver, key=KEY, estimator=False, metrics=[]).profile[0]
    np.testing.assert_allclose(policy.act(300 - signals, KEY), 300 - bids(signals), atol=1.2)


def test_the_plan_samples_only_for_bidders_who_are_alike():
    def tries(game):
        solvers = [stage.solver for stage in eqg.default_plan(game)]
        return [x.sampled for x in solvers if isinstance(x, eqg.BidCollocation)]

    alike = auctions.affiliated()[0]
    unlike = eqg.BayesianGame(
        alike.payoff, lambda k: np.arange(1, 3) * jnp.stack(alike.prior(k)), [ANY] * 2
    )
    assert [tries(x) for x in (alike, unlike, auctions.wallet(2)[0])] == [[True], [], [False]]


def test_a_game_and_its_plan_are_built_under_transformations(optimised):
    def stages(reserve, unit, symmetric):
        def prior(key):
            *own, shared = jr.uniform(key, (3,))
            return tuple(unit * (x + shared) for x in own)

        payoff = auctions.first_price(reserve)
        game = eqg.BayesianGame(payoff, prior, [ANY] * 2, symmetric=symmetric)
        return reserve * len(eqg.default_plan(game))

    assert jax.grad(stages)(0.5, 1.0, False) == jax.jit(lambda x: stages(x, 1.0, True))(1.0) == 3
    assert jax.jit(lambda unit: stages(1.0, unit, True))(1.0) == 4  # Dependence is not seen.


@slow
def test_procurement_under_a_ceiling():
    def payoff(asks, costs):
        asks = jnp.stack(asks)
        return jnp.where((jnp.arange(3) == asks.argmin()) & (asks <= 160), asks - costs, 0)

    game = eqg.BayesianGame(
        payoff, lambda k: 100 + 100 * jr.uniform(k, (3,)), [ANY] * 3, symmetric=True
    )
    costs, policy = np.array([101, 150, 159.0]), solved(game).profile[0]
    exact = costs + ((200 - costs) ** 3 - 40**3) / 3 / (200 - costs) ** 2
    np.testing.assert_allclose(policy.act(costs, KEY), exact, rtol=1e-3)
    assert policy.act(161.0, KEY) > 160


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: eqg.all_pay_auction(3, reserve=0.1),
        lambda: eqg.first_price(3, risk=0.3, reserve=0.4),
    ],
)
def test_other_rules_with_a_reserve(make):
    values, game = np.array([0.47, 0.6, 0.9]), make()
    np.testing.assert_allclose(
        solved(game).profile[0].act(values, KEY), game.exact_bids(values), atol=1e-3
    )


@slow
def test_dependent_signals_are_left_to_other_solvers():
    def prior(key):
        *own, common = jr.uniform(key, (3,))
        return tuple(x + 0.2 * common for x in own)

    game = eqg.BayesianGame(auctions.first_price(), prior, [ANY] * 2, symmetric=True)
    start = game.profile([lambda value: value / 2] * 2)
    solution = eqg.solve(game, eqg.BidCollocation(), key=KEY, init=start, estimator=QUICK, tol=1)
    assert solution.result != eqg.Result.CONVERGED and np.isnan(solution.gap.regrets).all()
    np.testing.assert_allclose(solution.profile[0].actions[:, 0], start[0].actions[:, 0])


def test_a_game_that_it_cannot_suit_is_named():
    with pytest.raises(ValueError, match="more than one number for each player"):
        eqg.solve(eqg.affiliated_auction(), eqg.BidCollocation(), key=KEY, estimator=False)


@pytest.mark.slow
def test_quadrature_gives_the_regret():
    game = eqg.first_price()
    for share in 1.0, 0.75, 0.5:
        found = eqg.measure_gap(
            game, game.profile([lambda v, s=share: s * v] * 2), key=KEY, estimator=QUICK
        ).regrets
        np.testing.assert_allclose(found, bayesian_games.linear_regret(share), atol=3e-4)


@pytest.mark.slow
def test_quadrature_sees_a_price_that_a_rival_sets():
    """Against a rival who bids half, the value v gains (min(v, 1/2) − v/2)² beyond bidding half."""
    game = eqg.second_price()
    found = eqg.measure_gap(
        game, game.profile([lambda v: v / 2] * 2), key=KEY, estimator=QUICK
    ).regrets
    values = np.linspace(0, 1, 10_001)
    exact = np.mean((values / 2) ** 2 - (values - np.minimum(values, 0.5)) ** 2)
    np.testing.assert_allclose(found, exact, rtol=1e-2)


@slow
def test_the_slopes_of_revenue_in_a_reserve_and_in_the_prior(optimised):
    """With values up to m and a reserve r, it is m/3 + r²/m − 4r³/(3m²)."""

    def revenue(reserve, top):
        payoff, paid = auctions.first_price(reserve), auctions.revenue(reserve)
        game = eqg.BayesianGame(
            payoff, lambda k: tuple(top * jr.uniform(k, (2,))), [ANY] * 2, symmetric=True
        )
        return game.expectation(paid, eqg.solve(game, key=KEY).profile, KEY)[0]

    exact = jax.grad(lambda r, m: m / 3 + r**2 / m - 4 * r**3 / 3 / m**2, (0, 1))(0.4, 2.0)
    np.testing.assert_allclose(jax.grad(revenue, (0, 1))(0.4, 2.0), exact, rtol=0.03)


@slow
def test_a_type_has_a_derivative_and_its_chance_has_none(optimised):
    """Revenue is the mean of the lower value: 1 + (high − 1) chance²."""

    def revenue(high, chance):
        prior = eqg.DiscretePrior(jnp.array([1, high]), jnp.array([1 - chance, chance]), players=2)
        game = eqg.BayesianGame(auctions.first_price(), prior, [ANY] * 2, symmetric=True)
        return game.expectation(auctions.revenue(), eqg.solve(game, key=KEY).profile, KEY)[0]

    in_type, in_chance = jax.grad(revenue, (0, 1))(3.0, 0.6)
    assert in_type == pytest.approx(0.36, rel=0.02) and np.isnan(in_chance)


@slow
def test_the_error_of_a_solution_counts_its_bids(optimised):
    game = eqg.first_price()
    start = game.profile([lambda value: 0.45 * value] * 2)
    rough = eqg.solve(game, eqg.TremblingAscent(0), key=KEY, init=start, estimator=False)
    mean, error = game.expectation(game.revenue, rough, KEY)
    assert float(error) == pytest.approx(1 / 3 - float(mean), rel=0.05)


@slow
def test_two_units_are_bid_for_truthfully(optimised):
    game, values = auctions.two_units(), np.array([[0.8, 0.3], [0.5, 0.4]])
    solution = eqg.solve(game, eqg.TruthfulAscent(5), key=KEY, estimator=False, metrics=[])
    np.testing.assert_allclose(solution.profile[0].act(values, KEY), values, atol=0.02)
    assert isinstance(eqg.default_plan(game)[0].solver, eqg.TruthfulAscent)
