import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.compile.rewrites import with_short_sorts
from tests.references.bayesian_games import UNIT, first_price, uniform

KEY = jr.key(0)


@pytest.fixture(scope="module")
def game():
    return eqg.BayesianGame(first_price, uniform(2), [UNIT] * 2, batch_size=100_000)


def test_utilities_match_the_integral(game):
    # Against v, the bid v/2 wins with chance v/2 and keeps v/2.
    profile = game.profile([lambda v: v / 2, lambda v: v])
    np.testing.assert_allclose(game.utilities(profile, KEY), [1 / 12, 0], atol=2e-3)


def test_the_gradient_sees_the_jump(game):
    def utility(share):
        return game.utilities(game.profile([lambda v: share * v, lambda v: v]), KEY)[0]

    # The utility is share (1 - share) / 3. The price alone would give a slope of -share / 3.
    assert jax.jit(jax.grad(utility))(0.2) == pytest.approx(0.2, abs=0.02)


def test_a_statistic_comes_with_its_standard_error(game):
    profile = game.profile([lambda v: v / 2] * 2)
    mean, error = game.expectation(lambda bids, _: jnp.maximum(*bids), profile, KEY, draws=2**16)
    assert error == pytest.approx((1 / 72 / 2**16) ** 0.5, rel=0.02)
    assert abs(mean - 1 / 3) < 4 * error


def test_signals_may_be_types_vectors_or_nothing():
    def prior(key):
        return jr.randint(key, (), 0, 3), jr.uniform(key, (2,)), 0, jr.normal(key, (9,))

    game = eqg.BayesianGame(lambda a, d: (a[0], a[1][0], a[2]), prior, [UNIT, eqg.Simplex(3), UNIT])
    shares = lambda s: jnp.array([s[0], s[1], 2 - s.sum()]) / 2  # noqa: E731
    types, vectors, blind = game.profile([lambda t: t**2 / 4, shares, lambda _: 0.3])
    np.testing.assert_allclose(types.signals, [0, 1, 2])
    np.testing.assert_allclose(types.act([2, 1], KEY), [1, 0.25])
    np.testing.assert_allclose(vectors.act([[0.2, 0.6]], KEY), [[0.1, 0.3, 0.6]], atol=1e-6)
    np.testing.assert_allclose(blind.act([0], KEY), [0.3])
    np.testing.assert_allclose(vectors.act([0.2, 0.6], KEY), [0.1, 0.3, 0.6], atol=1e-6)
    np.testing.assert_allclose(jax.vmap(types.act, (0, None))(jnp.array([2, 1]), KEY), [1, 0.25])
    with pytest.raises(ValueError, match=r"signals of shape \(2,\)"):
        vectors.act([0.2, 0.6, 0.1], KEY)


def test_a_table_of_types_is_drawn_by_its_chances():
    def drawn(prior):
        return np.transpose(jax.vmap(prior)(jr.split(KEY, 20_000)))

    apart = drawn(eqg.DiscretePrior([1, 5, 9], [[0.75, 0.25, 0], [0, 0.5, 0.5]], players=2))
    np.testing.assert_allclose(apart.mean(axis=0), [2, 7], atol=0.05)
    assert abs(np.corrcoef(apart.T)[0, 1]) < 0.03
    assert np.unique(drawn(eqg.DiscretePrior([[1, 2], [3, 4]])), axis=0).tolist() == [
        [1, 2],
        [3, 4],
    ]


@pytest.mark.parametrize(
    "arguments, players, message",
    [
        (([1, 2],), None, "number of `players`"),
        (([],), 2, "Its shape is"),
        (([1, np.nan],), 2, "finite"),
        (([1, 2], [1.0]), 2, "each of 2 types"),
        (([1, 2], [30, 70]), 2, "sum to 1"),
    ],
)
def test_a_bad_table_of_types_is_named(arguments, players, message):
    with pytest.raises(ValueError, match=message):
        eqg.DiscretePrior(*arguments, players=players)


def test_the_grid_has_the_size_that_is_asked_for():
    game = eqg.BayesianGame(first_price, uniform(2), [UNIT] * 2, grid_size=65)
    assert game.init(KEY)[0].signals.shape == (65,)


def test_a_row_of_actions_is_a_density(game):
    pure = game.profile([lambda v: v] * 2)[0]
    mixed = eqx.tree_at(lambda p: p.actions, pure, pure.actions * jnp.array([[0, 1.0]]))
    actions = mixed.act(jnp.full(20_000, 0.5), KEY)
    np.testing.assert_allclose(np.quantile(actions, [0.1, 0.5, 0.9]), [0.05, 0.25, 0.45], atol=0.01)


def unequal(key):
    return tuple(jr.uniform(key, (2,)) * jnp.array([1, 1.1]))


def favouring_the_first(bids, values):
    return first_price((bids[0] + 0.1, bids[1]), values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": uniform(1)}, "one signal for each of 2 players"),
        ({"prior": lambda key: jr.uniform(key)}, "must return a tuple"),
        ({"prior": lambda: (0, 0)}, "function of one random key"),
        ({"prior": lambda key: jr.uniform(key, (2, 100))}, "one draw, not a batch"),
        ({"prior": lambda key: jnp.log(jr.normal(key, (2,)))}, "NaN or infinite signal"),
        ({"payoff": lambda bids, values: bids[0]}, "one number for each of 2 players"),
        ({"payoff": lambda bids: bids}, r"`payoff\(actions, draws\)` failed"),
        ({"payoff": lambda bids, values: values - bids}, "a tuple of actions"),
        ({"spaces": [(0, 1), (0, 1)]}, "`spaces`"),
        ({"strategy": "tabel"}, "table"),
        ({"symmetric": [[0, 2]]}, "players from 0 to 1"),
        ({"symmetric": True, "spaces": [UNIT, eqg.Box(0, 2)]}, "their spaces"),
        ({"symmetric": True, "prior": unequal}, "their signals differ"),
        ({"symmetric": True, "payoff": favouring_the_first}, "their payoffs differ"),
    ],
)
def test_mistakes_are_named(changes, message):
    arguments = {"payoff": first_price, "prior": uniform(2), "spaces": [UNIT] * 2} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        eqg.BayesianGame(**arguments)


@pytest.mark.slow
def test_solvers_name_the_games_that_they_need():
    with pytest.raises(ValueError, match="DualAveraging needs a BayesianGame"):
        eqg.solve(eqg.get_game("mp2"), eqg.DualAveraging(), key=KEY, steps=1)
    with pytest.raises(ValueError, match='strategy="table"'):
        eqg.solve(eqg.first_price(strategy="network"), eqg.TremblingAscent(), key=KEY, steps=1)
    with pytest.raises(ValueError, match="ED needs exact best responses"):
        eqg.velocity(
            eqg.first_price(), eqg.get_dynamics("ED"), eqg.first_price().init(KEY), key=KEY
        )


def test_short_sorts_give_what_jax_gives():
    def orders(x):
        return (
            jnp.sort(x),
            jnp.argsort(x),
            jax.lax.top_k(jnp.nan_to_num(x), 2),
            jnp.sort(x[:4].reshape(2, 2), axis=0),
        )

    rows = np.random.default_rng(0).choice([0.0, 1, 2, -np.inf, np.nan], (200, 5))
    ours = jax.jit(jax.vmap(lambda x: with_short_sorts(orders, x)))(rows)
    jax.tree.map(np.testing.assert_array_equal, ours, jax.vmap(orders)(rows))
