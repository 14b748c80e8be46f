"""Each of Optax's optimisers gives the right time axis, or says that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import eqgames as eqg
from eqgames import plots
from tests.solvers.games import KEY, SADDLE, SG, plain, point, walk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RATE, OP = 0.05, eqg.get_dynamics("OP")
ALIASES = """sgd adam adamw adamax adamaxw nadam nadamw radam amsgrad adabelief adan yogi lion lamb
lars novograd rmsprop adagrad adadelta adafactor sign_sgd signum optimistic_gradient_descent
optimistic_adam_v2"""
SGD, ADAM = optax.sgd(RATE), optax.adam(RATE)


def own(update):
    return optax.stateless(lambda gradients, parameters: jax.tree.map(update, gradients))


AT_THE_RATE = {
    **{name: getattr(optax, name)(RATE) for name in ALIASES.split()},
    "momentum": optax.sgd(RATE, momentum=0.9, nesterov=True),
    "noisy_sgd": optax.noisy_sgd(RATE, key=0),
    "lbfgs": optax.lbfgs(RATE, linesearch=None),
    "clipped": optax.chain(optax.clip_by_global_norm(1e-3), SGD, optax.clip(1e-4)),
    "scaled before normalising": optax.chain(optax.scale(7.0), ADAM),
    "scaled twice": optax.chain(optax.scale(0.5), optax.sgd(2 * RATE)),
    "named": optax.named_chain(("a", optax.zero_nans()), ("b", ADAM)),
    "injected": optax.inject_hyperparams(optax.adam)(RATE, b1=optax.constant_schedule(0.5)),
    "if finite": optax.apply_if_finite(ADAM, 3),
    "flattened": optax.flatten(ADAM),
    "masked": optax.masked(ADAM, (True, True)),
    "averaged over steps": optax.MultiSteps(optax.adam(2 * RATE), 2),
    "summed over steps": optax.MultiSteps(SGD, 2, use_grad_mean=False).gradient_transformation(),
    "own plain steps": own(lambda gradient: -RATE * gradient),
}


def elapsed(optimizer, game=SADDLE, start=None, **options):
    solver = eqg.Discrete(SG, optimizer, **options)
    return walk(game, solver, start or point(1, 0.5), 4)[0].elapsed


@pytest.mark.slow
@pytest.mark.parametrize("name", AT_THE_RATE)
def test_a_step_takes_the_learning_rate(name):
    assert_allclose(elapsed(AT_THE_RATE[name]), RATE, rtol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        optax.adagrad,
        optax.inject_hyperparams(optax.adafactor, ["min_dim_size_to_factor", "dtype_momentum"]),
    ],
)
def test_a_schedule_is_followed(build):
    assert_allclose(elapsed(build(lambda t: 0.1 / (1 + t))), 0.1 / np.arange(1, 5), rtol=1e-6)


def test_clipping_that_never_binds_changes_nothing():
    clipped = eqg.Discrete(OP, optax.chain(optax.clip_by_global_norm(0.1), optax.sgd(0.2)))
    a, b = (walk(SADDLE, s, point(0.01, 0.01), 20)[0] for s in (plain(0.2, OP), clipped))
    assert_allclose(a.profile, b.profile, rtol=1e-12)


def test_each_player_gets_their_own_rate():
    first, second = optax.sgd(0.2), optax.sgd(0.01)
    labelled = optax.multi_transform({"a": first, "b": second}, ("a", "b"))
    a, b = (
        walk(SADDLE, eqg.Discrete(OP, o), point(1, 1), 9)[0] for o in (labelled, [first, second])
    )
    assert_allclose(a.profile, b.profile, rtol=1e-12)
    assert_allclose(a.elapsed, 0.105)


def test_an_array_of_rates():
    game, rates = eqg.matching_pennies(), optax.sgd(jnp.array([0.1, 0.3]))
    assert_allclose(elapsed(rates, game, game.uniform()), 0.2)
    with pytest.raises(ValueError, match="list of optimisers"):
        elapsed(rates)


def test_a_step_that_is_thrown_away_takes_no_time():
    game = eqg.Game(lambda x: jnp.sqrt(-jnp.stack(x)), SADDLE.init)
    assert_allclose(elapsed(optax.apply_if_finite(SGD, 10), game), 0)


HIDING = {
    "scale_by_rprop": optax.rprop(RATE),
    "schedule_free": optax.contrib.schedule_free_sgd(RATE),
    "prodigy": optax.contrib.prodigy(),
    "stateless": own(lambda gradient: -RATE * jnp.sign(gradient)),
    "your own": optax.GradientTransformation(
        lambda _: (), lambda gradients, state, _=None: (jax.tree.map(jnp.tanh, gradients), state)
    ),
}


@pytest.mark.parametrize("name", HIDING)
def test_a_hidden_rate_gives_no_time_until_it_is_stated(name):
    with pytest.warns(UserWarning, match=f"{name}.*step_size"):
        solver = eqg.Discrete(OP, HIDING[name])
    steps, _ = walk(SADDLE, solver, point(1, 0.5), 4)
    assert np.isnan(steps.elapsed).all() and np.isfinite(steps.profile).all()
    assert_allclose(elapsed(HIDING[name], step_size=0.3), 0.3)


@pytest.mark.slow
def test_an_unknown_time_is_not_compared():
    with pytest.warns(UserWarning):
        solver = eqg.Discrete(SG, optax.rprop(RATE))
    both = eqg.compare_with_flow(eqg.matching_pennies(), solver, key=KEY, steps=3)
    assert np.isnan(both.distance[1:]).all() and (both.discrete.steps == 3)
    with pytest.raises(ValueError, match="step_size"):
        plots.convergence(both.discrete, against="time")


def test_a_stated_size_may_be_a_schedule_for_each_player():
    assert_allclose(elapsed(SGD, step_size=[lambda t: 1.0 * t, 1]), [0.5, 1, 1.5, 2])
    with pytest.raises(ValueError, match="`step_size` must be non-negative"):
        elapsed(SGD, step_size=-1)
    with pytest.raises(ValueError, match="3 sizes for 2 players"):
        elapsed(SGD, step_size=[1, 1, 1])


@pytest.mark.parametrize(
    ("name", "optimizer"),
    [
        ("lbfgs", optax.lbfgs()),
        ("reduce_on_plateau", optax.chain(optax.rprop(1.0), optax.contrib.reduce_on_plateau())),
        ("polyak_sgd", optax.polyak_sgd()),
        ("lookahead", optax.lookahead(SGD, 3, 0.5)),
        ("momo", optax.contrib.momo()),
        ("sophia", optax.contrib.sophia(RATE)),
    ],
)
def test_what_cannot_run_is_refused_by_name(name, optimizer):
    for arguments in (
        {"optimizer": optimizer},
        {"optimizer": SGD, "responder_optimizer": optimizer},
    ):
        with pytest.raises(ValueError, match=name):
            eqg.Discrete(SG, **arguments)


@pytest.mark.slow
def test_a_checkpoint_notices_swapped_rates(tmp_path):
    def run(*rates):
        labelled = optax.multi_transform(dict(enumerate(map(optax.sgd, rates))), (0, 1))
        solver, path = eqg.Discrete(SG, labelled), tmp_path / "run.npz"
        return eqg.solve(eqg.matching_pennies(), solver, key=KEY, steps=2, checkpoint=path)

    assert run(0.1, 0.001).steps == run(0.1, 0.001).steps == 2
    with pytest.raises(eqg.SolutionFileError, match="learning rate"):
        run(0.001, 0.1)
