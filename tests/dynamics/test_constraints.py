"""Feasible sets: equilibria on the boundary are rest points, and nothing is evaluated outside."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.dynamics.dense import WITH_GAMMA, assert_close, direction, field_at, flat

KEY = jr.key(0)
REST = ([0.0, 0.5], [0.5, 0.5, 0.0])
METHODS = {name: eqg.get_dynamics(name) for name in (*WITH_GAMMA, "EDA", "ADA")}
METHODS["two-timescale LSS"] = eqg.TwoTimescaleSymplecticSurgery()


def payoff(actions):
    """Zero-sum and strictly concave-convex; NaN, with its gradient, outside the spaces."""
    a, b = actions
    da, db = a - jnp.array(REST[0]), b - jnp.array(REST[1])
    coupling = jnp.array([[1.0, -2.0, 0.5], [3.0, 1.0, -1.0]])
    u = da @ coupling @ db - da @ da + db @ db - 2 * a[0] + 3 * b[2] + b.sum()
    u *= jnp.where((a.min() < 0) | (b.min() < 0), jnp.nan, 1)
    return u, -u


GAME = eqg.ContinuousGame(payoff, [eqg.Box([0, 0], [1, 1]), eqg.Simplex(3)], strategy="point")


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_boundary_equilibrium_is_a_rest_point_and_nearby_fields_are_feasible(name):
    velocity, code = field_at(METHODS[name], GAME, GAME.profile(REST), KEY)
    assert code == 0
    assert_close(velocity, 0)

    near = GAME.profile(([0.01, 0.6], [0.4, 0.59, 0.01]))
    velocity, code = field_at(METHODS[name], GAME, near, KEY)
    assert code == 0
    assert np.isfinite(velocity).all() and np.abs(velocity).max() > 0.01
    assert_close(velocity[2:].sum(), 0)


@pytest.mark.parametrize("name", ["SGA", "PCGD"])
def test_on_a_face_the_field_is_that_of_the_game_on_the_face(name):
    def on_face(profile):
        s, t = profile
        b = jnp.array(REST[1]) + t * jnp.array([1, -1, 0]) / 2**0.5
        return payoff((jnp.array([0, s]), b))

    reduced = eqg.Game(on_face, lambda key: (0.0, 0.0))
    (s, t), _ = field_at(METHODS[name], reduced, (jnp.array(0.6), jnp.array(0.1 * 2**0.5)), KEY)
    velocity, _ = field_at(METHODS[name], GAME, GAME.profile(([0, 0.6], [0.6, 0.4, 0])), KEY)
    assert_close(velocity, [0, s, t / 2**0.5, -t / 2**0.5, 0], 1e-9)


def test_optimism_does_not_throw_a_player_off_the_boundary_on_arrival():
    dynamics, sizes = METHODS["OP"], jnp.full(2, 1e-3)
    before = dynamics.init(GAME, GAME.profile(([1e-3, 0.5], REST[1])), KEY)
    step, _ = direction(dynamics, GAME, before, KEY, sizes)
    arrived = eqg.Variables(GAME.profile(REST), memory=step.memory)
    step, _ = direction(dynamics, GAME, arrived, KEY, sizes)
    assert flat(step.profile)[0] == 0
