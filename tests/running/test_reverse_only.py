"""Payoffs and constraints that JAX differentiates in reverse mode alone."""

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.compile.facts import has_derivative
from eqgames.compile.modes import with_both_modes, with_forward_mode

KEY = jr.key(0)


@jax.custom_vjp
def by_rule(x):
    """x² / 2, whose derivative only the rule knows."""
    return jax.lax.stop_gradient(x**2 / 2)


by_rule.defvjp(lambda x: (by_rule(x), x), lambda x, g: (g * x,))


def by_ode(x, solver=diffrax.Heun):
    """x² / 2, as the integral of x² t."""
    term = diffrax.ODETerm(lambda t, y, x: x * x * t)
    return diffrax.diffeqsolve(term, solver(), 0.0, 1.0, 0.25, 0 * x, args=x, max_steps=8).ys[0]


def in_a_scan(x):
    return jax.lax.scan(lambda total, _: (total + jax.jit(by_rule)(x) / 2, None), 0 * x, length=2)[
        0
    ]


HALF_SQUARES = [by_rule, in_a_scan, pytest.param(by_ode, marks=pytest.mark.slow)]


def cournot(kind, half_square, cost):
    """The game, and each firm's quantity: 1 - 3q = cost q, or (2q)² / 2 = cost / 25."""

    def profits(q):
        q = jnp.stack(q)
        return q * (1 - q.sum()) - cost * half_square(q)

    if kind == "plain":
        return eqg.Game(profits, lambda key: tuple(jr.uniform(key, (2,)))), 1 / (3 + cost)
    spaces = [eqg.Box(0, 1)] * 2
    if kind == "constrained":
        game = eqg.ContinuousGame(
            profits, spaces, constraints=lambda q: half_square(sum(q)) - cost / 25
        )
        return game, (cost / 50) ** 0.5
    return eqg.ContinuousGame(profits, spaces, strategy=kind), 1 / (3 + cost)


def quantity(strategy):
    return strategy if isinstance(strategy, jax.Array) else strategy.mean()


def test_a_forward_derivative_that_would_not_run_is_not_one():
    assert not has_derivative(lambda x: jax.jvp(jax.jit(by_rule), (x,), (x,)), jnp.ones(()))
    assert has_derivative(jax.grad(by_rule), jnp.ones(()))


@pytest.mark.parametrize("half_square", HALF_SQUARES)
def test_second_derivatives_follow_the_rule(half_square):
    def slope(scale, x):  # Of (scale x)⁴ / 4.
        return jax.grad(lambda x: half_square(scale * x) ** 2)(x)

    x = jnp.array(0.5)
    forward = jax.jacfwd(with_forward_mode(lambda x: slope(2.0, x)))
    np.testing.assert_allclose(jax.jit(forward)(x), 3 * 2**4 * x**2)
    reverse = jax.grad(lambda scale: with_both_modes(lambda x: slope(scale, x))(x))
    np.testing.assert_allclose(jax.jit(reverse)(2.0), 4 * 2**3 * x**3)


@pytest.mark.slow
@pytest.mark.parametrize("half_square", [by_rule, by_ode])
@pytest.mark.parametrize("kind", ["particles", "plain", "constrained"])
def test_the_default_solver_is_accurate(kind, half_square):
    game, expected = cournot(kind, half_square, 1.0)
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(list(map(quantity, solution.profile)), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "half_square", "mode"),
    [
        ("point", by_rule, jax.grad),
        ("plain", by_rule, jax.jacfwd),
        ("constrained", by_rule, jax.grad),
        ("point", by_ode, jax.grad),
        ("constrained", by_ode, jax.grad),
    ],
)
def test_the_equilibrium_has_its_derivative(kind, half_square, mode):
    def found(cost):
        return quantity(eqg.solve(cournot(kind, half_square, cost)[0], key=KEY).profile[0])

    expected = jax.grad(lambda cost: cournot(kind, lambda x: x**2 / 2, cost)[1])(1.0)
    np.testing.assert_allclose(mode(found)(1.0), expected, rtol=1e-7)
