"""Proven bounds against closed forms and brute force."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy import special

import eqgames as eqg
from eqgames import Box, Simplex
from eqgames.cli import main
from eqgames.cli.report import (
    as_json,
    as_text,
    certify_measured,
    proof_as_data,
    proof_lines,
    refutes,
)
from eqgames.kinds.continuous import quick_proof

LINE, SQUARE = Box(0, 1), Box([0, 0], [1, 1])
SPOT = np.array([0.7312, 0.2177])


def symmetric(payoff, space=LINE):
    return eqg.ContinuousGame(lambda a: (payoff(*a), payoff(*a[::-1])), [space] * 2)


def cells(space, centres, widths, probs=None):
    logits = jnp.zeros(len(centres)) if probs is None else jnp.log(jnp.asarray(probs))
    return eqg.Cells(jnp.asarray(centres, float), logits, space, jnp.asarray(widths, float))


def assert_brackets(gap, regret, width, rounding=1e-12):
    assert gap.reason is None
    assert (gap.regrets <= regret + rounding).all()
    assert (gap.upper_bounds >= regret - rounding).all()
    assert (gap.upper_bounds - gap.regrets <= width).all()


NEEDLES = {
    "bell": lambda distance: jnp.exp(-(distance**2)),
    "tent": lambda distance: jnp.maximum(1 - distance, 0),
    "post": lambda distance: 1.0 * (distance < 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", NEEDLES)
@pytest.mark.parametrize(("space", "width"), [(Box([0], [1]), 1e-6), (SQUARE, 1e-5)])
@pytest.mark.usefixtures("unchecked")
def test_a_needle_is_found(shape, space, width, float32):
    spot = SPOT[: space.size]

    def payoff(a, b):
        return NEEDLES[shape](jnp.linalg.norm(a - spot) / (width / 2)) - ((a - b) ** 2).sum()

    game = symmetric(payoff, space)
    profile = game.profile([np.full(space.size, 0.3)] * 2)
    gap = eqg.certify(game, profile)
    assert_brackets(gap, 1 - ((spot - 0.3) ** 2).sum(), width=1e-5, rounding=1e-5)
    assert np.abs(gap.deviations[0].action - spot).max() < width
    gains = game.deviation_utilities(profile, gap.deviations) - game.utilities(profile)
    np.testing.assert_allclose(gains, gap.regrets, atol=1e-5)


@pytest.mark.usefixtures("unchecked")
def test_cournot_has_its_closed_form_in_each_trial():
    game = eqg.cournot([0.1, 0.2, 0.9])
    profiles = eqx.filter_vmap(game.init)(jr.split(jr.key(0), 3))
    outputs = np.stack([strategy.action for strategy in profiles], axis=1)
    margins = 1 - np.array([0.1, 0.2, 0.9]) - (outputs.sum(axis=1, keepdims=True) - outputs)
    regrets = np.maximum(margins, 0) ** 2 / 4 - outputs * (margins - outputs)
    gap = eqg.certify(eqg.Smoothed(game), profiles)
    assert_brackets(gap, regrets, width=2e-7)
    assert gap.deviations[0].action.shape == gap.within(1.0).shape == (3,)
    assert repr(gap).count("(proven bounds)") == 3


@pytest.mark.usefixtures("unchecked")
def test_many_players_with_near_copies_of_one_atom():
    game, rng = eqg.cournot([0.1] * 8, strategy="particles"), np.random.default_rng(0)
    atoms = 0.1 + 1e-3 * rng.normal(size=(8, 32))
    means = atoms.mean(axis=1)
    margins = 0.9 - (means.sum() - means)
    regrets = margins**2 / 4 - (margins * means - (atoms**2).mean(axis=1))
    assert_brackets(eqg.certify(game, game.profile(list(atoms)), tol=1e-6), regrets, width=1e-6)


@pytest.mark.parametrize("fine", [-1e9, -np.inf])
@pytest.mark.parametrize("capacity", [0.25, 2.0**-10])
@pytest.mark.usefixtures("unchecked")
def test_a_fine_loosens_nothing(fine, capacity, float32):
    game = symmetric(lambda a, b: jnp.where(a > capacity, fine, a * (1 - a - b)))
    half = capacity / 2
    profile = game.profile([[half, 1.0]] * 2, [[1.0, 0.0]] * 2)
    regret = capacity * (1 - capacity - half) - half * (1 - capacity)
    assert_brackets(eqg.certify(game, profile), regret, width=1e-6 * capacity)


def test_an_offset_loosens_nothing():
    game = symmetric(lambda a, b: 1e3 + a * (1 - a - b))
    assert_brackets(eqg.certify(game, game.profile([0.2, 0.2])), 0.04, width=1e-7)


@pytest.mark.parametrize("power", [1, 2.5])
@pytest.mark.usefixtures("unchecked")
def test_a_guarded_contest_is_bounded_at_its_corner(power):
    game = symmetric(lambda a, b: jnp.where(a + b > 0, a**power / (a**power + b**power), 0.5) - a)
    assert_brackets(eqg.certify(game, game.profile([0, 0])), 0.5, width=1e-6)


@pytest.mark.parametrize(
    ("game", "actions", "regret"),
    [
        (eqg.hotelling(), [0.5, 0.5], 0),
        (eqg.hotelling(3), [0.25, 0.25, 0.25], 0.75 - 1 / 3),
        (eqg.bertrand(), [0.5, 0.5], 0.075),
        (eqg.all_pay([1] * 4), [0.25] * 4, 0.75),
        (symmetric(lambda a, b: 1.0 * (0.7 * a >= 0.7 * b) - a), [[0.3, 0.9]] * 2, 0.05),
        (symmetric(lambda a, b: 1.0 * (a == 0.123)), [0.5, 0.5], 1),
        (
            symmetric(lambda a, b: a @ b + special.entr(a).sum(), Simplex(2)),
            [[1, 0]] * 2,
            np.log1p(np.e) - 1,
        ),
        (symmetric(lambda a, b: a @ jnp.arange(6.0), Simplex(6, total=3)), [[0.5] * 6] * 2, 7.5),
        (symmetric(lambda a, b: -0.25 / a - a), [1, 1], 0.25),
    ],
)
@pytest.mark.usefixtures("unchecked")
@pytest.mark.slow
def test_ties_suprema_and_simplices(game, actions, regret):
    assert_brackets(eqg.certify(game, game.profile(actions), budget=300_000), regret, width=1e-5)


def test_a_tie_that_only_float32_sees_is_allowed_for(float32):
    game = symmetric(lambda a, b: 1.0 * (a + 1 > b + 1))
    profile = game.profile([1e-9, 0])
    assert game.utilities(profile)[0] == 0  # In real numbers it is 1.
    gap = eqg.certify(game, profile)
    assert (gap.regrets[0], gap.upper_bounds[0]) == (0, 1)


@pytest.mark.usefixtures("unchecked")
def test_cells_are_integrated():
    uniform = (cells(LINE, [0.5], [1.0]),) * 2
    assert_brackets(eqg.certify(eqg.all_pay(), uniform, tol=4e-3), 0, width=4e-3)
    # Half of this cell is projected onto 0. Its mean is 1/8, and that of its square 1/24.
    spilling = (cells(LINE, [0.0, 0.9], [1.0, 0.0], [1.0, 0.0]),) * 2
    gap = eqg.certify(symmetric(lambda a, b: -((a - b) ** 2)), spilling, tol=1e-4)
    assert_brackets(gap, 1 / 24 - 1 / 64, width=1e-4)


def test_a_cell_may_end_where_moves_are_forbidden():
    game = symmetric(lambda a, b: jnp.where(a > 0.6, -jnp.inf, a))
    assert_brackets(eqg.certify(game, (cells(LINE, [0.3], [0.6]),) * 2), 0.3, width=1e-6)


def test_cells_on_a_simplex_are_projected():
    # The first share is 1/2 plus half the difference of two uniform numbers: its variance is 1/24.
    game = symmetric(lambda a, b: -((a[0] - 0.5) ** 2), Simplex(2))
    profile = (cells(Simplex(2), [[0.7, 0.7]], [[1.0, 1.0]]),) * 2
    assert_brackets(eqg.certify(game, profile, tol=1e-2), 1 / 24, width=1e-2)


@pytest.mark.usefixtures("unchecked")
def test_a_network_is_integrated_over_its_noise():
    game = eqg.ContinuousGame(lambda a: [a[0]], [LINE], strategy="density")
    profile = game.init(jr.key(0))
    noise, weights = np.polynomial.hermite_e.hermegauss(100)
    mean = weights @ profile[0](jnp.asarray(noise)[:, None]) / weights.sum()
    assert_brackets(eqg.certify(game, profile), 1 - mean, width=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.usefixtures("unchecked")
def test_brute_force_lies_within_the_bounds_at_any_budget(seed):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=6)

    def payoff(a, b):
        smooth = c[0] * jnp.sin(9 * c[1] * a + 3 * b) + c[2] * jnp.abs(a - b) + c[3] * a * b
        return smooth + (seed % 2) * c[4] * (a > b + c[5] / 4)

    centres, probs = rng.random((2, 5)), rng.dirichlet(np.ones(5), 2)
    widths = rng.random((2, 5)) * (rng.random((2, 5)) < 0.6) * (seed > 1)
    profile = tuple(map(cells, [LINE] * 2, centres, widths, probs))
    fractions = (np.arange(400) + 0.5) / 400 - 0.5
    own, rival = np.clip(centres[..., None] + widths[..., None] * fractions, 0, 1).reshape(2, -1)
    weights = probs.repeat(400, axis=1) / 400
    tried = np.concatenate([own, np.linspace(0, 1, 2001)])
    earned = np.asarray(jax.jit(payoff)(tried[:, None], rival[None])) @ weights[1]
    regret = earned.max() - earned[: len(own)] @ weights[0]
    game = eqg.ContinuousGame(lambda a: (payoff(*a), 0), [LINE] * 2)
    error = 3e-3 if seed % 2 else 1e-4
    for budget, width in (1, np.inf), (20_000, np.inf), (200_000, 2e-2):
        gap = eqg.certify(game, profile, tol=1e-4, budget=budget)
        assert gap.regrets[0] - error <= regret <= gap.upper_bounds[0] + error
        assert gap.upper_bounds[0] - gap.regrets[0] < width


def test_a_finite_game_gives_its_exact_gap():
    game = eqg.rock_paper_scissors()
    profile = game.profile([[1, 0, 0], [1, 0, 0]])
    gap = eqg.certify(game, profile)
    assert gap.exact
    assert gap.upper_bounds.tolist() == eqg.regrets(game, profile).tolist()
    assert gap.deviations[0].probs.tolist() == [0, 1, 0]
    assert "(exact)" in repr(gap)


@pytest.mark.parametrize(
    "payoff", [lambda a, b: jnp.sqrt(a - 0.5), lambda a, b: 1 / (a - 0.3) ** 2]
)
@pytest.mark.usefixtures("unchecked")
def test_a_payoff_that_is_undefined_or_unbounded_proves_nothing(payoff):
    game = symmetric(payoff)
    gap = eqg.certify(game, game.profile([0.75, 0.75]), budget=50_000)
    assert np.isinf(gap.upper_bounds).all()
    assert not gap.within(1e30)
    assert "NaN or unbounded" in repr(gap)


def test_a_failed_trial_costs_the_others_nothing():
    game = eqg.cournot()
    profile = (eqg.Point(jnp.array([0.3, np.nan]), game.spaces[0]),) * 2
    gap = eqg.certify(game, profile)
    assert gap.within(1e-6).tolist() == [True, False]
    assert "not finite" in gap.reason


@pytest.mark.parametrize(
    ("space", "inside", "outside"),
    [
        (LINE, 0.5, 1.001),
        (Box(0, np.inf), 0.5, -1e-9),
        (Simplex(2), [0.5, 0.5], [0.5, 0.6]),
        (Simplex(2), [0.5, 0.5], [1.5, -0.5]),
    ],
)
def test_an_action_outside_its_space_is_refused(space, inside, outside):
    game = symmetric(lambda a, b: -(a**2).sum(), space)
    first, second = game.profile([inside] * 2)
    moved = second.positions.at[1].set(jnp.asarray(outside))
    logits = jnp.full_like(second.logits, -jnp.inf).at[0].set(0)
    assert eqg.certify(game, (first, eqg.Particles(moved, logits, space)), tol=1).reason is None
    with pytest.raises(ValueError, match="outside the space of player 1"):
        eqg.certify(game, (first, eqg.Particles(moved, logits.at[1].set(0), space)))
    game = eqg.ContinuousGame(game.payoff, game.spaces, strategy="point")
    points = tuple(eqg.Point(jnp.array([inside, x]), space) for x in (outside, inside))
    with pytest.raises(ValueError, match="outside the space of player 0"):
        eqg.certify(game, points)
    assert quick_proof(game, points, np.ones((2, 2))) is None


HALF, WHOLE = Box(0, np.inf), Box(-np.inf, np.inf)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize(
    ("payoff", "space", "best"),
    [
        (lambda a, b: a * (2 - a - b), HALF, 0.25),
        (lambda a, b: 4 * a / (a + b) - a, HALF, 1),
        (lambda a, b: -(a**2) - 3 * a * b, WHOLE, 2.25),
        (lambda a, b: 4 * jnp.log1p(a) - a, HALF, 4 * np.log(4) - 3),
        (lambda a, b: 3 * a**0.5 - jnp.maximum(a, b), HALF, 2.25),
        (lambda a, b: a * jnp.exp(-a / 50), HALF, 50 / np.e),
        (lambda a, b: a * jnp.exp(2 - a) / (jnp.exp(2 - a) + b), HALF, 1),
        (lambda a, b: a * jnp.exp(-(a**2) / 2), WHOLE, np.exp(-0.5)),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_open_sides_are_searched_to_infinity(payoff, space, best, unit):
    game = symmetric(lambda a, b: payoff(a / unit, b / unit), space)
    gap = eqg.certify(game, game.profile([unit] * 2), budget=30_000)
    assert_brackets(gap, best - payoff(1.0, 1.0), width=1e-5)


@pytest.mark.parametrize(
    "payoff", [lambda a, b: a, lambda a, b: 1e-50 * a**2 - a, lambda a, b: jnp.sqrt(1e30 - a)]
)
@pytest.mark.usefixtures("unchecked")
def test_what_happens_far_out_is_not_missed(payoff):
    game = symmetric(payoff, HALF)
    gap = eqg.certify(game, game.profile([1.0, 1.0]), budget=10_000)
    assert np.isinf(gap.upper_bounds).all()
    assert "NaN or unbounded" in gap.reason


@pytest.mark.usefixtures("unchecked")
def test_an_open_plane_against_a_mixed_rival():
    game = symmetric(lambda a, b: a[0] * a[1] - a @ a + a @ b, Box([-np.inf] * 2, np.inf))
    profile = game.profile([[[0.0, 0.0], [2.0, 2.0]]] * 2)
    assert_brackets(eqg.certify(game, profile, tol=1e-4), 1, width=1e-4)


def sharing(**constraints):
    return eqg.ContinuousGame(lambda q: q * (1 - q.sum()), [HALF] * 2, stacked=True, **constraints)


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.usefixtures("unchecked")
def test_deviations_keep_a_shared_capacity(bits):
    outputs = np.array([[0.25, 0.25], [0.1, 0.4], [0.1, 0.2], [0.45, 0.01], [0.6, 0.1]])
    rivals = outputs[:, ::-1]
    replies = np.minimum((1 - rivals) / 2, 0.5 - rivals)
    gains = replies * (1 - replies - rivals) - outputs * (1 - outputs - rivals)
    with jax.enable_x64(bits == 64):
        game = sharing(constraints=lambda q: q.sum() - 0.5)
        gap = eqg.certify(game, tuple(eqg.Point(jnp.asarray(q), HALF) for q in outputs.T))
        assert_brackets(gap, np.where(replies < 0, 0, gains.clip(0)), width=1e-7, rounding=1e-7)
        assert gap.within(1e-6).tolist() == [True, True, False, False, False]
    assert gap.feasible.tolist() == [True] * 4 + [False]
    np.testing.assert_allclose(gap.violation, [0, 0, 0, 0, 0.2], atol=1e-7)


@pytest.mark.usefixtures("unchecked")
def test_constraints_of_other_shapes():
    game = eqg.river_basin()
    assert eqg.certify(game, game.profile([21.144796, 16.027853, 2.725962])).within(1e-4)
    game = sharing(equalities=lambda q: q.sum() - 0.3)
    assert_brackets(eqg.certify(game, game.profile([0.1, 0.2])), 0, width=1e-7)
    # The best outputs are barred, and the best that is left lies beyond them.
    game = sharing(constraints=lambda q: (q[0] - 0.1) * (0.6 - q[0]))
    assert_brackets(eqg.certify(game, game.profile([0.1, 0])), np.array([0.15, 0.2025]), 1e-7)
    # Only the constraint reads the second coordinate.
    game = eqg.ContinuousGame(
        lambda a: [a[0][0]], [SQUARE], constraints=lambda a: a[0][0] - a[0][1] * (1 - a[0][1])
    )
    assert_brackets(eqg.certify(game, game.profile([[0, 0]]), tol=1e-3), 0.25, width=1e-3)


def quickly(game, actions, tols):
    tols = np.broadcast_to(tols, len(actions))
    return quick_proof(game.unwrapped(), game.profile(actions), tols)


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("high", [None, 1e6, np.inf])
@pytest.mark.usefixtures("unchecked")
def test_a_quick_proof_closes_on_markets_and_contests(high, bits):
    with jax.enable_x64(bits == 64):
        for game, action, earned in [
            (eqg.cournot(), 0.3, 0.09),
            (eqg.cournot([0.1] * 10), 0.9 / 11, (0.9 / 11) ** 2),
            (eqg.tullock(3), 2 / 9, 1 / 9),
        ]:
            players = len(game.spaces)
            if high:
                game = eqg.ContinuousGame(game.payoff, [Box(0, high)] * players)
            assert quickly(game, [action] * players, 1e-6 * earned).within([1e-6 * earned])


@pytest.mark.usefixtures("unchecked")
def test_a_quick_proof_shows_that_staying_out_loses_nothing(float32):
    costs = 0.1, 0.1, 0.5
    game = eqg.ContinuousGame(
        lambda q: [x * (1 - sum(q)) - c * x for x, c in zip(q, costs, strict=True)], [HALF] * 3
    )
    assert quickly(game, [0.3, 0.3, 0], [1e-7, 1e-7, 0]).within([1e-7, 1e-7, 0])


@pytest.mark.usefixtures("unchecked")
def test_a_quick_proof_finds_the_top_of_a_needle(float32):
    game = symmetric(lambda a, b: a * (0.9 - a - b) + NEEDLES["bell"]((a - 0.73) / 1e-6))
    gap = quickly(game, [0.3, 0.3], 1e-7)
    assert_brackets(gap, 1 - 0.43**2, width=1e-6, rounding=1e-6)
    assert gap.deviations[0].positions[0] == np.float32(0.73)


@pytest.mark.usefixtures("unchecked")
def test_a_quick_proof_holds_wherever_its_work_ends(monkeypatch):
    game, outputs = eqg.cournot(), np.random.default_rng(0).uniform(0, 0.5, (2, 2, 3))
    profile = tuple(eqg.Point(jnp.asarray(q), game.spaces[0]) for q in outputs)
    regrets = np.moveaxis((outputs - (0.9 - outputs[::-1]) / 2) ** 2, 0, -1)
    closed = []
    for work in 5_000, 12_000, 30_000, 300_000:
        monkeypatch.setattr("eqgames.kinds.continuous.proofs.regret._QUICK_WORK", work)
        gap = quick_proof(game, profile, np.full((2, 3, 2), 1e-7))
        assert (gap.regrets - 1e-12 <= regrets).all()
        assert (regrets <= gap.upper_bounds + 1e-12).all()
        closed.append((gap.upper_bounds - gap.regrets < 1e-6).mean())
    assert closed[0] < closed[-1] == 1


def test_a_quick_proof_declines_what_it_cannot_do():
    tastes = np.linspace(1, 2, 2000)
    large = symmetric(lambda a, b: a * jax.nn.sigmoid(tastes * (b - a)).mean())
    assert quickly(large, [0.5, 0.5], 1e-6) is None
    assert quickly(symmetric(lambda a, b: special.gammaln(a)), [0.5, 0.5], 1e-6) is None
    assert quickly(eqg.rock_paper_scissors(), [[1, 0, 0]] * 2, 1e-6) is None
    assert quick_proof(eqg.all_pay(), (cells(LINE, [0.5], [1.0]),) * 2, np.ones(2)) is None
    game = eqg.cournot()
    profile = game.profile([0.3, 0.3])

    def scaled(scale):
        closed = eqg.ContinuousGame(lambda a: [scale * x for x in a], game.spaces, strategy="point")
        return quick_proof(closed, profile, np.ones(2))

    assert jax.vmap(scaled)(jnp.ones(2)) is jax.jit(scaled)(1.0) is None


class Taxed(eqg.ContinuousGame):
    def utilities(self, profile, key=None):
        return super().utilities(profile, key) / 2


class Shrunk(Box):
    def project(self, actions):
        return super().project(actions) / 2


def alone(payoff, space=LINE, kind=eqg.ContinuousGame, strategy="point"):
    return kind(payoff, [space], strategy=strategy)


@pytest.mark.parametrize(
    ("game", "reason"),
    [
        (alone(lambda a: [special.gammaln(1 + a[0])]), "`lgamma`"),
        (alone(lambda a, key: [a[0] * jr.normal(key)]), "sampled"),
        (alone(lambda a: a, Shrunk(0, 1)), "Shrunk"),
        (alone(lambda a: a, kind=Taxed), "Taxed overrides"),
        (alone(eqg.simulator(lambda a: a)), "simulator"),
        (alone(lambda a: [a[0].sum()], Box(np.zeros(3), 1), strategy="density"), "network"),
        (eqg.saddle(), "neither exact regrets nor spaces"),
    ],
)
def test_what_cannot_be_proven_is_named(game, reason, monkeypatch):
    estimate = eqg.Gap(jnp.array([0.25]))  # The real search would take seconds to compile.
    monkeypatch.setattr("eqgames.analysis.certify.measure_gap", lambda *_: estimate)
    gap = eqg.certify(game, game.init(jr.key(0)))
    assert (gap.regrets, gap.upper_bounds) == (0.25, np.inf)
    assert reason in gap.reason
    assert "estimate" in repr(gap)


def test_bad_calls_are_refused():
    game = eqg.cournot()
    profile = game.profile([0.3, 0.3])

    def under_vmap(scale):
        closed = eqg.ContinuousGame(lambda a: [scale * x for x in a], game.spaces, strategy="point")
        return eqg.certify(closed, profile)

    for call in (
        jax.jit(lambda: eqg.certify(game, profile)),
        lambda: jax.vmap(under_vmap)(jnp.ones(2)),
    ):
        with pytest.raises(TypeError, match="outside `jit`"):
            call()
    for keywords in {"tol": -1}, {"tol": [1, 2, 3]}, {"tol": np.nan}, {"budget": 0}:
        with pytest.raises(ValueError, match=f"`{next(iter(keywords))}`"):
            eqg.certify(game, profile, **keywords)


def test_the_command_line_certifies_where_it_can(capsys, float32):
    assert main(["solve", "cournot", "--method", "SG", "--steps", "5", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["certificate"]["kind"] == "proven"
    np.testing.assert_allclose(answer["certificate"]["upper_bounds"], answer["regrets"][0], 1e-4)


@pytest.mark.parametrize(
    ("name", "exact", "kind", "words"),
    [
        ("cournot", False, "proven", "(proven bounds)"),
        ("saddle", False, "estimate", "No upper bound is proven, because"),
        ("mp2", True, "exact", ""),
    ],
)
def test_the_command_line_names_the_kind_of_gap(name, exact, kind, words):
    game = eqg.get_game(name)
    certificate = certify_measured(game, game.init(jr.key(0)), eqg.Gap(jnp.ones(2), exact=exact))
    assert proof_as_data(certificate)["kind"] == kind
    assert words in "".join(proof_lines(certificate))
    assert not refutes(certificate, jnp.array(10.0))
    assert refutes(certificate, jnp.zeros(2)) != exact


def test_the_command_line_calls_nothing_converged_that_a_proof_refutes():
    def payoff(actions):
        return [jnp.exp(-(((actions[0] - 0.73) / 1e-7) ** 2)) - 0.1 * actions[0]]

    game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1)], strategy="point")
    options = {"init": game.profile([0.0]), "estimator": eqg.ScreeningEstimator(), "metrics": []}
    solution = eqg.solve(game, eqg.BestReplies(), key=jr.key(0), tol=1e-6, **options)
    certificate = eqg.certify(game, solution.profile)
    assert solution.result == eqg.Result.CONVERGED
    assert json.loads(as_json("needle", game, solution, certificate))["result"] == ["refuted"]
    assert "No equilibrium" in as_text("needle", game, solution, certificate=certificate)
