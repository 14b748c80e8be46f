"""Derivatives of an equilibrium, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.references import derivative_games

KEY = jr.key(0)
UNIT = eqg.Box(0, 1)


def close(found, expected, atol=1e-10):
    np.testing.assert_allclose(found, expected, atol=atol, rtol=0)


def heads(corner, **options):
    """The chance of the first row is 2 / (corner + 3), and the start is the equilibrium at 2."""
    game = eqg.NormalFormGame.zero_sum(jnp.array([[corner, -1], [-1, 1]]))
    solution = eqg.solve(game, key=KEY, init=game.profile([[0.4, 0.6]] * 2), **options)
    return solution.profile[0].probs[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "expected"), [(jax.grad, -0.08), (jax.jacfwd, -0.08), (jax.hessian, 4 / 125)]
)
def test_a_table_started_at_its_equilibrium(transform, expected):
    close(transform(heads)(2.0), expected)


@pytest.mark.slow
def test_in_float32_under_jit_and_vmap(float32):
    close(jax.vmap(jax.grad(jax.jit(heads)))(jnp.array([2.0, 1.0])), [-0.08, -0.125], 1e-5)


@pytest.mark.slow
def test_an_explicit_solver_gives_the_steps_unless_asked():
    options = dict(solver=eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.0)), steps=3)
    assert jax.grad(heads)(2.0, **options) == 0
    close(jax.grad(heads)(2.0, **options, derivatives="implicit"), -0.08)


@pytest.mark.slow
def test_a_constraint_that_binds_one_that_does_not_and_the_kink_between():
    def solved(cap):
        game = eqg.ContinuousGame(
            lambda x: -((x - jnp.array([1, 0.5])) ** 2),
            [eqg.Box(-9, 9)] * 2,
            constraints=lambda x: x.sum() - cap,
            stacked=True,
        )
        solution = eqg.solve(game, key=KEY)
        return jnp.stack([solution.profile[0].action, solution.multipliers[0]])

    found = jax.vmap(jax.jacrev(solved))(jnp.array([1.0, 2, 1.5]))
    close(found, [[0.5, -1], [0, 0], [np.nan, np.nan]])


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["point", "particles"])
def test_cournot_inside_on_a_bound_and_where_a_firm_leaves(strategy):
    def quantities(cost):
        def payoff(q):
            return q * (1 - q.sum() - jnp.array([cost, 0.2]))

        game = eqg.ContinuousGame(payoff, [UNIT] * 2, strategy=strategy, stacked=True)
        return jnp.stack([firm.mean() for firm in eqg.solve(game, key=KEY).profile])

    found = jax.vmap(jax.jacfwd(quantities))(jnp.array([0.1, 0.8, 0.6]))
    close(found, [[-2 / 3, 1 / 3], [0, 0], [np.nan, np.nan]])


@pytest.mark.slow
@pytest.mark.parametrize("by_newton", [False, True])
def test_a_mixture_of_two_atoms(by_newton):
    """The seeker stands at (1 + tilt) / 2, and the hider's mean must be there too."""

    def means(tilt):
        def payoff(actions):
            gain = (actions[0] - actions[1]) ** 2 + tilt * actions[0]
            return gain, -gain

        game = eqg.ContinuousGame(payoff, [UNIT] * 2)
        profile = eqg.solve(game, key=KEY).profile
        if by_newton:
            options = {"init": profile, "tol": 1e-8, "derivatives": "implicit"}
            profile = eqg.solve(game, eqg.Newton(), key=KEY, **options).profile
        return jnp.stack([strategy.mean() for strategy in profile])

    close(jax.jacrev(means)(0.2), [0.5, 0.5], 1e-8)


@pytest.mark.slow
def test_a_plain_game_with_trials():
    def first(c):
        def utilities(x):
            return -(jnp.stack([x[0] - c * x[1], x[1] - c]) ** 2)

        game = eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2,))))
        return eqg.solve(game, key=KEY, trials=2).profile[0]

    close(jax.jacrev(first)(2.0), [4, 4])


@pytest.mark.slow
def test_random_trees_against_finite_differences():
    assert derivative_games.errors(derivative_games.trees, 6)[:, :2].max() < 1e-6


@pytest.mark.slow
def test_a_run_that_has_not_converged_gives_nan():
    def first(shift):
        tables = jr.uniform(KEY, (2, 5, 5)).at[0, 0].add(shift)
        return eqg.solve(eqg.NormalFormGame(tables), key=KEY, steps=1).profile[0].probs[0]

    assert np.isnan(jax.grad(first)(0.0))


@pytest.mark.slow
def test_a_continuum_of_equilibria_gives_nan():
    def first(c):
        game = eqg.ContinuousGame(
            lambda a: (-((a[0] + a[1] - c) ** 2),) * 2, [UNIT] * 2, strategy="point"
        )
        return eqg.solve(game, key=KEY).profile[0].action

    value, slope = jax.value_and_grad(first)(1.0)
    assert np.isfinite(value)
    assert np.isnan(slope)


def test_a_sampled_game_warns_or_refuses():
    def first(c, **options):
        def utilities(x, key):
            return -((jnp.stack(x) - c - jr.normal(key, (2,))) ** 2)

        game = eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2,))))
        return eqg.solve(game, key=KEY, steps=2, **options).profile[0]

    with pytest.raises(ValueError, match="payoffs are sampled"):
        jax.grad(first)(1.0, derivatives="implicit")
    with pytest.warns(UserWarning, match="derivatives of the steps"):
        jax.eval_shape(jax.grad(first), 1.0)


def test_an_unknown_kind_of_derivative_is_refused():
    with pytest.raises(TypeError, match="derivatives"):
        heads(2.0, derivatives="unrolled")
