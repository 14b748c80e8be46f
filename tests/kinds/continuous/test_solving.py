import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.kinds.continuous.exact import glicksberg_gross

KEY = jr.key(0)


def run(game, solver, profile, steps):
    """The profile after `steps` steps, without the cost of compiling `solve`."""

    def step(index, carry):
        moved = solver.step(game, *carry, index, jr.fold_in(KEY, index))
        return moved.profile, moved.state

    return jax.lax.fori_loop(0, steps, step, (profile, solver.init(game, profile, KEY)))[0]


def actions_reached(game, solver, steps):
    profile = jax.jit(lambda: run(game, solver, game.init(KEY), steps))()
    return np.array([point.action for point in profile])


def test_gradient_steps_reach_cournot_s_closed_form_with_a_firm_exactly_priced_out():
    solver = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.05))
    game = eqg.cournot([1, 2, 8], intercept=10, slope=2)
    outputs = actions_reached(game, solver, 500)
    np.testing.assert_allclose(outputs[:2], [10 / 6, 7 / 6], atol=1e-6)
    assert outputs[2] == 0
    assert game.equilibrium_distance(game.profile(outputs)) < 1e-6


def test_default_solver_reaches_tullock_s_closed_form(float32):
    spent = actions_reached(eqg.tullock(3, prize=10), eqg.ParticleExtragradient(), 1000)
    np.testing.assert_allclose(spent, 10 * 2 / 9, atol=1e-4)


@pytest.mark.slow
def test_default_solver_solves_glicksberg_gross(float32):
    game = eqg.glicksberg_gross(strategy="particles")
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    assert solution.solver == "Polished(DoubleOracle(LogitPath), Newton)"
    (xs, ps), (ys, qs) = jax.device_get([s.support() for s in solution.profile])
    xs, ys = xs.astype(float), ys.astype(float)
    ps, qs = (probs / probs.sum(dtype=float) for probs in (ps, qs))
    grid = np.linspace(0, 1, 2001)
    best = (glicksberg_gross(grid[:, None], ys) @ qs).max()
    worst = (glicksberg_gross(xs, grid[:, None]) @ ps).min()
    assert worst <= 4 / np.pi <= best <= worst + 1e-3
    assert solution.exploitability == pytest.approx(best - worst, abs=1e-5)


@pytest.mark.slow
def test_search_frees_particles_and_points_from_a_local_equilibrium_at_any_scale():
    def hills(t):
        return 0.5 * jnp.exp(-(((t - 0.2) / 0.1) ** 2)) + jnp.exp(-(((t - 0.9) / 0.01) ** 2))

    game = eqg.ContinuousGame(
        lambda a: (1e-8 * hills(a[0] / 1e6), 1e9 + 1e8 * hills(a[1] / 1e-6)),
        [eqg.Box(0, 1e6), eqg.Box(0, 1e-6)],
        strategy=[eqg.ParticleFamily(4), "point"],
    )
    start = game.profile([0.2e6, 0.2e-6])
    after = jax.jit(lambda steps: run(game, eqg.ParticleExtragradient(), start, steps))
    for steps, place in (100, 0.2), (1000, 0.9):  # The first search is at step 100.
        mixed, pure = after(steps)
        assert mixed.probs @ mixed.positions == pytest.approx(place * 1e6, rel=1e-4)
        assert pure.action * 1e6 == pytest.approx(place, rel=1e-4)


def test_the_stakes_follow_the_payoffs_under_jit_and_the_plan_suits_densities():
    def stakes(size):
        payoff = lambda a: [size * a[0] + 1e3 * a[1], a[1]]  # noqa: E731
        game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1)] * 2, strategy="point")
        return eqg.measure_gap(game, game.profile([1, 1])).stakes

    small, large = jax.jit(jax.vmap(stakes))(jnp.array([1.0, 1e6]))
    np.testing.assert_allclose(large / small, [1e6, 1])
    assert small[0] < 1  # The rival's part is no part of it.
    assert isinstance(eqg.default_solver(eqg.security()), eqg.Discrete)
