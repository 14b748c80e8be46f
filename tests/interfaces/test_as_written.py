"""Payoffs are taken as people write them, and under the settings that they debug with."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.interfaces.reading import reading

KEY, UNIT = jr.key(0), [eqg.Box(0, 1)] * 2


def profits(cost, q):
    return tuple(x * (1 - cost - sum(q)) for x in q)


def noisy_profits(cost, q, key):
    return profits(cost + 0 * jr.normal(key), q)


class Market(eqx.Module):
    cost: jax.Array

    def __call__(self, q):
        return profits(self.cost, q)

    def noisy(self, q, key):
        return noisy_profits(self.cost, q, key)


PARTIALS = [eqx.Partial, jax.tree_util.Partial, functools.partial]
WRAPPERS = [lambda f: f, *PARTIALS, eqx.filter_jit, eqx.filter_checkpoint]


def check(payoff, is_random):
    game = eqg.ContinuousGame(payoff, UNIT, strategy="point")
    with reading(game) as now:
        assert game.is_random() == now.is_random() == is_random
        np.testing.assert_allclose(now.utilities(game.profile([0.2, 0.3]), KEY), [0.08, 0.12])


@pytest.mark.parametrize("outer", WRAPPERS)
@pytest.mark.parametrize("partial", PARTIALS)
def test_a_partial_takes_a_key_if_its_function_does(partial, outer):
    check(outer(partial(profits, 0.1)), False)
    check(outer(partial(noisy_profits, 0.1)), True)
    check(outer(partial(lambda q, cost: profits(cost, q), cost=0.1)), False)


@pytest.mark.parametrize("outer", WRAPPERS[:4])
def test_so_do_a_module_and_its_method(outer):
    check(outer(Market(jnp.array(0.1))), False)
    check(outer(Market(jnp.array(0.1)).noisy), True)


def cournot(cost=0.1, **options):
    return eqg.ContinuousGame(functools.partial(profits, cost), UNIT, **options)


def debugging(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        with jax.disable_jit(), jax.numpy_dtype_promotion("strict"):
            test(*arguments, **keywords)

    return pytest.mark.slow(run)


@pytest.mark.parametrize(
    ("build", "utility"),
    [
        (cournot, 0.09),
        (lambda: cournot(constraints=lambda q: sum(q) - 0.4), 0.1),
        (lambda: eqg.Game(cournot().payoff, lambda key: tuple(jr.uniform(key, (2,)))), 0.09),
        (eqg.kuhn_poker, -1 / 18),
        (eqg.rock_paper_scissors, 0),
    ],
)
@debugging
def test_each_kind_is_solved_without_jit_and_with_strict_promotion(build, utility):
    solution = eqg.solve(game := build(), key=KEY)
    assert int(solution.result) == eqg.Result.CONVERGED and str(solution) and str(game)
    assert jax.config.jax_disable_jit and jax.config.jax_numpy_dtype_promotion == "strict"
    with jax.disable_jit(False), jax.numpy_dtype_promotion("standard"):
        assert abs(game.utilities(solution.profile, KEY)[0] - utility) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("setting", [jax.disable_jit, lambda: jax.numpy_dtype_promotion("strict")])
def test_so_is_a_derivative(setting):
    def quantity(cost):
        return eqg.solve(cournot(cost, strategy="point"), key=KEY).profile[0].action

    with setting():
        np.testing.assert_allclose(jax.grad(jax.jit(quantity))(0.1), -1 / 3)
