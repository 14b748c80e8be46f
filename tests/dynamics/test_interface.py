"""Names, pytrees, sweeps, sums, users' own dynamics and bad input."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.dynamics.registry import DYNAMICS
from tests.dynamics.dense import Dense, assert_close, direction, field, field_at, flat
from tests.references.counting import compiling_nothing

KEY = jr.key(0)
SADDLE = eqg.get_game("saddle")
NAMES = "SG EG OP CO SGA SLA LA LOLA LSS PCGD ED GNI EDA ADA BRF BRE".split()  # noqa: SIM905
METHODS = {name: eqg.get_dynamics(name) for name in NAMES}
METHODS["two-timescale LSS"] = eqg.TwoTimescaleSymplecticSurgery()
METHODS["sum"] = eqg.WeightedSum([METHODS[name] for name in ("OP", "ADA", "BRE")])


def test_names():
    assert list(DYNAMICS) == NAMES


def test_only_exact_and_ensemble_responses_jump():
    assert [name for name, method in METHODS.items() if method.jumps()] == ["ED", "BRE", "sum"]


@pytest.mark.parametrize(
    ("name", "instead"), [("LSS", "TwoTimescale"), ("OP", "Discrete"), ("ADA", "Discrete")]
)
def test_fields_that_would_seem_to_hang_are_refused_on_a_huge_game(name, instead, monkeypatch):
    game = eqg.Game(lambda x: [x[0] @ x[1]] * 2, lambda key: (jnp.ones(60_000),) * 2)
    with pytest.raises(ValueError, match=instead):
        eqg.velocity(game, eqg.get_dynamics(name), game.init(jr.key(0)), key=jr.key(0))

    monkeypatch.setenv("EQGAMES_ALLOW_SLOW", "1")
    key = jr.key(0)
    shapes = jax.eval_shape(
        lambda: eqg.velocity(game, eqg.get_dynamics(name), game.init(key), key=key)
    )
    assert shapes[0].shape == (60_000,)


def test_exact_descent_is_refused_without_best_responses():
    with pytest.raises(ValueError, match="BRE or BRF"):
        eqg.velocity(SADDLE, METHODS["ED"], (1.0, 2.0), key=KEY)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "ED"])
@pytest.mark.slow
def test_steps_keep_the_structure_and_dtypes_of_awkward_profiles(name):
    """Functions, integers, two precisions, and a player with nothing to train."""

    def init(key):
        network = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, dtype=jnp.float32, key=key)
        return network, {"at": jnp.ones(2), "count": jnp.arange(2), "name": "b"}, jnp.array(3)

    def utilities(profile, key):
        network, point, fixed = profile
        u = fixed * network(point["at"] * point["count"] + jr.normal(key, (2,)))
        return u, -u, u**2

    game, solver = eqg.Game(utilities, init), eqg.Discrete(METHODS[name], optax.adam(0.1))

    def before_and_after():
        profile = game.init(KEY)
        state = solver.init(game, profile, KEY)
        step = solver.step(game, profile, state, jnp.array(0), KEY)
        return (profile, state), (step.profile, step.state)

    before, after = eqx.filter_eval_shape(before_and_after)
    assert jax.tree.structure(before) == jax.tree.structure(after)
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        assert (
            (old.shape, old.dtype) == (new.shape, new.dtype)
            if hasattr(old, "shape")
            else old == new
        )


def test_field_does_not_depend_on_how_a_strategy_is_packed():
    case = Dense(0)

    def utilities(profile, key):
        parts = [jnp.append(s["a"], s["b"]["rest"][s["b"]["order"]]) for s in profile]
        return case.utilities(parts, key)

    profile = tuple(
        {"a": x[0], "b": {"rest": x[1:], "order": jnp.arange(len(x) - 1), "f": jnp.sin}}
        for x in case.split(case.x)
    )
    game = eqg.Game(utilities, lambda key: profile)
    velocity = eqg.velocity(game, eqg.OpponentLearningAwareness(case.gamma), profile, key=case.key)
    assert velocity[0]["b"]["order"] is None
    assert_close(flat(velocity), case.field("LOLA"))


def test_large_profile():
    x, y = np.random.default_rng(0).normal(size=(2, 300, 200))
    game = eqg.Game(lambda p: jnp.array([1, -1]) * (p[0] * p[1]).sum(), lambda key: (x, y))
    velocity, _ = field_at(METHODS["SGA"], game, (jnp.asarray(x), jnp.asarray(y)), KEY)
    assert_close(velocity, flat((y - 0.1 * x, -x - 0.1 * y)))


def test_shaping_among_three_large_players():
    x, y, z = np.random.default_rng(0).normal(size=(3, 4000))

    def utilities(p):
        return jnp.stack([p[0] @ (p[1] + 2 * p[2]), p[1] @ (3 * p[2] - p[0]), 5 * p[2] @ p[0]])

    game = eqg.Game(utilities, lambda key: (x, y, z))
    at = eqg.Derivatives(game, tuple(map(jnp.asarray, (x, y, z))), KEY)
    assert_close(eqx.filter_jit(at.shaping)(), flat((9 * x, -y, 10 * z)))


def test_sweep_over_gamma_matches_the_closed_form_and_compiles_once():
    traces = []

    @jax.jit
    @jax.vmap
    def final_distance(gamma):
        traces.append(gamma)
        solver = eqg.Discrete(eqg.Extragradient(gamma), optax.sgd(0.1))
        solution = eqg.solve(SADDLE, solver, key=KEY, steps=20, init=(1.0, 0.0))
        return jnp.hypot(*solution.profile)

    for gammas in (np.array([0.0, 0.1, 0.5]), np.array([0.2, 0.3, 0.4])):
        assert_close(final_distance(gammas), np.hypot(1 - 0.1 * gammas, 0.1) ** 20)
    assert len(traces) == 1


def test_new_gamma_compiles_nothing():
    game = eqg.Game(lambda profile: SADDLE.utilities(profile), SADDLE.init)
    eqg.velocity(game, eqg.ConsensusOptimization(0.1), (1.0, 2.0), key=KEY)
    with compiling_nothing():
        velocity = eqg.velocity(game, eqg.ConsensusOptimization(1), (1.0, 2.0), key=KEY)
    assert_close(velocity, [1, -3])


def test_weighted_sum_adds_fields_and_keeps_each_terms_variables():
    case = Dense(0)
    terms = [
        eqg.OptimisticGradient(case.gamma),
        eqg.ExtragradientDescentAscent(case.gamma),
        eqg.ConsensusOptimization(case.gamma),
    ]
    total = eqg.WeightedSum(terms, [2, 0.5, -1])
    variables = total.init(case.game, case.split(case.x), case.key)
    eda, _ = field(terms[1], case.game, terms[1].init(case.game, variables.profile, KEY), case.key)
    others = 0.5 * flat(eda.profile) - case.field("CO")

    velocities, _ = field(total, case.game, variables, case.key)
    assert_close(flat(velocities.profile), 2 * case.field("OP") + others)
    assert_close(flat(velocities.learned), flat(eda.learned))
    step, _ = direction(total, case.game, variables, case.key, jnp.full(3, 0.1))
    assert_close(flat(step.profile), 2 * case.field("SG") + others)
    assert_close(flat(step.memory[0].gradient), case.field("SG"))


def test_weighted_sum_reports_a_terms_failure():
    class Failing(eqg.AbstractGradientDynamics):
        def equation(self, at):
            return at.v, jnp.int32(eqg.Result.LINEAR_SOLVE_FAILED)

    total = eqg.WeightedSum([Failing(), METHODS["SG"]])
    _, code = field_at(total, SADDLE, SADDLE.init(KEY), KEY)
    assert code == eqg.Result.LINEAR_SOLVE_FAILED


def test_users_equation():
    class Decaying(eqg.AbstractGradientDynamics):
        def equation(self, at):
            return at.J(at.Jt(at.v)) - at.x

    case = Dense(0)
    velocity, _ = field_at(Decaying(), case.game, case.split(case.x), case.key)
    assert_close(velocity, case.J(case.x) @ case.J(case.x).T @ case.v(case.x) - case.x)


def test_users_equation_of_the_wrong_shape_is_named():
    class Norm(eqg.AbstractGradientDynamics):
        def equation(self, at):
            return at.v @ at.v

    with pytest.raises(ValueError, match=r"`Norm.equation` must return a flat vector"):
        eqg.velocity(SADDLE, Norm(), (1.0, 2.0), key=KEY)


def test_ascent_responder_finds_the_regularised_best_response():
    responder = eqg.AscentResponder(0.2, steps=60, alpha=2)
    response = responder.respond(SADDLE, (jnp.array(1.0), jnp.array(2.0)), None, KEY)
    assert_close(response, [1 + 2 / 2, 2 - 1 / 2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: eqg.Extragradient(-0.1), "`gamma` must be non-negative"),
        (lambda: eqg.Lookahead(float("nan")), "`gamma` must be finite"),
        (lambda: eqg.OptimisticGradient(np.ones(2)), "jax.vmap"),
        (lambda: eqg.LocalSymplecticSurgery(damping=0), "`damping` must be positive"),
        (lambda: eqg.AscentResponder(steps=0), "`steps` must be"),
        (lambda: eqg.WeightedSum([]), "`terms` must list"),
        (lambda: eqg.WeightedSum([METHODS["SG"]], [1, 2]), "each of the 1 terms"),
        (lambda: eqg.get_dynamics("LOLLA"), "Did you mean 'LOLA'"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
