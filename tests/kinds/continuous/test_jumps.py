"""Payoffs that jump, against closed forms."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.compile.facts import may_jump

KEY = jr.key(0)
UNIT = eqg.Box(0, 1)


def cells(lows, highs, probs):
    lows, highs = jnp.array(lows, float), jnp.array(highs, float)
    return eqg.Cells((lows + highs) / 2, jnp.log(jnp.array(probs)), UNIT, highs - lows)


WEAKER = ([0, 0], [0, 0.6], [0.4, 0.6])  # The weaker bidder's equilibrium.


@pytest.mark.slow
def test_cells_hold_an_atom_and_a_density():
    strategy = cells(*WEAKER)
    np.testing.assert_allclose(strategy.cdf([-1, 0, 0.3, 2]), [0, 0.4, 0.7, 1])
    np.testing.assert_allclose(strategy.quantile([0, 0.3, 0.7, 1]), [0, 0, 0.3, 0.6], atol=1e-12)
    assert strategy.mean() == pytest.approx(0.18, abs=1e-5)
    draws = strategy.sample(KEY, 20_000)
    np.testing.assert_allclose([(draws == 0).mean(), (draws < 0.3).mean()], [0.4, 0.7], atol=0.015)
    two = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), strategy)
    assert two.cdf(np.zeros(3)).shape == two.quantile(np.zeros(3)).shape == (2, 3)


def test_particles_have_a_cdf_quantiles_and_a_mean():
    (strategy, _) = eqg.all_pay().profile([[0.9, 0.2], 0], [[0.25, 0.75], None])
    np.testing.assert_allclose(strategy.cdf([0.1, 0.2, 0.9]), [0, 0.75, 1])
    np.testing.assert_allclose(strategy.quantile([0, 0.7, 0.8]), [0.2, 0.2, 0.9])
    assert strategy.mean() == pytest.approx(0.375)
    with pytest.raises(ValueError, match="between 0 and 1"):
        strategy.quantile(50)
    shares = eqg.blotto().init(KEY)[0]
    assert shares.mean().sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="`cdf` needs actions that are numbers"):
        shares.cdf(0.5)


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda x: jnp.where(x[0] > x[1], 1, 0), True),
        (jnp.argmax, True),
        (jnp.floor, True),
        (lambda x: x.astype(int), True),
        (lambda x: jax.lax.scan(lambda c, y: (c + jnp.sign(y), None), 0.0, x)[0], True),
        (lambda x: jnp.abs(x).max() + jax.nn.relu(x) + jax.nn.softplus(x) + jnp.sort(x), False),
        (lambda x: jnp.where(jnp.arange(2.0) > 0, x, jax.nn.softmax(x)), False),
    ],
)
def test_jumps_are_told_from_the_trace(function, jumps):
    assert may_jump(function, jnp.ones(2)) == jumps


@pytest.mark.slow
def test_the_gap_of_cells_is_that_of_the_closed_form():
    game, stronger = eqg.all_pay([1, 0.6]), cells([0, 0.3], [0.3, 0.6], [0.5, 0.5])
    profile = stronger, cells(*WEAKER)
    np.testing.assert_allclose(game.utilities(profile), [0.4, 0], atol=3e-4)
    assert eqg.exploitability(game, profile) < 1e-4
    # Against a rival who never bids, the least bid above 0 wins for sure; a bid of 0 only ties.
    regrets = eqg.regrets(game, (stronger, cells([0, 0], [0, 0], [0.5, 0.5])))
    np.testing.assert_allclose(regrets, [0.3, 0], atol=1e-4)


def price_war(prices):
    first, second = prices
    wins = jnp.where(first == second, 0.5, first < second)
    return first * (0.3 + 0.6 * wins), second * (0.1 + 0.6 * (1 - wins))


@pytest.mark.slow
def test_a_small_gap_of_cells_is_not_lost_in_rounding(float32):
    game, rng = eqg.all_pay(), np.random.default_rng(0)
    bounds = np.linspace(0, 1, 129)
    for seed in range(4):
        # Each bidder's CDF is the diagonal, but for a bump of up to 3e-4 at each bound.
        bumps = np.pad(rng.uniform(0, 1, (2, 127)) ** 8 * 3e-4, [(0, 0), (1, 1)])
        probs = np.diff(bounds + bumps)
        gains = bumps[::-1]
        exact = gains.max(axis=1) - (probs * (gains[:, 1:] + gains[:, :-1]) / 2).sum(axis=1)
        profile = tuple(cells(bounds[:-1], bounds[1:], row) for row in probs)
        gap = eqg.measure_gap(game, profile, jr.key(seed))
        np.testing.assert_allclose(gap.regrets, exact, atol=4e-5)
        assert (gap.standard_errors < 1e-5).all()


@pytest.mark.slow
def test_noise_does_not_deny_an_unequal_price_war_its_verdict(float32):
    game = eqg.ContinuousGame(price_war, [UNIT] * 2)
    for seed in range(3):
        solution = eqg.solve(game, key=jr.key(seed))
        assert solution.result == eqg.Result.CONVERGED
        medians = [strategy.quantile(0.5) for strategy in solution.profile]
        np.testing.assert_allclose(medians, [7 / 12, 1 / 2], atol=5e-3)


def test_the_search_finds_a_sliver_between_two_jumps():
    def payoff(actions):
        x, y = actions  # The first wants to be above half of one draw, and below half of the other.
        return jnp.where(y < 0.61234015, x > y / 2, x < y / 2) + 0 * x, -y

    game = eqg.ContinuousGame(payoff, [UNIT] * 2)
    profile = game.profile([0.9, [0.6123401, 0.6123402]])
    assert eqg.regrets(game, profile)[0] == pytest.approx(0.5)


def all_pay_regrets(values, profile):
    """From the distribution functions alone: a bid earns its chance of winning, less itself."""
    bids = np.concatenate([[-1e-9, 0], np.geomspace(1e-12, 1e-5, 50), np.linspace(2e-5, 1, 10**5)])
    cdfs = np.array([strategy.cdf(bids) for strategy in profile], float)
    payoffs = np.array(values)[:, None] * cdfs[::-1] - bids
    payoffs = (payoffs[:, 1:] + payoffs[:, :-1]) / 2
    return payoffs.max(axis=1) - (np.diff(cdfs) * payoffs).sum(axis=1)


@pytest.mark.slow
def test_an_auction_s_verdict_agrees_with_the_closed_form(float32):
    for seed in range(4):
        solution = eqg.solve(eqg.all_pay([1, 0.6]), key=jr.key(seed))
        assert solution.result == eqg.Result.CONVERGED
        exact = all_pay_regrets([1, 0.6], solution.profile)
        np.testing.assert_allclose(solution.gap.regrets, exact, atol=3e-5)
        assert (exact < 2e-4).all()


@pytest.mark.slow
def test_an_auction_is_solved_stored_and_resumed(float32, tmp_path):
    game = eqg.all_pay([1, 0.6])
    solution = eqg.solve(game, key=KEY, tol=1e-4)  # At the default, a CDF can be off by 1e-2.
    assert solution.result == eqg.Result.CONVERGED
    bids = np.linspace(1e-3, 1, 500)
    stronger, weaker = solution.profile
    np.testing.assert_allclose(stronger.cdf(bids), np.minimum(bids / 0.6, 1), atol=5e-3)
    np.testing.assert_allclose(weaker.cdf(bids), np.minimum(0.4 + bids, 1), atol=5e-3)
    assert weaker.positions.shape == weaker.probs.shape and weaker.sample(KEY, 3).shape == (3,)

    eqg.save_solution(solution, tmp_path / "auction.npz")
    loaded = eqg.load_solution(tmp_path / "auction.npz", game)
    np.testing.assert_array_equal(loaded.profile[1].cdf(bids), weaker.cdf(bids))
    assert eqg.solve(game, key=KEY, init=loaded).result == eqg.Result.CONVERGED


@pytest.mark.slow
def test_a_game_with_no_equilibrium_does_not_converge(float32):
    solution = eqg.solve(eqg.sion_wolfe(), key=KEY, steps=8)  # Enough to reach rounding.
    assert solution.result != eqg.Result.CONVERGED and solution.gap.informative
    assert solution.exploitability >= 3 / 7 - 1 / 3


@pytest.mark.slow
def test_cells_work_under_jit_and_vmap(float32):
    def median_price(cost):
        solver = eqg.CellDescent(cells=32)
        light = eqg.ScreeningEstimator(candidates=8, samples=32)
        options = {"key": KEY, "steps": 12, "metrics": [], "estimator": light}
        return eqg.solve(eqg.bertrand(cost), solver, **options).profile[0].quantile(0.5)

    costs = jnp.array([0.2, 0.5])
    medians = jax.jit(jax.vmap(median_price))(costs)
    assert ((costs - 1e-3 < medians) & (medians < costs + 0.05)).all()


@pytest.mark.parametrize("name", ["all-pay", "all-pay-unequal", "all-pay3", "sales", "hotelling3"])
def test_the_catalog_s_equilibria_leave_no_gain(name):
    game, rng = eqg.get_game(name), np.random.default_rng(0)
    players = len(game.spaces)
    quantiles = np.broadcast_to(game.quantiles((jnp.arange(4000) + 0.5) / 4000), (players, 4000))
    draws = [rng.permutation(row) for row in quantiles]

    def earned(action):
        return jax.vmap(lambda *rest: game.payoff((action, *rest))[0])(*draws[1:]).mean()

    best, own = jax.vmap(earned)(jnp.linspace(0, 1, 101)), jax.vmap(earned)(quantiles[0, 20::40])
    assert best.max() - own.mean() < (1e-3 if players == 2 else 0.015)
