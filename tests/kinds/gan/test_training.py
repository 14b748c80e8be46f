"""A GAN's losses, penalties, batches and state, against code written without eqgames."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from equinox import nn

import eqgames as eqg

KEY, SG = jr.key(0), eqg.SimultaneousGradient()
BATCHES = np.random.default_rng(0).normal(1, 2, (3, 6, 2))


def generator(key):
    return nn.Linear(3, 2, key=key)


class Quadratic(eqx.Module):
    weight: jax.Array

    def __call__(self, x):
        return self.weight @ x**2


def gan(**options):
    critic = Quadratic(jnp.array([0.5, -0.2]))
    return eqg.GANGame(generator, critic, BATCHES[0], noise=3, **options).with_data(BATCHES[1])


def noise_of(key):
    return jr.normal(jr.split(key)[1], (6, 3))


def hinge(real, fake):
    return -fake.mean(), (jax.nn.relu(1 - real) + jax.nn.relu(1 + fake)).mean()


@pytest.mark.parametrize("loss", ["wasserstein", "minimax", hinge])
@pytest.mark.parametrize(("gp", "r1"), [(None, None), (10, None), (None, 3), (10, 3)])
def test_losses_and_penalties_are_the_stated_formulas(loss, gp, r1):
    game = gan(loss=loss, gradient_penalty=gp, r1_penalty=r1)
    profile, x = game.init(KEY), BATCHES[1]
    layer, w = profile[0].network, np.asarray(profile[1].weight)
    y = np.asarray(noise_of(KEY) @ layer.weight.T) + np.asarray(layer.bias)
    real, fake = x**2 @ w, y**2 @ w
    if loss is hinge:
        expected = np.array([fake.mean(), np.mean(np.minimum(real, 1) - np.maximum(fake, -1)) - 2])
    elif loss == "wasserstein":
        expected = np.array([-1, 1]) * (real.mean() - fake.mean())
    else:
        expected = np.array([1, -1]) * np.mean(np.logaddexp(0, -real) + np.logaddexp(0, fake))
    share = np.asarray(jr.uniform(jr.fold_in(KEY, 2), (6, 1)))
    norms = np.linalg.norm(2 * w * (share * x + (1 - share) * y), axis=1)
    expected[1] -= (gp or 0) * np.mean((norms - 1) ** 2)
    expected[1] -= (r1 or 0) / 2 * np.mean(np.sum((2 * w * x) ** 2, axis=1))
    np.testing.assert_allclose(game.utilities(profile, KEY), expected)
    np.testing.assert_allclose(game.welfare(profile, KEY), expected.sum(), atol=1e-14)
    others = jax.tree.map(lambda leaf: 1 - leaf, profile)
    general = eqg.AbstractGame.deviation_utilities(game, profile, others, KEY)
    np.testing.assert_allclose(game.deviation_utilities(profile, others, KEY), general)
    assert game.loss == loss


def test_a_flat_discriminator_leaves_the_penalty_two_finite_derivatives(float32):
    game = gan(loss="wasserstein", gradient_penalty=10)
    profile = game.init(KEY)[0], Quadratic(jnp.zeros(2))
    np.testing.assert_allclose(game.utilities(profile, KEY), [0, -10])
    moves = eqg.velocity(game, eqg.get_dynamics("CO"), profile, key=KEY)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(moves))


def test_what_a_loss_closes_over_is_read_at_each_call():
    scale = [1.0]
    game = gan(loss=lambda real, fake: (-scale[0] * fake.mean(), -real.mean()))
    before = eqg.velocity(game, SG, game.init(KEY), key=KEY)[0].network.bias
    scale[0] = 3.0
    after = eqg.velocity(game, SG, game.init(KEY), key=KEY)[0].network.bias
    np.testing.assert_allclose(after, 3 * before)


def normalised(inputs, outputs, key):
    first, second, third = jr.split(key, 3)
    return nn.Sequential(
        [
            nn.Linear(inputs, 4, use_bias=False, key=first),
            nn.BatchNorm(4, "batch", momentum=0.5, mode="batch"),
            nn.Lambda(jnp.tanh),
            nn.SpectralNorm(nn.Linear(4, outputs, key=second), "weight", key=third),
        ]
    )


def stateful(inputs, outputs):
    return lambda key: nn.make_with_state(normalised)(inputs, outputs, key)


def mapped(model, batch, state):
    return jax.vmap(model, (0, None), (0, None), axis_name="batch")(batch, state)


@pytest.mark.slow
def test_an_own_loop_is_plain_equinox_and_compiles_once():
    optimizer, traces = optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.1, 0.5)), []
    (g, g_state), (d, d_state) = pairs = stateful(3, 2)(KEY), stateful(2, 1)(jr.key(1))
    game = eqg.GANGame(*pairs, BATCHES[0], noise=3, loss="non-saturating")
    solver = eqg.Discrete(SG, optimizer)

    @eqx.filter_jit
    def step(profile, state, index, batch, key):
        traces.append(index)
        step = solver.step(game.with_data(batch), profile, state, index, key)
        return step.profile, step.state

    @eqx.filter_jit
    def plain(g, d, states, moments, batch, key):
        def losses(g, d):
            samples, g_state = mapped(g, noise_of(key), states[0])
            logits, d_state = mapped(d, jnp.concatenate([batch, samples]), states[1])
            real, fake = jnp.split(logits, 2)
            softplus = jax.nn.softplus
            return (
                softplus(-fake).mean(),
                (softplus(-real) + softplus(fake)).mean(),
                g_state,
                d_state,
            )

        gradients = (
            eqx.filter_grad(lambda g: losses(g, d)[0])(g),
            eqx.filter_grad(lambda d: losses(g, d)[1])(d),
        )
        updates, moments = optimizer.update(gradients, moments, eqx.filter((g, d), eqx.is_array))
        return *eqx.apply_updates((g, d), updates), losses(g, d)[2:], moments

    profile, states = game.init(KEY), (g_state, d_state)
    state, moments = (
        solver.init(game, profile, KEY),
        optimizer.init(eqx.filter((g, d), eqx.is_array)),
    )
    for index, (batch, key) in enumerate(zip(BATCHES, jr.split(KEY, 3), strict=True)):
        profile, state = step(profile, state, jnp.array(index), batch, key)
        g, d, states, moments = plain(g, d, states, moments, batch, key)
        got, expected = (*profile[0].network, *profile[1]), (g, states[0], d, states[1])
        assert eqx.tree_equal(got, expected, rtol=1e-9, atol=1e-12)
    assert len(traces) == 1
    samples, _ = mapped(nn.inference_mode(g), jr.normal(KEY, (1, 3)), states[0])
    np.testing.assert_allclose(profile[0].sample(KEY, 1), samples)


@pytest.mark.slow
def test_solve_trains_and_judges_trials_with_state_and_a_penalty(float32):
    options = {"noise": 3, "batch_size": 8, "loss": "wasserstein", "gradient_penalty": 1}
    game = eqg.GANGame(stateful(3, 2), stateful(2, 1), BATCHES[0], **options)
    solver = eqg.Alternating(eqg.Discrete(SG, optax.adam(1e-2)))
    estimator = eqg.AscentEstimator(steps=10, samples=4)
    solution = eqg.solve(game, solver, key=KEY, steps=5, trials=2, estimator=estimator)
    for model, state in solution.profile[0].network, solution.profile[1]:
        assert state.get(model[1].batch_counter).tolist() == [5, 5]
    assert (solution.gap.regrets > 0).all()
    one = solution.trial(1).profile[0].sample(KEY, 3)
    np.testing.assert_allclose(solution.profile[0].sample(KEY, 3)[1], one, rtol=1e-5, atol=1e-6)
    assert "30 parameters" in str(game) and "player 1" in str(solution)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gan(loss=lambda real, fake: real.mean()), r"two numbers.*shape \(\)"),
        (lambda: gan(loss=lambda real, fake: (fake, real)), r"two numbers.*shape \(2, 64\)"),
        (lambda: gan(gradient_penalty=-1), "`gradient_penalty` must be non-negative"),
        (lambda: gan().with_data(BATCHES[0].T), r"samples of shape \(2,\)"),
        (lambda: eqg.GANGame(normalised(3, 2, KEY), generator, BATCHES[0], noise=3), "with_state"),
        (lambda: eqg.GANGame(generator, normalised(2, 1, KEY), BATCHES[0], noise=3), "with_state"),
    ],
)
def test_parts_that_do_not_fit_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
