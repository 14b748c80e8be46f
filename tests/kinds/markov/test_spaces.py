"""Markov games with continuous actions, against Pakes and McGuire's iteration."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.references.markov_games import Ladder

KEY, UNIT = jr.key(0), eqg.Box(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ladder, is_sparse",
    [(Ladder(5), False), (Ladder(7, 1e7), True)],
)
def test_the_quality_ladder(ladder, is_sparse):
    solution = eqg.solve(game := ladder.game(is_sparse), key=KEY)
    effort, value = ladder.pakes_mcguire()
    assert solution.result == eqg.Result.CONVERGED and "state 11  action" in str(solution)
    actions = [strategy.action for strategy in solution.profile]
    np.testing.assert_allclose(
        actions, [effort.ravel(), effort.T.ravel()], atol=1e-9 * effort.max()
    )
    np.testing.assert_allclose(game.values(solution.profile)[0], value.ravel(), rtol=1e-9)


@pytest.mark.slow
def test_the_derivative_in_a_cost():
    def investment(cost):
        return eqg.solve(Ladder(3).game(True, cost), key=KEY).profile[0].action[0]

    low, high = (Ladder(3).pakes_mcguire(cost)[0][0, 0] for cost in (1 - 1e-5, 1 + 1e-5))
    np.testing.assert_allclose(jax.grad(investment)(1.0), (high - low) / 2e-5, rtol=1e-6)


def test_a_regret_counts_deviations_in_several_states():
    """Only effort in both of two states reaches the third, which pays 1 for ever."""

    def transition(state, actions):
        here, ahead = jax.nn.one_hot(jnp.stack([state, jnp.minimum(state + 1, 2)]), 3)
        return here + actions[0] * (ahead - here)

    game = eqg.MarkovGame(
        lambda s, a: [(s == 2) - 0.1 * a[0]], transition, 0.9, states=3, spaces=[UNIT]
    )
    regret = eqg.regrets(game, game.profile([[0, 0, 1]]))
    np.testing.assert_allclose(regret, [max(0.9 * 10 - 0.1, 1)], rtol=1e-10)


@pytest.mark.parametrize(
    "reward, transition, space, message",
    [
        (lambda s, a: a, lambda s, a: [a[0], 0.5], UNIT, "In state 0 at the actions .* sums to"),
        (lambda s, a: a, lambda s, a: [1.0], UNIT, "each of 2 next states"),
        (lambda s, a: a * 2, lambda s, a: [1, 0], UNIT, "each of 1 player"),
        (lambda s, a: a, lambda s, a: [1, 0], eqg.Box(0, 1, integer=True), "as tables"),
    ],
)
def test_bad_functions_are_named(reward, transition, space, message):
    with pytest.raises(ValueError, match=message):
        eqg.MarkovGame(reward, transition, 0.9, states=2, spaces=[space])
