"""Games in stages, against their closed forms."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames import plots
from tests.references import staged_games as known
from tests.references.bilevel import PROBLEMS

KEY, UNIT, ANY = jr.key(0), eqg.Box(0, 1), known.ANY
slow = pytest.mark.slow


def path_of(game, solution):
    return np.hstack(jax.tree.leaves(game.outcome(solution.profile)))


def assert_solves(game, path, atol=1e-7):
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(path_of(game, solution), path, atol=atol * np.abs(path).max())
    return solution


@pytest.mark.slow
@pytest.mark.parametrize("demand", [90.0, 9e7, 9e-5])
def test_a_leader_and_two_followers(demand):
    assert_solves(*known.stackelberg(demand))


@pytest.mark.slow
def test_it_answers_any_history_and_prints_saves_and_plots(tmp_path):
    game, _ = known.stackelberg()
    eqg.save_solution(eqg.solve(game, key=KEY), tmp_path / "run.npz")
    stored = eqg.load_solution(tmp_path / "run.npz", game)
    assert "stage 1  action 15" in str(stored) and "stage 1  player 1" in str(game)
    assert eqg.solve(game, key=KEY, init=stored).result == eqg.Result.CONVERGED
    np.testing.assert_allclose(game.outcome(stored.profile, [[30]])[1], [20, 20])
    outputs, replies = plots.solution(stored).axes[0].lines[0].get_data()
    np.testing.assert_allclose(replies, (90 - outputs) / 3, atol=1e-9)


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("make", [known.location, known.deterrence, known.bard])
def test_the_textbook_games(make):
    assert_solves(*make())


@slow
def test_a_follower_in_a_corner_has_stakes_in_float32(float32):
    assert_solves(*known.bard(), atol=1e-5)


@slow
def test_a_subgame_with_no_answer_is_named(optimised):
    solution = eqg.solve(game := known.capacity()[0], key=KEY)
    assert solution.result == eqg.Result.STOPPED and solution.stats["unsolved"] == 1
    assert "no pure equilibrium was found in this subgame" in str(solution)
    with pytest.warns(UserWarning, match=r"subgame of stage 1 after \[\[7, 7\]\]"):
        assert np.isnan(game.outcome(solution.profile, [[7, 7]])[1]).all()


@pytest.mark.slow
def test_a_regret_lets_the_later_stage_answer():
    game, _ = known.chain(2)
    cournot, threat = game.profile([[1 / 3], [1 / 3]]), game.profile([[0.5], [0.1]])
    np.testing.assert_allclose(eqg.regrets(game, cournot), [1 / 8 - 1 / 9, 0], atol=1e-12)
    np.testing.assert_allclose(eqg.regrets(game, threat), [0, 1 / 16 - 0.04], atol=1e-12)


@pytest.mark.parametrize("ties, reply", [("optimistic", 0.3), ("pessimistic", 1.0)])
def test_a_tie_is_settled_as_asked(ties, reply):
    def payoff(actions):
        (x,), (y,) = actions
        return -((y - 0.3) ** 2), x

    game = eqg.StagedGame(payoff, [{0: UNIT}, {1: UNIT}], ties=ties)
    np.testing.assert_allclose(game.outcome(game.init(KEY), [[0.5]])[1], [reply], atol=1e-3)


def test_of_several_equilibria_the_leader_gets_their_choice():
    def payoff(actions):
        (_,), (y, z) = actions
        return y + z, y * (z - 0.5), z * (y - 0.5)

    game = eqg.StagedGame(payoff, [{0: UNIT}, {1: UNIT, 2: UNIT}])
    np.testing.assert_array_equal(game.outcome(game.init(KEY), [[0.5]])[1], [1, 1])


@slow
def test_a_batch_of_taxes_and_the_derivative_of_the_outcome():
    def outputs(tax):
        def profit(actions):
            (x,), (y,) = actions
            return x * (1 - x - y), y * (1 - x - y - tax)

        game = eqg.StagedGame(profit, [{0: ANY}, {1: ANY}], constraints=lambda a: a[1][0] - 0.9)
        (x,), (y,) = game.outcome(eqg.solve(game, key=KEY).profile)
        return jnp.stack([x, y]), jnp.stack([x, y])

    slopes, paths = jax.vmap(jax.jacrev(outputs, has_aux=True))(jnp.array([0.0, 0.2, 0.4]))
    np.testing.assert_allclose(paths, [[0.5, 0.25], [0.6, 0.1], [0.6, 0]], atol=1e-8)
    np.testing.assert_allclose(slopes[:2], [[0.5, -0.75]] * 2, rtol=1e-8)
    assert np.isnan(slopes[2]).all()  # The leader keeps the follower out, at a kink.


@slow
def test_entry_in_whole_numbers_and_then_quantities(optimised):
    def profit(actions):
        (enters,), (x, y) = actions
        return x * (90 - x - enters * y), enters * (y * (90 - x) - 500) - y**2

    game = eqg.StagedGame(profit, [{1: eqg.Box(0, 1, integer=True)}, {0: ANY, 1: ANY}])
    assert_solves(game, [1, 30, 30])


@slow
def test_a_leader_with_an_equality(optimised):
    def payoff(actions):
        (x,), (y,) = actions
        return -((x[0] - 1) ** 2) - x[1] ** 2 - y**2, -((y - x[0]) ** 2)

    stages = [{0: eqg.Box([0, 0], 5)}, {1: ANY}]
    game = eqg.StagedGame(payoff, stages, own_equalities=[lambda a: a[0][0].sum() - 3, None])
    assert_solves(game, [4 / 3, 5 / 3, 4 / 3])


@slow
def test_a_bilevel_programme_of_vectors(optimised):
    problem = PROBLEMS["Bard1988Ex3"]()
    solution = eqg.solve(game := problem.game(), key=KEY)
    (x,), (y,) = jax.device_get(game.outcome(solution.profile))
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(problem.check(x, y), [problem.best, 0, 0], rtol=1e-3, atol=1e-7)


def both(actions):
    return actions[0][0], actions[1][0]


@pytest.mark.parametrize(
    "stages, options, message",
    [
        ([{0: UNIT}, {0: UNIT}], {}, "player 1 never moves"),
        ([{0: UNIT}, {1: UNIT, 2: UNIT}], {}, "Player 2 moves, but `payoff` returns 2 numbers"),
        ([{0: UNIT}, {}], {}, r"`stages\[1\]` must be a dict"),
        ([UNIT, UNIT], {}, r"`stages\[0\]` must be a dict"),
        ([{"leader": UNIT}, {1: UNIT}], {}, "numbered from 0"),
        ([{0: (0, 1)}, {1: UNIT}], {}, "a Box or a Simplex"),
        (None, {"own_constraints": [both]}, "an entry for each of 2 players"),
        (None, {"own_constraints": [{1: both}, None]}, r"can bind in the stages \[0\]"),
        (None, {"own_equalities": [both, None]}, "reads a later one"),
        (None, {"constraints": lambda a: a[1][0] <= 1}, "return `a - b`"),
    ],
)
def test_bad_input_is_named(stages, options, message):
    with pytest.raises(ValueError, match=message):
        eqg.StagedGame(both, stages or [{0: UNIT}, {1: UNIT}], **options)


def test_a_method_for_simultaneous_moves_is_refused():
    with pytest.raises(ValueError, match="later stages answer a deviation"):
        eqg.solve(known.chain(2)[0], eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(1)), key=KEY)
