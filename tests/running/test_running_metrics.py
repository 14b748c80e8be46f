"""Metrics that see every step, against the dense table of the time-averaged joint play."""

import itertools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import eqgames as eqg
from tests.running import small

KEY, SG = jr.key(0), eqg.SimultaneousGradient()
BOTH = ["external_regret", "correlated_gap"]
DECAYING = eqg.Discrete(SG, optax.sgd(lambda step: 2 / (1 + step) ** 0.5))
TABLE = np.random.default_rng(0).normal(size=(3, 2, 3, 4))


def run(game, solver=DECAYING, metrics=BOTH, **options):
    defaults = {"key": KEY, "steps": 12, "record_every": 1, "estimator": False}
    return eqg.solve(game, solver, metrics=metrics, **defaults | options)


def dense_regrets(table, probs, weights):
    """Each player's gain from their best fixed action, against the weighted joint play."""
    rows = zip(*(np.asarray(p, float) for p in probs), strict=True)
    joints = [np.einsum(*itertools.chain(*((p, [i]) for i, p in enumerate(row)))) for row in rows]
    joint = np.average(joints[: len(weights)], axis=0, weights=weights)
    regrets = []
    for player, payoffs in enumerate(table):
        fixed = np.moveaxis(payoffs, player, 0) * joint.sum(axis=player)
        regrets.append(fixed.reshape(len(fixed), -1).sum(axis=1).max() - (payoffs * joint).sum())
    return np.array(regrets)


def assert_dense(history, table, probs):
    weights = np.diff(np.asarray(history.time, float))
    expected = np.array(
        [
            dense_regrets(table, probs, w)
            for w in [[1]] + [weights[: n + 1] for n in range(len(weights))]
        ]
    )
    assert_allclose(history["external_regret"], expected, atol=1e-11)
    assert_allclose(history["correlated_gap"], np.maximum(expected, 0).sum(axis=1), atol=1e-11)


def test_on_a_table_of_three_players():
    history = run(eqg.NormalFormGame(TABLE), metrics=[*BOTH, "profile"]).history
    assert_dense(history, TABLE, [x.probs for x in history["profile"]])


def test_on_a_polymatrix_game():
    a, b, c = TABLE[0, :, :, 0], TABLE[1, 0], TABLE[2, :, 0].T
    game = eqg.PolymatrixGame({(0, 1): a, (1, 2): b, (2, 0): c})
    table = np.broadcast_arrays(a[:, :, None], b[None], c.T[:, None])
    history = run(game, metrics=[*BOTH, "profile"]).history
    assert_dense(history, table, [x.probs for x in history["profile"]])


def test_on_a_tree_through_its_normal_form():
    game = eqg.kuhn_poker()
    pure = np.eye(2)[list(itertools.product(range(2), repeat=6))]

    def utilities(*probs):
        return game.utilities(game.profile(probs))

    table = jax.jit(jax.vmap(jax.vmap(utilities, (None, 0), 1), (0, None), 1))(pure, pure)
    history = run(game, metrics=[*BOTH, "profile"]).history
    # Kuhn's theorem: choosing at each information set independently is a mixed strategy.
    mixed = [np.einsum("tia,pia->tpi", x.probs, pure).prod(axis=-1) for x in history["profile"]]
    assert_dense(history, np.asarray(table), mixed)


def test_regret_may_be_negative_and_the_gap_is_not():
    class Takes(eqg.AbstractSolver):
        """Both players switch sides at every step, and so always meet."""

        def init(self, game, profile, key):
            return None

        def step(self, game, profile, state, index, key):
            return eqg.Step([x.with_logits(x.logits[::-1]) for x in profile], state, 1, 0)

    game = eqg.NormalFormGame([np.eye(2)] * 2)
    history = run(game, Takes(), init=game.profile([[1, 0]] * 2)).history
    assert_allclose(history["external_regret"][-1], [-0.5, -0.5])
    assert history["correlated_gap"][-1] == 0


@pytest.mark.slow
def test_wrappers_that_only_sum_up_do_not_change_the_play():
    game = eqg.NormalFormGame(TABLE)
    inner = eqg.Alternating(eqg.Averaged(DECAYING))
    wrapped = eqg.BestSoFar(eqg.Chain(inner, DECAYING, after=20))
    small.assert_same(
        run(game, wrapped).history, run(game, eqg.Alternating(DECAYING)).history, 1e-12
    )


