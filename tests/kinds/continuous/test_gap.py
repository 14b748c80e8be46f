import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.stats import norm

import eqgames as eqg
from eqgames import Box, ContinuousGame
from tests.kinds.continuous.exact import glicksberg_gross

KEY = jr.key(0)


@pytest.mark.slow
def test_sampled_estimate_is_within_its_error_of_a_zero_gap_and_of_a_large_one():
    game = eqg.glicksberg_gross(strategy=eqg.ParticleFamily(400))  # Too many to list jointly.
    levels = (np.arange(400) + 0.5) / 400

    gap = eqg.measure_gap(game, game.profile([np.tan(np.pi / 4 * levels) ** 2] * 2), KEY)
    assert not gap.exact and gap.informative
    assert gap.exploitability <= 3 * gap.standard_error < 0.01

    grid = np.linspace(0, 1, 2001)
    against_uniform, _ = quad_vec(lambda y: glicksberg_gross(grid, y), 0, 1)
    gap = eqg.measure_gap(game, game.profile([levels] * 2), KEY)
    assert np.ptp(against_uniform) > 0.5
    assert abs(gap.exploitability - np.ptp(against_uniform)) <= 3 * gap.standard_error < 0.02

    # A small gap is hardest: it is below the noise of the draws that the climb uses.
    nearly = np.tan(np.pi / 4 * levels) ** 2.1
    truth = np.ptp(glicksberg_gross(grid[:, None], nearly).mean(axis=1))
    for key in jr.split(KEY, 3):
        gap = eqg.measure_gap(game, game.profile([nearly] * 2), key)
        assert abs(gap.exploitability - truth) <= 3 * gap.standard_error < truth / 2


@pytest.mark.slow
def test_standard_error_describes_the_scatter_for_a_density():
    game = ContinuousGame(
        lambda a: [-((a[0] - 3) ** 2)], [Box(-np.inf, np.inf)], strategy="density"
    )
    profile = game.init(KEY)
    actions = profile[0](jnp.array(norm.ppf((np.arange(20_000) + 0.5) / 20_000))[:, None])
    gaps = [eqg.measure_gap(game, profile, key) for key in jr.split(KEY, 24)]
    truth = ((actions - 3) ** 2).mean()
    scores = np.array([(gap.exploitability - truth) / gap.standard_error for gap in gaps])
    assert abs(scores.mean()) < 0.7 and 0.6 < scores.std() < 1.5


@pytest.mark.slow
def test_exact_expectations_give_the_security_game_s_gaps():
    game = eqg.security(1, strategy="particles")
    corners = [[0, 0], [0, 1], [1, 0], [1, 1]]
    gap = eqg.measure_gap(game, game.profile([corners, [[0.5, 0.5]]]))
    assert gap.within(jnp.array(1e-12)) and gap.standard_error == 0
    regrets = eqg.regrets(game, game.profile([[0.3, 0.4], [[0, 0]]]))
    np.testing.assert_allclose(regrets, [np.exp(-0.25) - np.exp(-2), 1 - np.exp(-0.25)], atol=1e-8)


def test_search_climbs_an_ill_conditioned_hill_far_away_in_many_dimensions():
    curvatures, top = np.logspace(0, 2, 20), np.linspace(-300, 500, 20)
    game = ContinuousGame(
        lambda a: [-(curvatures * (a[0] - top) ** 2).sum()],
        [Box(np.full(20, -np.inf), np.inf)],
        strategy="point",
    )
    for offset in 300, 0.01:
        found = eqg.exploitability(game, game.profile([top + offset]))
        assert 0.9 < found / (offset**2 * curvatures.sum()) < 1 + 1e-9  # A lower bound.


def test_a_hard_rule_is_refuted_but_never_confirmed():
    def payoff(actions):
        x, y = actions
        return x > y, jnp.abs(y - 0.123456789) < 1e-12  # The second win is too narrow to find.

    game = ContinuousGame(payoff, [Box(0, 1)] * 2, strategy="point")
    gap = eqg.measure_gap(game, game.profile([0.5, 0.99999]))
    assert gap.informative and gap.regrets[0] == 1
    gap = eqg.measure_gap(game, game.profile([1, 0.5]))
    assert not gap.informative and not gap.within(jnp.array(10.0))


def test_a_player_whose_payoff_ignores_their_action_does_not_blind_the_search():
    game = ContinuousGame(
        lambda a: jnp.stack([-((a[0] - a[1]) ** 2), a[0]]), [Box(0, 1)] * 2, strategy="point"
    )
    assert eqg.measure_gap(game, game.profile([0.3, 0.3])).within(jnp.array(1e-9))


def test_a_payoff_outside_jax_is_searched_without_gradients():
    def payoff(actions):
        (x,) = actions
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return [jax.pure_callback(lambda x: np.sin(5 * x), shape, x, vmap_method="expand_dims")]

    game = ContinuousGame(payoff, [Box(0, 1)], strategy="point")
    assert eqg.exploitability(game, game.profile([0])) == pytest.approx(1, abs=1e-6)
    assert eqg.measure_gap(game, game.profile([np.pi / 10])).within(jnp.array(1e-6))
