"""Equilibria of few atoms, against closed forms and linear programmes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy.optimize import linprog

import eqgames as eqg
from eqgames.interfaces.validation import template_of
from eqgames.kinds.continuous.double_oracle import suits_oracle
from tests.references.smooth_games import GAMES, grid_ranges, grid_regrets, zero_sum

KEY, UNIT = jr.key(0), [eqg.Box(0, 1)] * 2
HIDE_AND_SEEK = zero_sum(lambda x, y: (x - y) ** 2)


def stepped(game, profile, solver, limit=200):
    """The answer and the steps taken, with no judge to compile."""

    def goes_on(carry):
        return (carry[2] < limit) & ~solver.should_stop(game, *carry[:2])

    def advance(carry):
        step = solver.step(game, *carry, jr.fold_in(KEY, carry[2]))
        return step.profile, step.state, carry[2] + 1

    start = profile, solver.init(game, profile, KEY), jnp.int32(0)
    return jax.lax.while_loop(goes_on, advance, start)[::2]


run = eqx.filter_jit(stepped)


@pytest.mark.slow
def test_hide_and_seek_stops_by_itself_at_the_closed_form():
    game = eqg.ContinuousGame(HIDE_AND_SEEK, UNIT, strategy=[eqg.ParticleFamily(2), "point"])
    (hider, seeker), steps = run(game, game.init(KEY), eqg.DoubleOracle(atoms=12))
    np.testing.assert_allclose(np.sort(hider.positions), [0, 1], atol=1e-4)
    np.testing.assert_allclose(hider.probs, 0.5, atol=5e-3)
    np.testing.assert_allclose(seeker.action, 0.5, atol=1e-4)
    assert steps < 60


def test_cells_come_back_with_no_width_from_another_inner_solver():
    game = eqg.ContinuousGame(HIDE_AND_SEEK, UNIT)
    cells = tuple(eqg.Cells(s.positions, s.logits, s.space, s.positions) for s in game.init(KEY))
    profile, _ = run(game, cells, eqg.DoubleOracle(eqg.RegretMatching(), atoms=12, steps=1000))
    assert jax.tree.structure(profile) == jax.tree.structure(cells)
    assert all(s.widths.shape == (32,) and not s.widths.any() for s in profile)
    assert grid_regrets(game, [(s.positions, s.probs) for s in profile]).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "message"),
    [
        (lambda: eqg.get_game("shapley"), "needs a game over spaces"),
        (lambda: eqg.cournot(), "mixes over atoms"),
        (lambda: eqg.glicksberg_gross(), "mixes over atoms"),
        (lambda: eqg.tullock(13, strategy="particles"), "no room"),
    ],
)
def test_an_unsuitable_game_is_refused(game, message):
    with pytest.raises(ValueError, match=message):
        eqg.solve(game(), eqg.DoubleOracle(), key=KEY)


def test_the_default_tries_it_for_few_players_who_mix():
    noisy = eqg.ContinuousGame(lambda a, key: HIDE_AND_SEEK((a[0], jr.normal(key))), UNIT)
    games = eqg.blotto(), eqg.cournot(), eqg.tullock(5, strategy="particles"), noisy
    assert [suits_oracle(game, template_of(game)) for game in games] == [True] + [False] * 3


@pytest.mark.slow
def test_a_batch_of_games_has_their_linear_programmes_values():
    grid = np.linspace(-1, 1, 201)

    def value(tilt, x, y):
        return 5 * x * y - 2 * x**2 - 2 * x * y**2 - tilt * y

    def solved(tilt):
        game = eqg.ContinuousGame(zero_sum(lambda x, y: value(tilt, x, y)), [eqg.Box(-1, 1)] * 2)
        return game.utilities(stepped(game, game.init(KEY), eqg.DoubleOracle(atoms=24))[0], KEY)[0]

    def programme(tilt):
        rows = np.c_[-value(tilt, grid[None], grid[:, None]), np.ones(len(grid))]
        total, bounds = np.append(np.ones(len(grid)), 0), [(0, 1)] * len(grid) + [(None, None)]
        return -linprog(total - 1, rows, 0 * grid, [total], [1], bounds).fun

    tilts = np.array([1.0, 0.3])
    found = jax.jit(jax.vmap(solved))(tilts)
    np.testing.assert_allclose(found, list(map(programme, tilts)), atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inspection", "chase"])
def test_general_sum_games_leave_no_regret_on_a_grid(name):
    game = GAMES[name]()
    profile, _ = run(game, game.init(KEY), eqg.DoubleOracle())
    regrets = grid_regrets(game, [s.support() for s in profile])
    assert (regrets < 1e-4 * grid_ranges(game)).all()


@pytest.mark.slow
def test_blotto_with_ramps_converges_in_float32(float32, optimised):
    payoff = zero_sum(lambda x, y: jnp.clip(8 * (x - y), -1, 1).sum())
    game = eqg.ContinuousGame(payoff, [eqg.Simplex(3)] * 2)
    solution = eqg.solve(game, key=jr.key(2))
    assert solution.result == eqg.Result.CONVERGED and solution.solver.startswith("DoubleOracle")
    grid = np.array([(i, j, 240 - i - j) for i in range(241) for j in range(241 - i)]) / 240
    for rival, tol in zip(solution.profile[::-1], solution.tol, strict=True):
        scores = np.clip(8 * (grid[:, None] - np.asarray(rival.positions)[None]), -1, 1)
        assert (scores.sum(axis=-1) @ np.asarray(rival.probs)).max() < 2 * tol  # The value is 0.