def test_regret_matching_is_judged_by_its_iterates():
    game = eqg.NormalFormGame(TABLE)
    history = run(game, eqg.RegretMatching(recency=0), [*BOTH, "profile"]).history
    counts = np.arange(13)[:, None]
    means = [np.asarray(x.probs) for x in history["profile"]]
    assert_dense(history, TABLE, [np.vstack([x[:1], np.diff(counts * x, axis=0)]) for x in means])


def test_float32_holds_over_many_steps_of_payoffs_with_an_offset(float32):
    table = np.asarray(eqg.shapley().payoffs, float) + 1000
    solver = eqg.Discrete(SG, optax.sgd(0.01))
    game = eqg.NormalFormGame(table)
    history = run(game, solver, [*BOTH, "profile"], steps=100_000).history
    x, y = (np.asarray(s.probs, float)[:-1] for s in history["profile"])
    joint, table = x.T @ y / len(x), table - 1000
    fixed = table[0] @ joint.sum(axis=0), joint.sum(axis=1) @ table[1]
    expected = np.max(fixed, axis=1) - (table * joint).sum(axis=(1, 2))
    assert_allclose(history["external_regret"][-1], expected, atol=3e-7)


@pytest.mark.slow
def test_records_groups_checkpoints_and_resuming_change_nothing(tmp_path):
    game, path = eqg.NormalFormGame(TABLE), tmp_path / "run.npz"
    whole = run(game, trials=9)
    run(game, trials=9, steps=6, record_every=6, checkpoint=path)
    resumed = run(game, steps=6, record_every=6, init=eqg.load_solution(path, game))
    longer = run(game, trials=9, record_every=6, checkpoint=path)
    grouped = run(game, trials=9, record_every=12, group_size=4)
    for name in BOTH:
        assert_allclose(resumed.history[name], whole.history[name][:, 6::6], atol=1e-12)
        assert_allclose(longer.history[name], whole.history[name][:, ::6], atol=1e-12)
        assert_allclose(grouped.history[name], whole.history[name][:, ::12], atol=1e-12)


class Clock(eqg.AbstractRunningMetric):
    start: object = 0.0

    def init(self, game, profile, key):
        return self.start

    def update(self, game, profile, state, elapsed, key):
        return state + elapsed


@pytest.mark.slow
def test_a_metric_ends_with_its_trial_and_may_join_a_resumed_run():
    solver = eqg.Discrete(SG, optax.sgd(0.1))
    first = small.solve(solver=solver, metrics=[Clock()], tol=0.05, check_every=1)
    assert len(np.unique(first.steps)) > 1
    assert_allclose(first.history["Clock"], first.history.time)
    with pytest.warns(UserWarning, match="'late'.*earlier steps"):
        second = small.solve(solver=solver, metrics={"late": Clock()}, init=first)
    assert_allclose(second.history["late"][:, -1], 3.0)
    assert small.solve(solver=solver, init=second).state.running is None


@pytest.mark.slow
def test_the_default_plan_runs_its_last_stage_and_gives_no_false_derivative():
    def regret(scale):
        game = eqg.NormalFormGame(scale * TABLE[:2, :, :2, 0])
        return eqg.solve(game, key=KEY, metrics=BOTH).history["external_regret"][-1]

    value, slope = jax.jvp(regret, (1.0,), (1.0,))
    assert np.isfinite(value).all() and np.isnan(slope).all()


class Taxed(eqg.NormalFormGame):
    def utilities(self, profile, key=None):
        return jnp.tanh(super().utilities(profile, key))


@pytest.mark.parametrize(
    ("game", "metric", "error", "message"),
    [
        (eqg.cournot(), "external_regret", ValueError, "'external_regret'.*only AbstractFinite"),
        (Taxed(TABLE), "correlated_gap", TypeError, "CorrelatedGap.*Taxed overrides"),
        (eqg.saddle(), Clock(0), ValueError, "`Clock` is float64, not int"),
        (eqg.saddle(), Clock, TypeError, r"`Clock\(\)`"),
    ],
)
def test_what_cannot_be_right_is_refused(game, metric, error, message):
    with pytest.raises(error, match=message):
        run(game, metrics=[metric])
