import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eqgames as eqg
from tests.solvers.games import KEY, SADDLE, SG, Line, plain, point, walk


def answers(solver, steps):
    return walk(Line(), solver, point(0), steps)[1][0]


class Counter(eqg.AbstractSolver):
    """Moves to the step's index, and keeps a function in its state."""

    fails_at: int = -1

    def init(self, game, profile, key):
        return jnp.tanh

    def step(self, game, profile, state, index, key):
        code = jnp.where(index == self.fails_at, int(eqg.Result.LINEAR_SOLVE_FAILED), 0)
        moved = tuple(jnp.full_like(x, index) for x in profile)
        return eqg.Step(moved, state, jnp.float32(1), code)


def test_chain_switches_and_each_stage_counts_from_zero():
    solver = eqg.Chain(plain(10.0), eqg.Chain(Counter(), plain(0.5), after=3), after=2)
    steps, (x,) = walk(Line(), solver, point(0), 7)
    assert_array_equal(x, [10, 20, 0, 1, 2, 2.5, 3])
    assert_array_equal(steps.elapsed, [10, 10, 1, 1, 1, 0.5, 0.5])


def test_chain_hands_over_the_answer_not_the_iterate():
    solver = eqg.Chain(eqg.Averaged(plain(1.0)), eqg.Averaged(plain(2.0)), after=3)
    assert_allclose(answers(solver, 5), [1, 1.5, 2, 4, 5])


def test_best_so_far_keeps_the_best_while_the_solver_goes_on():
    steps, (best,) = walk(Line(), eqg.BestSoFar(plain(0.3)), point(0), 6)
    assert_allclose(best, [0.3, 0.6, 0.9, 0.9, 0.9, 0.9])
    assert_allclose(steps.profile[0][-1], 1.8)


def test_best_so_far_counts_the_start_and_compares_at_its_interval():
    assert_allclose(answers(eqg.BestSoFar(plain(3.0)), 2), [0, 0])
    assert_allclose(answers(eqg.BestSoFar(plain(0.3), every=2), 6), [0, 0.6, 0.6, 1.2, 1.2, 1.2])


def test_best_so_far_never_prefers_a_score_that_is_not_a_number():
    solver = eqg.BestSoFar(plain(1.0), metric=lambda game, x, key: jnp.sqrt(2.5 - x[0]))
    assert_allclose(answers(solver, 4), [1, 2, 2, 2])


@pytest.mark.parametrize("power", [0, 1])
def test_averaged_weighs_the_steps_after_the_burn_in(power):
    expected = [
        np.average(np.arange(3, 3 + n), weights=np.arange(1, n + 1) ** power) for n in (1, 2, 3)
    ]
    assert_allclose(answers(eqg.Averaged(plain(1.0), after=2, power=power), 5), [1, 2, *expected])


def test_averaged_works_in_sequence_space():
    game = eqg.get_game("kuhn2")
    steps, averages = walk(game, eqg.Averaged(plain(5.0)), game.uniform(), 20)
    plans = eqx.filter_jit(jax.vmap(lambda strategy: strategy.plan()))
    assert_allclose(plans(averages[0])[-1], plans(steps.profile[0]).mean(axis=0), atol=1e-12)
    assert not np.allclose(averages[0].probs[-1], steps.profile[0].probs.mean(axis=0), atol=1e-3)


def test_a_long_average_stays_accurate_in_float32(float32):
    game = eqg.get_game("rps3")
    start = game.profile([[0.6, 0.3, 0.1], [0.2, 0.2, 0.6]])
    steps, averages = walk(game, eqg.Averaged(plain(1e-4)), start, 300_000)
    exact = np.asarray(steps.profile[0].probs, float).mean(axis=0)
    assert_allclose(averages[0].probs[-1], exact, atol=1e-5)


