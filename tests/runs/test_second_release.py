"""The second release's runs open whole, and go on with the solver that wrote them."""

import json
import shutil

import numpy as np
import pytest

import eqgames as eqg
from eqgames.core.names import named_arrays
from tests.runs.make_second_release import FOLDER, RUNS, flat, solve

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_every_array_of_the_file_is_in_the_solution(name):
    path = FOLDER / f"{name}.npz"
    with np.load(path) as file:
        stored = {entry: file[entry] for entry in file.files if entry != "header.json"}
    solution = eqg.load_solution(path, RUNS[name]()[0])
    for loaded in solution, eqg.load_solution(path):
        arrays = named_arrays(loaded)
        np.testing.assert_equal({entry: np.asarray(arrays[entry]) for entry in stored}, stored)
    assert flat(solution.profile)[:8].tolist() == EXPECTED[name]["profile"]
    assert solution.solver == EXPECTED[name]["solver"]


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on(name, tmp_path):
    then = EXPECTED[name]
    solution = solve(name, 1, checkpoint=shutil.copy(FOLDER / f"{name}.npz", tmp_path))
    assert solution.solver == then["solver"]
    assert solution.steps == then["steps"] + (then["result"] == "OUT_OF_STEPS")
    assert np.isfinite(solution.exploitability)
