import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.references.bayesian_games import TUNED, UNIT, linear_regret, uniform

KEY, QUICK = jr.key(0), eqg.InterimEstimator(draws=2**18)
ALLOWANCE = 2e-4  # For the grids of signals and of deviations, as the manual states it.


def measure(game, functions):
    return jax.jit(lambda profile: QUICK.measure(game, profile, KEY))(game.profile(functions))


@pytest.mark.slow
def test_the_gap_of_linear_bids_matches_its_closed_form():
    game = eqg.first_price()
    shares = np.array([1, 0.75, 0.5, 0.3])
    gaps = jax.lax.map(lambda share: measure(game, [lambda v: share * v] * 2), shares)
    assert not gaps.exact
    wrong = np.abs(gaps.regrets[:, 0] - np.array([linear_regret(share) for share in shares]))
    np.testing.assert_array_less(wrong, 3 * gaps.standard_errors[:, 0] + ALLOWANCE)
    np.testing.assert_array_less(gaps.standard_errors, 1e-3)


@pytest.mark.slow
def test_regret_by_signal():
    game = eqg.first_price()
    first, _ = QUICK.by_signal(game, game.profile([lambda v: v] * 2), KEY)
    np.testing.assert_allclose(first.regrets, first.signals**2 / 4, atol=0.02)
    assert first.probs @ first.regrets == pytest.approx(1 / 12, abs=2e-3)


@pytest.mark.slow
def test_noise_does_not_pass_for_gain():
    """Every action earns 0 on average. The best of them in a sample would show about 0.03."""

    def payoff(actions, draws):
        return (jnp.sin(40 * actions[0] + 2 * jnp.pi * draws[1]),)

    gap = measure(eqg.BayesianGame(payoff, uniform(2), [UNIT]), [lambda v: v])
    assert abs(gap.regrets[0]) < 6e-3


@pytest.mark.slow
def test_a_deviation_sees_its_own_signal_and_no_other():
    def payoff(actions, draws):
        return -((actions[0] - draws[0]) ** 2), -((actions[1] - draws[0]) ** 2)

    gap = measure(eqg.BayesianGame(payoff, uniform(2), [UNIT] * 2), [lambda v: 0.5] * 2)
    np.testing.assert_allclose(gap.regrets, [1 / 12, 0], atol=1e-3)


@pytest.mark.slow
def test_a_sharp_peak_is_found_amid_indifference():
    """All bids below the informed bidder's highest break even, and one just above it gains."""
    game, _ = TUNED["One informed bidder"]()
    informed, blind = game.profile([lambda v: jnp.minimum(v / 2, 0.495), lambda _: 0.0])
    gap = jax.jit(lambda: eqg.InterimEstimator(draws=2**20).measure(game, (informed, blind), KEY))()
    assert gap.regrets[1] == pytest.approx(0.005, abs=1e-3)


@pytest.mark.slow
def test_symmetric_players_with_unlike_strategies_get_no_verdict():
    gap = measure(eqg.first_price(), [lambda v: v / 2, lambda v: v])
    assert np.isnan(gap.regrets).all()
    assert not gap.informative


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "revenue"),
    [
        (lambda: eqg.first_price(3, reserve=0.5), 17 / 32),
        (lambda: eqg.second_price(3, reserve=0.5), 17 / 32),
        (lambda: eqg.all_pay_auction(3), 1 / 2),
        (lambda: eqg.first_price(risk=0.5), 4 / 9),
        (eqg.affiliated_auction, 7 / 9),
        (eqg.local_local_global, None),
    ],
)
def test_the_catalog_knows_its_equilibria(build, revenue):
    game = build()
    players = range(len(game.spaces))
    exact = [lambda v, i=i: jnp.nan_to_num(game.exact_bids(v, i)) for i in players]
    # A table turns the leap at a reserve price into a ramp, on which some bids are too low.
    slack = 2e-3 if revenue == 17 / 32 else ALLOWANCE
    gap = measure(game, exact)
    np.testing.assert_array_less(gap.regrets, 3 * gap.standard_errors + slack)
    if revenue:
        mean, _ = game.expectation(game.revenue, game.profile(exact), KEY, draws=2**17)
        assert mean == pytest.approx(revenue, abs=5 * slack + 2e-3)
