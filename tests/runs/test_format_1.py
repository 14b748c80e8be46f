"""What the first release stored opens whole, and goes on, in every later one."""

import json
import shutil

import numpy as np

import eqgames as eqg
from eqgames.core.names import named_arrays
from eqgames.storage.migrations import ADDED, DROPPED
from tests.runs.make_format_1 import FOLDER, array_names, solve

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def test_every_array_of_the_file_is_in_the_solution():
    game = eqg.get_game("kuhn2")
    solution = eqg.load_solution(FOLDER / "kuhn2.npz", game)
    with np.load(FOLDER / "kuhn2.npz") as file:
        stored = {name: file[name] for name in file.files if name != "header.json"}
    for loaded in (solution, eqg.load_solution(FOLDER / "kuhn2.npz")):
        arrays = named_arrays(loaded)
        np.testing.assert_equal({name: np.asarray(arrays[name]) for name in stored}, stored)
    assert solution.exploitability.tolist() == EXPECTED["exploitability"]
    np.testing.assert_allclose(eqg.exploitability(game, solution.profile), solution.exploitability)
    last = solution.history["profile"][1].probs[:, -1]
    np.testing.assert_allclose(last, solution.profile[1].probs)


def test_the_checkpoint_is_recognised_and_goes_on(tmp_path):
    solution = solve(30, checkpoint=shutil.copy(FOLDER / "kuhn2.npz", tmp_path))
    assert solution.history.steps[0].tolist() == [0, 10, 20, 30]
    assert solution.history["exploitability"][:, 2].tolist() == EXPECTED["exploitability"]


def test_strategies_and_solver_states_keep_their_stored_names():
    for method, names in array_names(EXPECTED["methods"]).items():
        kept = [name for name in names if not name.endswith(ADDED)]
        assert kept == [
            name for name in EXPECTED["names"][method] if not any(x in name for x in DROPPED)
        ]


def test_printing_without_the_game_says_to_give_it():
    hint = "give `load_solution` the game"
    assert hint in str(eqg.load_solution(FOLDER / "kuhn2.npz"))
    assert hint not in str(eqg.load_solution(FOLDER / "kuhn2.npz", eqg.get_game("kuhn2")))
