"""The first release's runs go on from their state, with the solver that wrote them."""

import json
import shutil

import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from tests.runs import answers
from tests.runs.make_first_release import FOLDER, RUNS, STORED_STEPS, flat

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
COURNOT = answers.from_actions(1 / 3, 7 / 30)
# What measures the answer, and its bound. The other runs' methods do not solve their games.
ANSWERS = {
    "table": (answers.of_table, 1e-8),
    "large_table": (answers.of_table, 1e-3),
    "points": (COURNOT, 1e-4),
    "particles": (answers.on_a_grid, 1e-3),
    "plain": (answers.from_actions(0, 0), 1e-2),
    "smoothed": (COURNOT, 1e-2),
}


def resumed(name, **options):
    game, solver = RUNS[name]()
    solution = eqg.solve(game, solver, key=jr.key(0), **options)
    assert solution.solver == EXPECTED[name]["solver"]
    return game, eqg.load_solution(FOLDER / f"{name}.npz", game), solution


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on_to_a_right_answer(name, tmp_path):
    path = shutil.copy(FOLDER / f"{name}.npz", tmp_path)
    game, stored, solution = resumed(name, checkpoint=path, steps=None if name in ANSWERS else 200)
    answers.assert_keeps_history(stored, solution)
    if name in ANSWERS:
        error, bound = ANSWERS[name]
        assert error(game, solution.profile) < bound < error(game, stored.profile)
    else:
        answers.assert_honest_miss(game, stored, solution)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["points", "smoothed", "plain"])
def test_a_loaded_solution_goes_on_to_a_right_answer(name):
    loaded, (error, bound) = (
        eqg.load_solution(FOLDER / f"{name}.npz", RUNS[name]()[0]),
        ANSWERS[name],
    )
    # Smoothing's gradients are noisy, and the default tolerance lies below their noise.
    game, _, solution = resumed(name, init=loaded, tol=5e-5 if name == "smoothed" else None)
    assert loaded.stats == {} and solution.history.steps[0] == STORED_STEPS
    assert solution.result == eqg.Result.CONVERGED and error(game, solution.profile) < bound


@pytest.mark.slow
def test_a_flow_goes_on_from_the_stored_point(tmp_path):
    path = shutil.copy(FOLDER / "flow.npz", tmp_path)
    _, stored, solution = resumed("flow", checkpoint=path, steps=STORED_STEPS + 10)
    *_, restarted = resumed("flow", init=stored.profile, steps=10)
    np.testing.assert_allclose(flat(solution.profile), flat(restarted.profile), atol=1e-6)
