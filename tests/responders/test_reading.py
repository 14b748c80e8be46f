import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import eqgames as eqg

KEY = jr.key(0)
SAMPLE, QUERY = eqg.SampleResponder(8, hidden=4, features=3), eqg.QueryResponder(4, features=3)


def floats(tree):
    return ravel_pytree(eqx.filter(tree, eqx.is_inexact_array))[0]


def partly_trained(responder, game, profile):
    """A new network ignores what it reads."""
    learned, rest = eqx.partition(responder.init(game, profile, KEY), eqx.is_inexact_array)
    flat, unravel = ravel_pytree(learned)
    return eqx.combine(unravel(flat + 0.1 * jr.normal(KEY, flat.shape)), rest)


def smooth_signals(**options):
    def payoff(actions, signals):
        return jnp.sin(jnp.stack(actions) * jnp.stack(signals) + sum(actions))

    spaces = [eqg.Box(0, 1)] * 2
    return eqg.BayesianGame(payoff, lambda k: jr.uniform(k, (2,)), spaces, batch_size=8, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("responder", "build"),
    [
        (SAMPLE, lambda: eqg.security(2)),
        (SAMPLE, lambda: eqg.ring_gan(hidden=4, batch_size=8)),
        (SAMPLE, lambda: eqg.matching_pennies(3)),
        (SAMPLE, lambda: eqg.get_game("saddle")),
        (QUERY, eqg.kuhn_poker),
        (QUERY, lambda: smooth_signals(strategy="network")),
    ],
)
def test_gradients_are_those_of_the_gain(responder, build):
    game = build()
    profile = game.init(KEY)
    learned = partly_trained(responder, game, profile)

    def natural(strategy):
        """The same strategy, whose logits' derivatives are divided by their probabilities."""
        if not isinstance(strategy, eqg.AbstractFiniteStrategy):
            return strategy
        fixed = jax.lax.stop_gradient(strategy)
        change = (strategy.logits - fixed.logits) / (fixed.probs + 1e-6)
        return strategy.with_logits(fixed.logits + change)

    def gain(profile, learned, alpha=0):
        response = responder.respond(game, profile, learned, KEY)
        distance = ((floats(response) - floats(profile)) ** 2).sum()
        response = tuple(map(natural, response)) if alpha else response
        return eqg.nikaido_isoda(game, profile, response, KEY) - alpha / 2 * distance

    @eqx.filter_jit
    def both_ways():
        descent = eqx.filter_grad(gain)(profile, learned)
        ascent = eqx.filter_grad(lambda w: gain(profile, w, responder.alpha))(learned)
        return responder.gradients(game, profile, learned, KEY), (descent, ascent)

    ours, plain = both_ways()
    np.testing.assert_allclose(floats(ours), floats(plain), atol=1e-12)
    # What is read matters, so the readers and their queries learn.
    assert all(np.abs(floats(reply.readers)).max() > 0 for reply in ours[1])


class Listed(eqg.AbstractContinuousStrategy):
    actions: jax.Array
    batch_shape = ()

    def draw(self, key, n):
        return self.actions, None


def test_the_order_of_samples_does_not_matter():
    game, actions = eqg.security(), jr.uniform(KEY, (8, 2))
    own = game.init(KEY)[0]
    learned = partly_trained(SAMPLE, game, (own, Listed(actions)))
    first, shuffled, other = (
        floats(SAMPLE.respond(game, (own, Listed(x)), learned, KEY)[0])
        for x in (actions, jr.permutation(KEY, actions), actions**2)
    )
    np.testing.assert_allclose(first, shuffled, atol=1e-14)
    assert np.abs(first - other).max() > 1e-4


def test_a_player_s_network_does_not_grow_with_the_rival_s():
    def sizes(width):
        game = eqg.GANGame(
            lambda key: eqx.nn.MLP(2, 2, 4, 1, key=key),
            lambda key: eqx.nn.MLP(2, "scalar", width, 1, key=key),
            np.zeros((5, 2)),
            noise=2,
        )
        return [floats(reply).size for reply in SAMPLE.init(game, game.init(KEY), KEY)]

    assert sizes(4)[0] == sizes(64)[0]


@pytest.mark.slow
def test_symmetric_players_read_the_strategy_that_they_share():
    solver = eqg.Discrete(eqg.ExploitabilityDescent(QUERY), optax.sgd(0.1))
    estimator, game = eqg.InterimEstimator(draws=1), eqg.first_price(strategy="network")
    run = lambda: eqg.solve(game, solver, key=KEY, steps=1, estimator=estimator)  # noqa: E731
    (reply,) = jax.eval_shape(run).state.solver_state.learned
    assert list(reply.readers) == [0]


@pytest.mark.slow
def test_queries_solve_kuhn_poker():
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, 20_000))
    solver = eqg.Discrete(eqg.ExploitabilityDescent(eqg.QueryResponder()), optimizer)
    solution = eqg.solve(eqg.kuhn_poker(), solver, key=KEY, steps=20_000, metrics=[])
    assert solution.exploitability < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        eqg.Discrete(eqg.ExploitabilityDescent(SAMPLE), optax.sgd(0.05)),
        eqg.Continuous(eqg.ExploitabilityDescent(SAMPLE), dt=0.05),
    ],
)
def test_points_reach_the_equilibrium_in_both_kinds_of_time(solver):
    solution = eqg.solve(eqg.cournot([0.1, 0.4]), solver, key=KEY, steps=3000, metrics=[])
    np.testing.assert_allclose([s.action for s in solution.profile], [0.4, 0.1], atol=1e-3)


def test_each_names_the_other_where_it_does_not_fit():
    for responder, game, message in [
        (SAMPLE, eqg.kuhn_poker(), "use `QueryResponder`"),
        (QUERY, eqg.security(), "Use `SampleResponder`"),
        (SAMPLE, eqg.Game(sum, lambda key: (eqx.nn.Linear(2, 2, key=key),) * 2), "what to ask"),
    ]:
        with pytest.raises(ValueError, match=message):
            responder.init(game, game.init(KEY), KEY)
