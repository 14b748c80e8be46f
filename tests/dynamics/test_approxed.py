"""The tuned updates against the plain ones, and against each error in the paper's listing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import eqgames as eqg
from tests.references import plain

KEY = jr.key(0)
UNEVEN = eqg.NormalFormGame(np.random.default_rng(0).normal(size=(3, 2, 3, 4)))


def assert_close(actual, expected, tol=1e-10):
    np.testing.assert_allclose(ravel_pytree(actual)[0], ravel_pytree(expected)[0], atol=tol, rtol=0)


def field(game, responder, profile, learned):
    dynamics = eqg.ExploitabilityDescent(responder)
    return eqx.filter_jit(dynamics.field)(game, eqg.Variables(profile, learned), KEY)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "method"),
    [(eqg.kuhn_poker(2), "BRE"), (UNEVEN, "BRE"), (UNEVEN, "BRF"), (UNEVEN, "SG")],
    ids=["kuhn2-BRE", "uneven-BRE", "uneven-BRF", "uneven-SG"],
)
def test_solve_takes_the_plain_steps(game, method):
    """Eight trials take the path with trials on the last axis."""
    optimizer = optax.adam(1e-2)
    solver = eqg.Discrete(eqg.get_dynamics(method), optimizer)
    frozen = eqg.solve(game, solver, key=KEY, steps=20, trials=8, tol=1e9)
    start = (frozen.profile, frozen.state.solver_state.learned)
    assert not frozen.steps.any()
    solution = eqg.solve(game, solver, key=KEY, steps=20, trials=8, tol=0.0)
    expected = jax.jit(jax.vmap(lambda s: plain.run(game, method, optimizer, s, KEY, 20)))(start)
    assert_close(solution.profile, expected, 1e-7)


WEIGHTINGS = {
    "rank": plain.rank_mix,
    "max": plain.best,
    "softmax": lambda values: values @ jax.lax.stop_gradient(jax.nn.softmax(values / 0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weighting", "sizes"),
    [
        ("rank", (2, 5, 1)),
        ("rank", (70,) * 3),
        ("rank", (520, 3, 9)),
        ("max", (4,) * 3),
        ("softmax", (3, 1, 2)),
    ],
)
def test_weightings_and_sizes_match_the_plain_field(weighting, sizes):
    responder = eqg.EnsembleResponder(sizes, weighting=weighting, start="random", temperature=0.5)
    profile = UNEVEN.init(KEY)
    members = responder.init(UNEVEN, profile, jr.key(1))

    def trim(members):
        return tuple(eqg.Mixed(m.logits[:n]) for m, n in zip(members, sizes, strict=True))

    moved = field(UNEVEN, responder, profile, members)
    u = plain.plain_utilities(UNEVEN)
    expected = jax.jit(lambda ys: plain.bre(u, profile, ys, KEY, WEIGHTINGS[weighting]))(
        trim(members)
    )
    assert_close((moved.profile, trim(moved.learned)), expected)


@pytest.mark.parametrize("size", [70, 520])
def test_tied_members_rank_by_their_index(size):
    moved = saddle_field([0.0] * size)
    np.testing.assert_allclose(moved.learned[0], 2 * (size - np.arange(size)) / size)


def saddle_field(members, x=1.0, y=2.0):
    members = (jnp.array(members), jnp.array(members))
    responder = eqg.EnsembleResponder(len(members[0]))
    return field(eqg.saddle(), responder, (jnp.array(x), jnp.array(y)), members)


def test_members_ascend_by_rank_not_by_sorting_permutation_or_max():
    # Player 0's members score 2 * (2, 0, 1): ranks (3, 1, 2), but argsort + 1 is (2, 3, 1).
    learned = saddle_field([2.0, 0.0, 1.0]).learned
    assert_close(learned, (2 * np.array([3, 1, 2]) / 3, -1 * np.array([1, 3, 2]) / 3))


def test_the_profile_descends_against_the_best_member_alone():
    # φ = a y − x b, where the best members are a = 5 and b = −3.
    assert_close(saddle_field([5.0, -3.0, 1.0]).profile, (-3.0, -5.0))


def test_ties_go_to_the_lower_index():
    assert_close(saddle_field([1.0, 1.0, 1.0]).learned[0], 2 * np.array([3, 2, 1]) / 3)
    # At the origin all members score 0, so an even split would give −1 and not −4.
    assert_close(saddle_field([4.0, -2.0, 1.0], x=0.0, y=0.0).profile, (4.0, -4.0))


def test_the_default_network_is_he_initialised_with_one_tanh_layer():
    game = eqg.rock_paper_scissors(100)
    network = eqg.FunctionResponder().init(game, game.uniform(), KEY)
    first, first_bias, second, second_bias = jax.tree.leaves(network)
    assert (first.shape, second.shape) == ((200, 32), (32, 200))
    np.testing.assert_allclose([first.var(), second.var()], [2 / 200, 2 / 32], rtol=0.06)
    x = jr.normal(KEY, (200,))
    assert_close(network(x), np.tanh(x @ first + first_bias) @ second + second_bias)


def test_brf_descends_the_total_derivative_while_the_network_ascends():
    linear = eqx.nn.Linear(2, 2, use_bias=False, key=KEY)
    (p, q), (r, s) = np.asarray(linear.weight)
    x, y = 0.7, -1.3
    responder = eqg.FunctionResponder(linear)
    profile = (jnp.array(x), jnp.array(y))
    moved = field(eqg.saddle(), responder, profile, responder.init(eqg.saddle(), profile, KEY))
    # φ = (p x + q y) y − x (r x + s y)
    assert_close(moved.profile, (-(p * y - 2 * r * x - s * y), -(p * x + 2 * q * y - s * x)))
    assert_close(moved.learned, np.array([[x * y, y * y], [-x * x, -x * y]]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["SG", "BRF", "BRE"])
def test_approxed_reaches_the_saddle_point_where_sg_cycles(method):
    solver = eqg.Discrete(eqg.get_dynamics(method), optax.sgd(3e-3))
    solution = eqg.solve(eqg.saddle(), solver, key=KEY, steps=20_000, init=(1.0, 1.0))
    distance = solution.history["distance"][-1]
    assert distance > 1.4 if method == "SG" else distance < 1e-2


def test_the_responder_may_have_its_own_optimiser():
    solver = eqg.Discrete(
        eqg.get_dynamics("BRE"), optax.sgd(0.1), responder_optimizer=optax.sgd(0.5)
    )
    game, profile = eqg.saddle(), (jnp.array(1.0), jnp.array(2.0))
    step = solver.step(game, profile, solver.init(game, profile, KEY), jnp.array(0), KEY)
    assert_close(step.profile, (1 + 0.1 * 2, 2 - 0.1 * 1))
    assert_close(step.state.learned[0], 1 + 0.5 * 2 * np.arange(10, 0, -1) / 10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["BRE", "BRF"])
def test_a_users_networks_are_strategies(method):
    inputs = jnp.linspace(-1, 1, 8)[:, None]

    def utilities(profile):
        first, second = (jax.vmap(network)(inputs) for network in profile)
        return [-jnp.mean((first - inputs) ** 2), -jnp.mean((second + first) ** 2)]

    def init(key):
        return tuple(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=k) for k in jr.split(key))

    game = eqg.Game(utilities, init)
    solver = eqg.Discrete(eqg.get_dynamics(method), optax.adam(3e-3))
    solution = eqg.solve(
        game, solver, key=KEY, steps=3000, trials=2, metrics=["profile", "utilities"]
    )
    assert np.all(solution.history["utilities"][:, -1] > -0.05)
    assert solution.best().profile[1](jnp.array([0.5])) == pytest.approx(-0.5, abs=0.25)
    assert "estimate" in str(solution)
