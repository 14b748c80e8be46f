"""Every dynamics runs on a game with shared constraints, through the player who sets the prices."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.dynamics.registry import DYNAMICS
from tests.kinds.constrained.test_shared import actions, targets, total

GAME = eqg.ContinuousGame(targets, [eqg.Box(-2, 2)] * 2, constraints=total)
# LOLA's rest points are not equilibria, and BRE chatters by about one step.
NEAR = {"LOLA": 0.1, "BRE": 0.01}


@pytest.mark.slow
@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("name", [name for name in DYNAMICS if name != "ED"])
def test_each_method_finds_the_variational_equilibrium(name, time):
    method = eqg.get_dynamics(name)
    solver = eqg.Discrete(method, optax.sgd(0.03))
    solver = solver if time == "discrete" else eqg.Continuous(method, dt=0.03)
    solution = eqg.solve(GAME, solver, key=jr.key(0), steps=3000, metrics=[])
    np.testing.assert_allclose(actions(solution), [0.75, 0.25], atol=NEAR.get(name, 1e-3))
    if name != "LSS":  # It is made for zero-sum games, and here its price hardly moves.
        np.testing.assert_allclose(solution.multipliers, 0.5, atol=NEAR.get(name, 1e-3))


def test_the_priced_game_against_its_formula():
    game = eqg.PricedGame(GAME, penalty=4.0)
    profile = (*GAME.profile([1.0, 0.25]), game.prices(jnp.array([3.0])))
    bill = 3 * 0.25 + 2 * 0.25**2
    np.testing.assert_allclose(game.utilities(profile), [-bill, -(0.25**2) - bill, bill])


@pytest.mark.slow
def test_compare_counts_the_violation():
    """A solver that stays at the players' targets has no regret, and must not win."""
    still = eqg.Discrete(eqg.get_dynamics("SG"), [optax.sgd(0.1), optax.sgd(0.1), optax.sgd(0.0)])
    moving = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.1))
    found = eqg.compare(
        GAME, {"still": still, "moving": moving}, key=jr.key(0), steps=500, trials=2
    )
    np.testing.assert_allclose(found["still"].mean[-1], 0.5)
    assert found["moving"].mean[-1] < 1e-9


def test_a_solvers_own_first_iterate_is_kept():
    class FromOne(eqg.Newton):
        def first_iterate(self, game, profile):
            return jax.tree.map(jnp.ones_like, profile)

    game = eqg.river_basin()
    first = eqg.Priced(FromOne()).first_iterate(game, game.init(jr.key(0)))
    assert [float(strategy.action) for strategy in first] == [1, 1, 1]


def test_the_penalty_is_a_field_that_can_be_replaced():
    solver = dataclasses.replace(eqg.Priced(eqg.Newton()), penalty=0.5)
    assert solver.reduction.game(eqg.river_basin()).penalty == 0.5
