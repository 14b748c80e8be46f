"""Each field against its dense computation, on random stochastic games of three unequal players."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqgames as eqg
from tests.dynamics.dense import WITH_GAMMA, Dense, assert_close, direction, field, field_at, flat

SEEDS = range(20)
ETA = np.array([0.01, 0.02, 0.03])


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_GAMMA)
def test_field_equals_dense_computation(name):
    for case in map(Dense, SEEDS):
        dynamics = WITH_GAMMA[name](case.gamma)
        velocity, code = field_at(dynamics, case.game, case.split(case.x), case.key)
        assert code == 0
        assert_close(velocity, case.field(name), 1e-8 if name == "LSS" else 1e-10)


@pytest.mark.parametrize("sizes", [(2, 3), (2, 3, 4)])
def test_lola_is_first_order_in_differentiation_through_the_opponents_step(sizes):
    @jax.jit
    def through_step(utilities, own, x, gamma, key):
        def after_step(x):
            v = (jax.jacobian(utilities.of_vector)(x, key) * own).sum(axis=0)
            moved = x[None] + gamma * v[None] * ~own
            return jnp.diag(jax.vmap(utilities.of_vector, (0, None))(moved, key))

        return (jax.jacobian(after_step)(x) * own).sum(axis=0)

    for seed in range(5):
        case = Dense(seed, sizes)
        at_zero, up, down = (
            through_step(case.utilities, case.own, case.x, gamma, case.key)
            for gamma in (0.0, 1e-6, -1e-6)
        )
        lola = eqg.OpponentLearningAwareness(case.gamma)
        velocity, _ = field_at(lola, case.game, case.split(case.x), case.key)
        assert_close(velocity, at_zero + case.gamma * (up - down) / 2e-6, 1e-7)


def test_lola_shaping_coefficient():
    case = Dense(0)
    printed = eqg.OpponentLearningAwareness(case.gamma, shaping=-1)
    velocity, _ = field_at(printed, case.game, case.split(case.x), case.key)
    assert_close(velocity, case.field("LA") - case.gamma * case.shaping(case.x))


def test_two_timescale_surgery():
    dynamics = eqg.TwoTimescaleSymplecticSurgery(damping=0.01, speed=7)
    for case in map(Dense, SEEDS):
        v, J, z = case.v(case.x), case.J(case.x), case.y
        chase = -7 * (J.T @ J @ z + 0.01 * z - J.T @ v)
        variables = eqg.Variables(case.split(case.x), memory=jnp.asarray(z))
        velocities, _ = field(dynamics, case.game, variables, case.key)
        assert_close(flat(velocities.profile), v + J.T @ z)
        assert_close(velocities.memory, chase)
        step, _ = direction(dynamics, case.game, variables, case.key, jnp.asarray(ETA))
        assert_close(step.memory, z + ETA.mean() * chase)


def test_extragradient_descent_ascent():
    for case in map(Dense, SEEDS):
        x, y, gamma = case.x, case.y, case.gamma
        in_x, in_y = case.phi_gradients(x, y)
        in_x, in_y = case.phi_gradients(x - gamma * in_x, y + gamma * in_y)
        variables = eqg.Variables(case.split(x), case.split(y))
        velocities, _ = field(eqg.ExtragradientDescentAscent(gamma), case.game, variables, case.key)
        assert_close(flat(velocities.profile), -in_x)
        assert_close(flat(velocities.learned), in_y)


def test_augmented_descent_ascent():
    for case in map(Dense, SEEDS):
        x, y, alpha = case.x, case.y, 2.0
        for _ in range(4):
            y = y + case.gamma * (case.phi_gradients(x, y)[1] - alpha * (y - x))
        descent = -(case.phi_gradients(x, y)[0] - alpha * (x - y))
        ada = eqg.ExploitabilityDescent(eqg.AscentResponder(case.gamma, steps=4, alpha=alpha))
        variables = eqg.Variables(case.split(x), memory=case.split(case.y))
        step, _ = direction(ada, case.game, variables, case.key, jnp.asarray(ETA))
        assert_close(flat(step.profile), descent)
        assert_close(flat(step.memory), y)
        for _ in range(36):  # The flow lets the warm start settle for nine more rounds.
            y = y + case.gamma * (case.phi_gradients(x, y)[1] - alpha * (y - x))
        descent = -(case.phi_gradients(x, y)[0] - alpha * (x - y))
        velocities, _ = field(ada, case.game, variables, case.key)
        assert_close(flat(velocities.profile), descent)
        assert_close(flat(velocities.memory), 10 * (y - case.y))


def test_exploitability_descent_on_random_normal_form_games():
    def exploitability(payoffs, logits):
        p, q, r = (np.exp(z) / np.exp(z).sum() for z in np.split(logits, [2, 5]))
        values = (payoffs[0] @ r @ q, p @ (payoffs[1] @ r), q @ np.tensordot(p, payoffs[2], 1))
        return sum(g.max() - g @ s for g, s in zip(values, (p, q, r), strict=True))

    for seed in SEEDS:
        case = Dense(seed)
        payoffs = np.random.default_rng(seed).normal(size=(3, 2, 3, 4))
        slope = [
            exploitability(payoffs, case.x + h) - exploitability(payoffs, case.x - h)
            for h in 1e-6 * case.identity
        ]
        profile = tuple(map(eqg.Mixed, case.split(case.x)))
        velocity, _ = field_at(
            eqg.get_dynamics("ED"), eqg.NormalFormGame(payoffs), profile, case.key
        )
        assert_close(velocity, -np.array(slope) / 2e-6, 1e-8)


@pytest.mark.parametrize("eta", [ETA, np.array([0.01, 0.0, 0.03])])
def test_optimistic_steps_use_each_players_step_size(eta):
    case = Dense(0)
    dynamics = eqg.OptimisticGradient(case.gamma)
    start = dynamics.init(case.game, case.split(case.y), case.key)
    first, _ = direction(dynamics, case.game, start, case.key, jnp.asarray(eta))
    assert_close(flat(first.profile), case.v(case.y))

    variables = eqg.Variables(case.split(case.x), memory=first.memory)
    second, _ = direction(dynamics, case.game, variables, case.key, jnp.asarray(eta))
    ratios = np.array([case.gamma / size if size else 0 for size in eta])[case.owner]
    assert_close(flat(second.profile), case.v(case.x) + ratios * (case.v(case.x) - case.v(case.y)))
