"""SOS, follow-the-ridge, blocks of the Jacobian, and looking ahead along another dynamics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.core.names import named_arrays
from eqgames.core.trees import take
from eqgames.dynamics.base import field_at_rates
from eqgames.dynamics.modified import Rated, rates_by_player
from tests.dynamics.dense import Dense, assert_close, field, flat
from tests.dynamics.paths import KEY, path, sgd

THREE, TWO = Dense(0), Dense(1, (2, 3))
SG, CO = eqg.SimultaneousGradient(), eqg.ConsensusOptimization(0.2)


def steps_of(dense, method, rate, steps):
    solver = sgd(method, rate)
    return np.hstack(path(dense.game, solver, dense.split(dense.x), steps, dense.key))


@eqx.filter_jit
def at_rates(method, game, profile, key, rates):
    variables = method.init(game, profile, key)
    return field_at_rates(method, game, variables, key, rates_by_player(rates, variables))[0]


def test_blocks_are_those_of_the_dense_jacobian():
    @jax.jit
    def products(y):
        at = eqg.Derivatives(THREE.game, THREE.split(THREE.x), THREE.key)
        return at.block(0, 2, at.split(y)[2]), at.block_t(1, 2, at.split(y)[1])

    J, (a, b, c), y = THREE.J(THREE.x), THREE.own, THREE.y
    forward, back = products(y)
    assert_close(forward, J[a][:, c] @ y[c])
    assert_close(back, J[b][:, c].T @ y[b])
    at = eqg.Derivatives(eqg.saddle(), (jnp.ones(()), jnp.ones(())), KEY)
    with pytest.raises(ValueError, match="player 1's part"):
        at.block(0, 1, at.v)
    with pytest.raises(ValueError, match="no player 2"):
        at.block(0, 2, at.v[:1])


def test_stable_opponent_shaping_takes_the_published_steps():
    x, gamma, a, b, limits = THREE.x, 0.8, 0.1, 0.9, set()
    method = eqg.StableOpponentShaping(gamma, alignment=a, threshold=b)
    for found in steps_of(THREE, method, 0.1, 120):
        v = THREE.v(x)
        xi, chi = v + gamma * THREE.Jo(x) @ v, gamma * THREE.shaping(x)
        aligned = 1 if chi @ xi >= 0 else min(1, -a * (xi @ xi) / (chi @ xi))
        options = [1, aligned, v @ v if np.linalg.norm(v) < b else 1]
        limits.add(np.argmin(options))
        assert_close(found, x + 0.1 * (xi + min(options) * chi))
        x = found
    assert limits == {0, 1, 2}


def test_on_the_tandem_shaping_is_stable_where_lola_is_not():
    start = jnp.array(0.3), jnp.array(-0.5)
    for name, total in {"SOS": 1, "LOLA": 0.8 / 0.6}.items():
        x, y = path(eqg.tandem(), sgd(eqg.get_dynamics(name), 0.1), start, 300)
        assert_close(x[-1] + y[-1], total, 1e-6)


def ridge(x, rates, damping=0.0):
    (leader, follower), J, move = TWO.own, TWO.J(x), np.array(rates)[TWO.owner] * TWO.v(x)
    curvature = J[follower][:, follower] - damping * np.eye(3)
    move[follower] -= np.linalg.solve(curvature, J[follower][:, leader] @ move[leader])
    return move


def test_follow_the_ridge_takes_the_published_steps():
    x, rates = TWO.x, [0.02, 0.07]
    for found in steps_of(TWO, eqg.FollowTheRidge(), rates, 5):
        x = x + ridge(x, rates)
        assert_close(found, x)
    flow = at_rates(eqg.FollowTheRidge(damping=0.3), TWO.game, TWO.split(x), TWO.key, rates)
    assert_close(flat(flow.profile), ridge(x, rates, 0.3))


def test_a_follower_keeps_to_the_ridge_along_a_boundary():
    def payoff(actions):
        x, y = actions
        return x, y[1] - (y[0] - 0.5 * x - 0.1 * y[1]) ** 2

    game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1), eqg.Box([0, 0], [1, 1])], strategy="point")
    _, y = eqg.velocity(game, eqg.FollowTheRidge(), game.profile([0.4, [0.3, 1.0]]), key=KEY)
    assert_close(y.action, [0.5, 0])


def test_follow_the_ridge_says_where_it_cannot_run():
    variables = eqg.Variables((jnp.ones(()), jnp.ones(())))
    _, code = field(eqg.FollowTheRidge(), eqg.saddle(), variables, KEY)
    assert code == eqg.Result.LINEAR_SOLVE_FAILED
    with pytest.raises(ValueError, match="not 3 players"):
        eqg.velocity(THREE.game, eqg.FollowTheRidge(), THREE.split(THREE.x), key=KEY)


def consensus(x):
    return THREE.v(x) - 0.2 * THREE.J(x).T @ THREE.v(x)


def test_steps_look_ahead_along_any_base():
    rates = [0.05, 0.1, 0.0]
    x, each = THREE.x, np.array(rates)[THREE.owner]
    for found in steps_of(THREE, eqg.Extragradient(0.3, base=CO), rates, 4):
        x = x + each * consensus(x + 0.3 * consensus(x))
        assert_close(found, x)
    x = last = THREE.x
    for found in steps_of(THREE, eqg.OptimisticGradient(0.3, base=CO), rates, 4):
        x, last = x + each * consensus(x) + 0.3 * (each > 0) * (consensus(x) - consensus(last)), x
        assert_close(found, x)


@pytest.mark.parametrize("base", [None, SG, eqg.WeightedSum([SG])])
def test_the_optimistic_flow_at_unequal_rates(base):
    rates, x = [0.5, 2.0, 0.0], THREE.x
    each, method = np.array(rates)[THREE.owner], eqg.OptimisticGradient(0.3, base=base)
    matrix = THREE.identity - 0.3 * (each > 0)[:, None] * THREE.J(x)
    found = at_rates(method, THREE.game, THREE.split(x), THREE.key, rates)
    assert_close(flat(found.profile), np.linalg.solve(matrix, each * THREE.v(x)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "method"),
    [
        (TWO.game, eqg.Extragradient(0.1, base=eqg.FollowTheRidge(damping=3.0))),
        (TWO.game, eqg.OptimisticGradient(0.02, base=eqg.TwoTimescaleSymplecticSurgery())),
        (eqg.saddle(), eqg.OptimisticGradient(0.02, base=eqg.get_dynamics("BRF"))),
        (eqg.matching_pennies(), eqg.OptimisticGradient(0.2, base=eqg.Replicator())),
    ],
)
def test_short_steps_follow_the_flow_at_their_rates(game, method):
    rates, start, h = [0.5, 1.5], game.init(KEY), 1e-5
    optimizers = [optax.sgd(h * rate) for rate in rates]
    solver = eqg.Discrete(method, optimizers, responder_optimizer=optax.sgd(h))

    def advance(carry, index):
        profile, state = carry
        step = solver.step(game, profile, state, index, KEY)
        variables = eqg.Variables(profile, state.learned, state.memory)
        moved = jax.tree.map(lambda new, old: (new - old) / h, step.profile, profile)
        return (step.profile, step.state), (variables, moved)

    steps = jax.lax.scan(advance, (start, solver.init(game, start, KEY)), jnp.arange(40))[1]
    variables, moved = take(steps, -1)
    flow, _ = field(Rated(method, rates_by_player(rates, variables)), game, variables, KEY)
    assert_close(flat(moved), flat(flow.profile), 2e-4)


@pytest.mark.parametrize("around", [eqg.Extragradient, eqg.OptimisticGradient])
def test_looking_ahead_reaches_a_boundary_and_stays(around):
    game = eqg.ContinuousGame(lambda a: (a[0], -a[1]), [eqg.Box(0, 1)] * 2, strategy="point")
    start = game.profile([0.5, 0.5])
    x, y = path(game, sgd(around(0.2, base=CO), 0.03), start, 30)
    expected = np.minimum(0.5 + 0.03 * np.arange(1, 31), 1)
    assert_close([x.action, y.action], [expected, 1 - expected])


@pytest.mark.parametrize("around", [eqg.Extragradient, eqg.OptimisticGradient])
def test_a_base_keeps_its_variables_jumps_and_revisions(around):
    class Counting(eqg.AbstractDynamics):
        def init(self, game, profile, key):
            return eqg.Variables(profile, jnp.zeros(()), jnp.zeros(()))

        def field(self, game, variables, key):
            return eqg.Variables((variables.learned, variables.memory), jnp.ones(()), None), 0

        def revise(self, game, variables, index, key):
            return eqg.Variables(variables.profile, variables.learned, variables.memory + 10)

    start = jnp.zeros(()), jnp.zeros(())
    x, y = path(eqg.saddle(), sgd(around(0.5, base=Counting()), 1.0), start, 3)
    extra = around is eqg.Extragradient
    assert_close(x, [0.5, 2, 4.5] if extra else [0, 1.5, 4])
    assert_close(y, [0, 10, 30] if extra else [0, 15, 40])
    assert around(base=eqg.get_dynamics("BRE")).jumps()
    assert not around().jumps()


def test_with_no_base_the_stored_names_are_the_released_ones():
    variables = eqg.OptimisticGradient().init(eqg.saddle(), eqg.saddle().init(KEY), KEY)
    assert list(named_arrays(variables.memory)) == ["gradient/0", "gradient/1", "known"]


def test_a_subclass_of_a_base_is_followed_as_written():
    class Backwards(eqg.SimultaneousGradient):
        def field(self, game, variables, key):
            velocities, code = super().field(game, variables, key)
            return jax.tree.map(jnp.negative, velocities), code

    x = THREE.x
    assert_close(steps_of(THREE, Backwards(), 0.1, 1)[0], x - 0.1 * THREE.v(x))
    found = steps_of(THREE, eqg.Extragradient(0.3, base=Backwards()), 0.1, 1)
    assert_close(found[0], x - 0.1 * THREE.v(x - 0.3 * THREE.v(x)))
