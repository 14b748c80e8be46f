"""Dynamics on probabilities, against NumPy on the pure strategies and against OpenSpiel."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy.special import softmax

import eqgames as eqg
from eqgames.core.trees import take
from tests.dynamics.dense import assert_close
from tests.dynamics.paths import KEY, path, sgd
from tests.kinds.finite.trees import random_tree

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 3, 4))
RPS = eqg.rock_paper_scissors()
RATE, ALPHA = 0.3, 0.4
FINITE = {
    "table": eqg.NormalFormGame(RNG.normal(size=(3, 2, 3, 4))),
    "polymatrix": eqg.PolymatrixGame(
        {(0, 1): A, (1, 0): B.T, (2, 0): A[:2, :3], (1, 2): B.T[:, :2]}
    ),
    "tree": eqg.ExtensiveFormGame(random_tree(np.random.default_rng(9), 2, depth=5)),
}
METHODS = {
    "weights": eqg.Replicator(),
    "optimistic": eqg.OptimisticGradient(RATE, base=eqg.Replicator()),
    "mirror-prox": eqg.Extragradient(RATE, base=eqg.Replicator()),
    "magnetic": eqg.MagneticMirrorDescent(ALPHA),
}


def published(name, payoffs, probs, steps, magnets=None):
    """Each method as its paper writes it, on one simplex for each player."""

    def reweighted(probs, scores):
        return [softmax(np.log(p) + RATE * g) for p, g in zip(probs, scores, strict=True)]

    last, magnets = payoffs(probs), magnets or [1] * len(probs)
    for _ in range(steps):
        now = payoffs(probs)
        if name == "optimistic":
            probs = reweighted(probs, [2 * g - old for g, old in zip(now, last, strict=True)])
        elif name == "magnetic":
            each = zip(probs, magnets, now, strict=True)
            powers = [p * rho ** (ALPHA * RATE) * np.exp(RATE * g) for p, rho, g in each]
            probs = [softmax(np.log(x) / (1 + ALPHA * RATE)) for x in powers]
        else:
            probs = reweighted(probs, now if name == "weights" else payoffs(reweighted(probs, now)))
        last = now
        yield probs


def pure_plans(strategy):
    """A row for each reduced pure strategy, and the probability that `strategy` gives each."""
    if isinstance(strategy, eqg.Mixed):
        return np.eye(len(strategy.logits)), np.asarray(strategy.probs)
    (sizes, parents), (_, width) = strategy.forest(), strategy.logits.shape

    def after(sequence):
        options = [
            [moves for a in range(sizes[row]) for moves in after(row * width + a)]
            for row in np.flatnonzero(parents == sequence)
        ]
        return [[sequence, *itertools.chain(*each)] for each in itertools.product(*options)]

    probs, pure = np.append(strategy.probs, 1), after(strategy.logits.size)
    rows = np.array([np.isin(np.arange(len(probs)), moves) for moves in pure], float)
    return rows, np.array([probs[moves].prod() for moves in pure])


def plans(strategies):
    return jax.vmap(lambda strategy: strategy.plan())(strategies)


def test_the_tree_has_depth_and_padding():
    sizes, parents = (first := FINITE["tree"].uniform()[0]).forest()
    assert len(set(sizes)) > 1
    assert (parents < first.logits.size).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", FINITE)
@pytest.mark.parametrize("name", METHODS)
def test_steps_are_the_published_ones_on_the_reduced_normal_form(name, kind):
    game, method, magnets = FINITE[kind], METHODS[name], None
    start, magnet = game.init(KEY), game.init(jr.key(1))
    rows, probs = zip(*map(pure_plans, start), strict=True)
    if name == "magnetic":
        method = eqg.MagneticMirrorDescent(ALPHA, magnet=magnet)
        magnets = [pure_plans(strategy)[1] for strategy in magnet]

    def payoffs(probs):
        vectors = game.plan_payoffs(tuple(map(jnp.matmul, probs, rows)))
        return list(map(np.matmul, rows, vectors))

    expected = list(published(name, payoffs, probs, 6, magnets))
    for player, strategies in enumerate(path(game, sgd(method, RATE), start, 6)):
        assert_close(plans(strategies), [each[player] @ rows[player] for each in expected])


def crowded(actions):
    x, y = actions
    return x @ A @ y - x @ x, x @ B @ y - (y**3).sum()


SIMPLICES = [eqg.Simplex(3, total=2), eqg.Simplex(4)]
POINTS = eqg.ContinuousGame(crowded, SIMPLICES, strategy="point")


@pytest.mark.parametrize("name", METHODS)
def test_points_in_a_simplex_take_the_published_steps(name):
    def gradients(probs):
        x, y = 2 * probs[0], probs[1]
        return A @ y - 2 * x, x @ B - 3 * y**2

    x, y = start = POINTS.init(KEY)
    expected = list(published(name, gradients, [x.action / 2, y.action], 6))
    x, y = path(POINTS, sgd(METHODS[name], RATE), start, 6)
    assert_close(np.hstack([x.action / 2, y.action]), list(map(np.concatenate, expected)))


def test_particles_are_reweighted_in_place():
    game = eqg.ContinuousGame(crowded, SIMPLICES)
    x, y = start = game.init(KEY)
    each = [[crowded((a, b)) for b in np.asarray(y.positions)] for a in np.asarray(x.positions)]
    first, second = np.moveaxis(each, 2, 0)
    expected = published("weights", lambda p: (first @ p[1], p[0] @ second), [x.probs, y.probs], 4)
    xs, ys = path(game, sgd(eqg.Replicator(), RATE), start, 4)
    assert_close(np.hstack([xs.probs, ys.probs]), list(map(np.concatenate, expected)))
    assert_close(xs.positions[-1], x.positions)


@pytest.mark.parametrize(
    ("game", "method"),
    [
        (FINITE["tree"], METHODS["magnetic"]),
        (FINITE["tree"], eqg.BestResponseDynamics()),
        (POINTS, METHODS["mirror-prox"]),
    ],
)
def test_the_field_is_the_limit_of_short_steps(game, method):
    variables = eqg.Variables(game.init(KEY))
    field, _ = eqx.filter_jit(method.field)(game, variables, KEY)
    step, _ = eqx.filter_jit(method.direction)(game, variables, KEY, jnp.full(2, 1e-8))
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-5), field, step)


def test_magnetic_steps_are_openspiels():
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python.algorithms.mmd_dilated import MMDDilatedEnt

    theirs = MMDDilatedEnt(pyspiel.load_game("kuhn_poker"), ALPHA, RATE)
    game = eqg.from_openspiel("kuhn_poker")
    profiles = path(game, sgd(METHODS["magnetic"], RATE), game.uniform(), 5)
    for step in range(5):
        theirs.update_sequences()
        assert_same_policy(game, take(profiles, step), theirs.get_policies())


def test_fictitious_play_is_openspiels():
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python.algorithms.fictitious_play import XFPSolver

    theirs, game = XFPSolver(pyspiel.load_game("kuhn_poker")), eqg.from_openspiel("kuhn_poker")
    solver = sgd(eqg.BestResponseDynamics(), lambda t: 1 / (t + 2.0))
    start = game.init(KEY)  # From uniform play, best responses tie.
    policy = eqg.to_openspiel_policy("kuhn_poker", start)
    theirs._policies = [lambda state: list(policy.action_probabilities(state).items())] * 2
    profiles = path(game, solver, start, 20)
    for step in range(20):
        theirs.iteration()
        assert_same_policy(game, take(profiles, step), theirs.average_policy().to_tabular())


def assert_same_policy(game, profile, policy):
    for player, strategy in enumerate(profile):
        expected = [policy.policy_for_key(name) for name, _ in game.infosets(player)]
        assert_close(strategy.probs, expected)


def test_the_replicator_flow_conserves_its_divergence():
    start = RPS.profile([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]])
    x, y = path(RPS, eqg.Continuous(eqg.Replicator(), dt=1.0), start, 30)
    divergence = -np.log(3 * x.probs).mean(axis=1) - np.log(3 * y.probs).mean(axis=1)
    assert_close(divergence, -np.log([1.8, 0.9, 0.3, 0.6, 0.9, 1.5]).sum() / 3, 1e-7)
    assert np.ptp(x.probs[:, 0]) > 0.4


def test_the_magnetic_flow_rests_at_the_quantal_response():
    game = eqg.NormalFormGame(np.stack([A, -A]))
    x, y = take(path(game, eqg.Continuous(METHODS["magnetic"], dt=80.0), game.init(KEY), 1), 0)
    assert_close(x.probs, softmax(A @ y.probs / ALPHA), 1e-7)
    assert_close(y.probs, softmax(-x.probs @ A / ALPHA), 1e-7)


def test_an_action_returns_from_a_probability_that_underflows(float32):
    game = eqg.NormalFormGame(np.array([[[1e6, 1e6], [1e6 + 50, 1e6 + 50]], [[0, 0], [0, 0]]]))
    start = eqg.Mixed([0.0, -500.0]), eqg.Mixed([0.0, 0.0])
    x, _ = path(game, sgd(eqg.Replicator(), 1.0), start, 12)
    assert_close(x.logits[:, 1] - x.logits[:, 0], -500 + 50 * np.arange(1, 13), 0.02)


def test_a_deep_tree_does_not_underflow(float32):
    node = eqg.Terminal([1.0])
    for depth in range(150):
        node = eqg.Decision(0, depth, {"stop": eqg.Terminal([0.0]), "on": node})
    game = eqg.ExtensiveFormGame(node)
    (velocity,) = eqg.velocity(game, eqg.Replicator(), game.uniform(), key=KEY)
    assert_close(np.diff(velocity.logits)[:, 0], 0.5 ** np.arange(150)[::-1], 1e-4)


def test_a_point_leaves_a_corner(float32):
    game = eqg.ContinuousGame(lambda a: (a[0][1],), [eqg.Simplex(3)], strategy="point")
    (x,) = path(game, sgd(eqg.Replicator(), 0.1), game.profile([[1.0, 0.0, 0.0]]), 400)
    assert x.action[-1, 1] > 0.999


@pytest.mark.parametrize("first", [2.0, 1.0])
def test_fictitious_play_counts_best_responses(first):
    game, steps = eqg.NormalFormGame(np.stack([A, -A])), 40
    start = game.profile([[1, 0, 0], [0, 0, 0, 1]])
    xs, ys = path(game, sgd(eqg.BestResponseDynamics(), lambda t: 1 / (t + first)), start, steps)
    x, y = (np.array(strategy.probs) for strategy in start)
    for step in range(steps):
        i, j = (A @ y).argmax(), (x @ A).argmin()
        if step == 0:
            x, y = (first - 1) * x, (first - 1) * y
        x[i], y[j] = x[i] + 1, y[j] + 1
        assert_close(np.append(xs.probs[step], ys.probs[step]), np.append(x, y) / (step + first))


def test_the_best_response_field_moves_plans_straight():
    game = FINITE["tree"]
    profile = jax.tree.map(lambda x: x / 3, game.init(KEY))
    velocities = eqg.velocity(game, eqg.BestResponseDynamics(), profile, key=KEY)
    for x, y, velocity in zip(profile, game.best_responses(profile), velocities, strict=True):
        assert_close(jax.jvp(lambda s: s.plan(), (x,), (velocity,))[1], y.plan() - x.plan())


def test_the_best_response_flow_leaves_a_pure_profile_at_the_right_speed():
    start = RPS.profile([[1, 0, 0], [1, 0, 0]])
    x, _ = path(RPS, eqg.Continuous(eqg.BestResponseDynamics(), dt=0.1), start, 4)
    left = np.exp(-0.1 * np.arange(1, 5))
    assert_close(x.probs, np.stack([left, 1 - left, 0 * left], axis=1), 5e-3)


def test_a_game_of_ones_own_may_give_best_responses():
    class Duopoly(eqg.AbstractGame):
        def init(self, key):
            return jnp.array(0.0), jnp.array(1.0)

        def utilities(self, profile, key=None):
            return jnp.stack(profile) * (1 - sum(profile))

        def best_responses(self, profile):
            return (1 - profile[1]) / 2, (1 - profile[0]) / 2

    found = path(Duopoly(), sgd(eqg.BestResponseDynamics(), 1.0), Duopoly().init(KEY), 3)
    assert_close(found, [[0, 0.25, 0.25], [0.5, 0.5, 0.375]])


@pytest.mark.parametrize(
    ("game", "method", "message"),
    [
        (eqg.saddle(), eqg.Replicator(), "Replicator moves probabilities.*an array"),
        (eqg.cournot(), METHODS["magnetic"], "MagneticMirrorDescent.*Point in Box"),
        (eqg.glicksberg_gross(), METHODS["mirror-prox"], "ImplicitDensity"),
        (eqg.saddle(), eqg.BestResponseDynamics(), "needs exact best responses"),
        (RPS, eqg.MagneticMirrorDescent(magnet=FINITE["table"].uniform()), "profile of this game"),
    ],
)
def test_other_games_are_refused_by_name(game, method, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: eqg.velocity(game, method, game.init(KEY), key=KEY))


def test_a_magnet_of_bare_numbers_is_refused():
    with pytest.raises(ValueError, match="strategies"):
        eqg.MagneticMirrorDescent(magnet=[[0.5, 0.5], [0.5, 0.5]])