def test_alternating_is_gauss_seidel_with_a_momentum_for_each_player():
    solver = eqg.Alternating(eqg.Discrete(SG, optax.sgd(0.1, momentum=0.5)))
    _, found = walk(SADDLE, solver, point(1, 2), 5)
    x, y, mx, my = 1.0, 2.0, 0.0, 0.0
    for _ in range(5):
        mx = 0.5 * mx + y
        x += 0.1 * mx
        my = 0.5 * my - x
        y += 0.1 * my
    assert_allclose([found[0][-1], found[1][-1]], [x, y])


@pytest.mark.parametrize("fresh_noise", [False, True])
def test_alternating_turns_share_their_noise_unless_it_is_fresh(fresh_noise):
    game = eqg.Game(lambda x, key: jax.random.normal(key) * jnp.stack(x), lambda key: (0.0, 0.0))
    solver = eqg.Alternating(plain(1.0), fresh_noise=fresh_noise)
    options = {"key": KEY, "steps": 4, "trials": 2000, "estimator": False}
    ends = np.array(eqg.solve(game, solver, **options).profile)
    expected = 4 * (np.eye(2) if fresh_noise else np.ones((2, 2)))
    assert_allclose(np.cov(ends), expected, atol=0.4)


def test_alternating_and_averaged_commute():
    inside = walk(SADDLE, eqg.Alternating(eqg.Averaged(plain(0.3))), point(1, 2), 5)[1]
    outside = walk(SADDLE, eqg.Averaged(eqg.Alternating(plain(0.3))), point(1, 2), 5)[1]
    assert_allclose(inside, outside)


def test_a_failure_passes_through_every_wrapper():
    solver = eqg.BestSoFar(
        eqg.Averaged(eqg.Chain(plain(1.0), eqg.Alternating(Counter(1)), after=1))
    )
    steps, _ = walk(Line(), solver, point(0), 3)
    assert_array_equal(steps.result, [0, 0, eqg.Result.LINEAR_SOLVE_FAILED])


def test_each_player_has_an_optimiser():
    solver = eqg.Discrete(SG, [optax.sgd(0.1), optax.adam(0.5)])
    steps, (x, y) = walk(SADDLE, solver, point(1, 2), 1)
    assert_allclose([x[0], y[0], steps.elapsed[0]], [1.2, 1.5, 0.3], rtol=1e-6)


@pytest.mark.slow
def test_a_nest_solves_and_resumes_across_its_switch():
    game = eqg.get_game("mp2")
    flow = eqg.Averaged(eqg.Continuous(SG, dt=0.5))
    finish = eqg.Alternating(plain(0.5, eqg.Extragradient(1.0)))
    solver = eqg.BestSoFar(eqg.Chain(flow, finish, after=60))
    first = eqg.solve(game, solver, key=KEY, steps=50, trials=8)
    second = eqg.solve(game, solver, key=KEY, steps=50, init=first)
    assert (np.diff(first.history["exploitability"]) <= 1e-12).all()
    assert_allclose(second.history.time[:, -1], 50)
    assert second.exploitability.max() < first.exploitability.max() / 10


def test_a_sweep_over_gamma_is_one_trace():
    traces = []

    @jax.jit
    @jax.vmap
    def radius(gamma):
        traces.append(gamma)
        solver = eqg.Averaged(plain(0.1, eqg.Extragradient(gamma)), after=10)
        return jnp.hypot(*walk(SADDLE, solver, point(1, 0), 10)[1])[-1]

    gammas = np.array([0.0, 0.1, 0.5])
    assert_allclose(radius(gammas), np.hypot(1 - 0.1 * gammas, 0.1) ** 10)
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: eqg.Chain(s, s, after=-1), "`after`"),
        (lambda s: eqg.Averaged(s, power=-1), "`power`"),
        (lambda s: eqg.BestSoFar(s, every=0), "`every`"),
        (lambda s: eqg.BestSoFar(s, metric="distanse"), "Did you mean 'distance'"),
        (lambda s: answers(eqg.BestSoFar(s, metric=lambda *_: jnp.ones(2)), 1), "one number"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(plain(0.1))
