"""The methods that solve a linear system: large systems, failures and transformations."""

import jax
import jax.numpy as jnp
import jax.random as jr
import lineax as lx
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.dynamics.dense import WITH_GAMMA, Dense, assert_close, field, field_at, flat

KEY = jr.key(0)
FAILED = eqg.Result.LINEAR_SOLVE_FAILED
PCGD = eqg.PolymatrixCompetitiveGradient


def coordination(size):
    """Both players get x·y, so that I - γJ is singular at γ = 1."""

    def utilities(profile):
        return jnp.stack([profile[0] @ profile[1]] * 2)

    return eqg.Game(utilities, lambda key: (jnp.ones(size), 2 * jnp.ones(size)))


@pytest.mark.parametrize("name", ["PCGD", "LSS"], ids=["iterative", "tabulated in batches"])
def test_larger_systems(name):
    case = Dense(0, (20, 30, 41))
    velocity, code = field_at(WITH_GAMMA[name](case.gamma), case.game, case.split(case.x), case.key)
    assert code == 0
    assert_close(velocity, case.field(name), 1e-7)


def test_chosen_solver_is_used_and_its_failure_reported():
    case = Dense(0)
    arguments = (case.game, case.split(case.x), case.key)
    velocity, code = field_at(eqg.LocalSymplecticSurgery(linear_solver=lx.QR()), *arguments)
    assert code == 0
    assert_close(velocity, case.field("LSS"), 1e-8)
    hasty = lx.BiCGStab(1e-12, 1e-12, max_steps=1)
    assert field_at(PCGD(case.gamma, linear_solver=hasty), *arguments)[1] == FAILED


@pytest.mark.parametrize("size", [1, 40], ids=["direct", "iterative"])
def test_float32_sweep_with_derivatives(size, float32):
    """One batch holds a plain case, a singular one, v = 0, a tiny v and a NaN."""
    game = coordination(size)

    def first_velocity(gamma, scale):
        profile = tuple(scale * x for x in game.init(KEY))
        velocities, code = PCGD(gamma).field(game, eqg.Variables(profile), KEY)
        return velocities.profile[0][0], code

    gammas = jnp.array([0.5, 1.0, 0.5, 0.5, 0.5])
    scales = jnp.array([1.0, 1.0, 0.0, 1e-30, jnp.nan])
    sweep = jax.jit(jax.vmap(jax.value_and_grad(first_velocity, has_aux=True)))
    (velocities, codes), slopes = sweep(gammas, scales)
    assert codes.tolist() == [0, FAILED, 0, 0, 0]
    # The velocity is (2 + γ) / (1 - γ²).
    sound = np.array([0, 2, 3])
    np.testing.assert_allclose(velocities[sound], scales[sound] * 2.5 / 0.75, rtol=1e-5)
    np.testing.assert_allclose(slopes[sound], scales[sound] * 3.25 / 0.75**2, rtol=1e-5)
    assert np.isnan(velocities[4])


def test_jacobian_at_rest():
    game = eqg.get_game("saddle")

    def velocity(x):
        variables = eqg.Variables(tuple(x))
        return jnp.stack(PCGD(0.3).field(game, variables, KEY)[0].profile)

    J = np.array([[0.0, 1], [-1, 0]])
    expected = np.linalg.solve(np.eye(2) - 0.3 * J, J)
    assert_close(jax.jit(jax.jacfwd(velocity))(jnp.zeros(2)), expected)


def test_surgery_in_float32_with_a_singular_jacobian_and_large_payoffs():
    rng = np.random.default_rng(0)
    payoffs, logits = 100 * rng.normal(size=(2, 4, 4)), rng.normal(size=(2, 4))

    def velocity(dtype):
        game = eqg.NormalFormGame(payoffs.astype(dtype))
        profile = tuple(map(eqg.Mixed, logits.astype(dtype)))
        velocities, code = field(eqg.get_dynamics("LSS"), game, eqg.Variables(profile), KEY)
        assert code == 0
        assert flat(velocities).dtype == dtype
        return flat(velocities)

    exact = velocity(np.float64)
    assert np.linalg.norm(velocity(np.float32) - exact) < 1e-3 * np.linalg.norm(exact)


def test_failure_reaches_the_solution_and_keeps_the_profile():
    game = coordination(1)
    solution = eqg.solve(game, eqg.Discrete(PCGD(1.0), optax.sgd(0.1)), key=KEY, steps=3)
    assert solution.result == FAILED
    assert_close(flat(solution.profile), [1, 2])
