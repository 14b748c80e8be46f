"""Rates, schedules, noise and the modified flow, against closed forms and plain NumPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import eqgames as eqg
from tests.solvers.games import KEY, SADDLE, SG, Line, plain, point, walk

TURN = np.array([[0.0, 1], [-1, 0]])  # The saddle's Jacobian.
BOWL = eqg.Game(lambda p: -(jnp.stack(p) ** 2) / 2, SADDLE.init)
CURVED = eqg.Game(lambda p: [jnp.sin(p[0] * p[1]) - p[0] ** 4, -p[0] * p[1] ** 3], SADDLE.init)


def end(game, solver, start, steps):
    return np.array([leaf[-1] for leaf in walk(game, solver, start, steps)[1]])


def distance(game, solver, steps, **options):
    both = eqg.compare_with_flow(game, solver, key=KEY, steps=steps, estimator=False, **options)
    return float(both.distance.max())


def test_rates_scale_each_players_velocity():
    found = end(SADDLE, eqg.Continuous(SG, 0.5, rates=[1, 4]), point(1, 0), 4)
    assert_allclose(found, expm(2 * np.diag([1, 4]) @ TURN)[:, 0], atol=1e-7)


def test_optimism_at_unequal_rates_extrapolates_the_path_that_is_taken():
    flow = eqg.Continuous(eqg.OptimisticGradient(0.3), 2.0, rates=jnp.array([1.0, 4]))
    field = np.linalg.solve(np.eye(2) - 0.3 * TURN, np.diag([1, 4]) @ TURN)
    assert_allclose(end(SADDLE, flow, point(1, 0), 1), expm(2 * field)[:, 0], atol=1e-7)


UNEQUAL = {
    "a list": lambda h: eqg.Discrete(SG, [optax.sgd(h), optax.sgd(9 * h)]),
    "labels": lambda h: eqg.Discrete(
        SG, optax.multi_transform({0: optax.sgd(h), 1: optax.sgd(9 * h)}, (0, 1))
    ),
    "optimism": lambda h: eqg.Discrete(eqg.get_dynamics("OP"), [optax.sgd(h), optax.sgd(9 * h)]),
    "responder": lambda h: eqg.Discrete(
        eqg.get_dynamics("EDA"), optax.sgd(h), responder_optimizer=optax.sgd(9 * h)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNEQUAL)
def test_steps_at_unequal_rates_are_near_their_own_flow(name):
    assert distance(SADDLE, UNEQUAL[name](2e-4), 2500, init=(1.0, 0.0)) < 0.01


@pytest.mark.slow
def test_a_given_flow_takes_the_rates_of_a_wrapped_solver_unless_it_has_its_own():
    solver, start = eqg.Alternating(UNEQUAL["a list"](2e-4)), (1.0, 0.0)
    assert distance(SADDLE, solver, 2500, init=start, flow=eqg.Continuous(SG)) < 0.01
    assert distance(SADDLE, solver, 2500, init=start, flow=eqg.Continuous(SG, rates=[1, 1])) > 1


@pytest.mark.slow
@pytest.mark.parametrize("rates", [(1.0, 1.0), (0.5, 1.5)])
def test_steps_approach_the_modified_flow_at_order_two(rates):
    method = eqg.OpponentLearningAwareness(lambda t: 0.5 * jnp.cos(3 * t))

    @jax.jit
    def error(h, steps):
        def last(solver):
            return jnp.stack(walk(CURVED, solver, point(0.8, 0.5), 64)[1])[:, steps - 1]

        discrete = last(eqg.Discrete(method, [optax.sgd(h * rate) for rate in rates]))
        flows = (eqg.Continuous(f, h, rates=rates) for f in (method, eqg.ModifiedFlow(method, h)))
        return jnp.stack([jnp.linalg.norm(last(flow) - discrete) for flow in flows])

    assert_allclose(np.log2(error(1 / 32, 32) / error(1 / 64, 64)), [1, 2], atol=0.1)


@pytest.mark.slow
def test_the_modified_flow_of_a_rotation_spirals_out():
    method = eqg.ModifiedFlow(SG, 0.1)
    assert_allclose(eqg.local_stability(SADDLE, method, [0, 0]).eigenvalues, [0.05 + 1j, 0.05 - 1j])
    options = {"steps": 30, "init": (1.0, 0.0)}
    near = distance(SADDLE, plain(0.1), flow=eqg.Continuous(method), **options)
    assert near < 0.1 * distance(SADDLE, plain(0.1), **options)


@pytest.mark.slow
def test_the_modified_flow_covers_what_a_responder_learns():
    game, method = eqg.get_game("mp2"), eqg.get_dynamics("EDA")
    flow = eqg.Continuous(eqg.ModifiedFlow(method, 0.02))
    assert distance(game, plain(0.02, method), 50, flow=flow) < 1e-4


class Ramp(eqg.AbstractGradientDynamics):
    time: eqg.Schedule = eqg.Schedule()

    def equation(self, at):
        return self.time * at.v


def test_a_dynamics_reads_the_time_everywhere():
    assert_allclose(end(Line(), eqg.Continuous(Ramp(), 0.5), point(0), 4), [2.0])
    assert_allclose(end(Line(), plain(0.5, Ramp()), point(0), 4), [0.5 * (0 + 0.5 + 1 + 1.5)])
    assert eqg.velocity(Line(), Ramp(), (0.0,), key=KEY, time=3) == (3.0,)
    term, y0 = eqg.ode_term(Line(), Ramp(), (0.0,), key=KEY)
    assert_allclose(diffrax.diffeqsolve(term, diffrax.Heun(), 0, 2, 0.5, y0).ys.profile, [[2.0]])
    hastening = eqg.Continuous(SG, 0.5, rates=[lambda t: t])
    assert_allclose(end(Line(), hastening, point(0), 4), [2.0])


def test_gamma_follows_an_optax_schedule_of_the_time_and_a_resumed_run_goes_on():
    solver = plain(0.1, eqg.Extragradient(optax.linear_schedule(0.5, 0.0, 2)))
    x = np.array([1.0, 0])
    for k in range(30):
        x = x + 0.1 * TURN @ (x + max(0.5 - 0.025 * k, 0) * TURN @ x)
    options = {"key": KEY, "steps": 15, "estimator": False}
    half = eqg.solve(SADDLE, solver, init=(1.0, 0.0), **options)
    assert_allclose(eqg.solve(SADDLE, solver, init=half, **options).profile, x, atol=1e-6)


def test_a_schedule_reads_what_it_closes_over_when_it_is_given():
    top, found = [0.0], []

    def gamma(time):
        return top[0] / (1 + time)

    for top[0] in (0.5, 0.25):
        found.append(end(SADDLE, plain(1.0, eqg.Extragradient(gamma)), point(1, 0), 1)[0])
    assert_allclose(found, [0.5, 0.75])


def test_time_does_not_drift_in_float32(float32):
    steps = walk(Line(), plain(1e-3, Ramp()), point(0), 200_000)[0]
    assert_allclose(steps.state.stopwatch.time[-1], 200, rtol=1e-6)


def test_a_checkpoint_refuses_another_schedule(tmp_path):
    def run(top):
        solver = plain(0.1, eqg.Extragradient(lambda t: top / (1 + t)))
        return eqg.solve(
            SADDLE, solver, key=KEY, steps=3, checkpoint=tmp_path / "a", estimator=False
        )

    assert run(0.5).profile == run(0.5).profile
    with pytest.raises(eqg.SolutionFileError, match="gamma"):
        run(0.4)


def ends(game, flow, start, steps, trials=4000):
    options = {"steps": steps, "trials": trials, "init": start, "estimator": False}
    return np.array(eqg.solve(game, flow, key=KEY, **options).profile)


ADAPTIVE = {
    "solver": diffrax.HalfSolver(diffrax.Heun()),
    "stepsize_controller": diffrax.PIDController(0, 0.03, dtmin=1e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": diffrax.Heun(), "dt0": 0.07}, ADAPTIVE],
)
def test_a_noisy_flow_has_the_variance_of_ornstein_and_uhlenbeck(options):
    rates, noise = np.array([1.0, 2.0]), np.array([0.3, 1.0])
    flow = eqg.Continuous(SG, 0.25, rates=rates, noise=list(noise), **options)
    found = ends(BOWL, flow, (1.0, 1.0), 4)
    assert_allclose(found.var(axis=1), noise**2 * (1 - np.exp(-2 * rates)) / (2 * rates), rtol=0.07)
    assert_allclose(found.mean(axis=1), np.exp(-rates), atol=0.025)
    assert abs(np.corrcoef(found)[0, 1]) < 0.05


def test_noise_that_depends_on_the_profile_and_the_time_is_itos(float32):
    flow = eqg.Continuous(SG, 0.5, dt0=0.01, noise=lambda t, profile: (profile[0], t))
    still = eqg.Game(lambda p: 0 * jnp.stack(p), SADDLE.init)
    x, y = ends(still, flow, (1.0, 0.0), 2)
    assert_allclose([np.log(x).mean(), np.log(x).var(), y.var()], [-0.5, 1, 1 / 3], rtol=0.1)


@pytest.mark.slow
def test_a_noisy_flow_is_differentiable_in_its_noise():
    def last(noise):
        return walk(BOWL, eqg.Continuous(SG, 0.1, noise=noise), point(0, 0), 3)[1][0][-1]

    value, slope = jax.value_and_grad(last)(0.5)
    assert_allclose(value, 0.5 * slope)


def test_noise_keeps_to_the_box():
    game = eqg.cournot([0.1, 0.9])
    flow = eqg.Continuous(SG, 0.01, noise=1.0)
    path = walk(game, flow, game.profile([0.4, 0.0]), 50)[1][1].action
    assert path.min() == 0 < path.max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": [1, -1]}, "non-negative"),
        ({"rates": [1, 1, 1]}, "3 speeds for 2 players"),
        ({"rates": [1, lambda t: t - 1]}, "non-negative"),
        ({"noise": -1}, "non-negative"),
        ({"noise": [1, 1, 1]}, "each of the 2 players"),
        ({"noise": lambda t, p: (jnp.ones(3), 0)}, "shaped like their strategy"),
        ({"noise": 1, "solver": diffrax.Tsit5()}, "not for `noise`"),
        ({"noise": lambda t, p: p, "solver": diffrax.ShARK()}, "numbers"),
        ({"noise": 1, "adjoint": diffrax.BacksolveAdjoint()}, "misses the `noise`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        walk(SADDLE, eqg.Continuous(SG, **options), point(1, 0), 1)


def test_each_player_follows_their_own_method():
    method = eqg.ByPlayer([eqg.Extragradient(0.3), SG])
    field = np.stack([(TURN + 0.3 * TURN @ TURN)[0], TURN[1]])
    steps = np.linalg.matrix_power(np.eye(2) + 0.1 * field, 10)
    assert_allclose(end(SADDLE, plain(0.1, method), point(1, 0), 10), steps[:, 0])
    found = end(SADDLE, eqg.Continuous(method, 1.0, rates=[2, 1]), point(1, 0), 1)
    assert_allclose(found, expm(np.diag([2, 1]) @ field)[:, 0], atol=1e-7)
    with pytest.raises(ValueError, match="2 dynamics for 1 players"):
        end(Line(), plain(0.1, method), point(0), 1)


def test_a_players_method_keeps_its_memory_and_what_it_learns():
    optimizers = [optax.sgd(0.1), optax.sgd(0.2)]
    method = eqg.ByPlayer([eqg.OptimisticGradient(0.1), eqg.ExtragradientDescentAscent(0.0)])
    (x, y), deviations, last = (1.0, 0.5), np.array([1.0, 0.5]), 0.5
    for _ in range(5):  # The Nikaido–Isoda function is a y - x b, for deviations (a, b).
        moved = x + 0.1 * (2 * y - last), y - 0.2 * deviations[0]
        deviations, last, (x, y) = deviations + 0.2 * np.array([y, -x]), y, moved
    assert_allclose(end(SADDLE, eqg.Discrete(method, optimizers), point(1, 0.5), 5), [x, y])
