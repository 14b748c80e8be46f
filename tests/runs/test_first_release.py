"""The first release's runs go on with the solver that wrote them, whatever the default is now."""

import json
import shutil

import numpy as np
import pytest

import eqgames as eqg
from tests.runs.make_first_release import FOLDER, FURTHER_STEPS, RUNS, STORED_STEPS, flat, solve

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_as_then(name, solution):
    assert solution.solver == EXPECTED[name]["solver"]
    np.testing.assert_allclose(flat(solution.profile)[:16], EXPECTED[name]["further"], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on(name, tmp_path):
    solution = solve(name, FURTHER_STEPS, checkpoint=shutil.copy(FOLDER / f"{name}.npz", tmp_path))
    assert solution.history.steps.tolist() == [0, STORED_STEPS, FURTHER_STEPS]
    assert_as_then(name, solution)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["points", "smoothed"])
def test_a_loaded_solution_goes_on(name):
    stored = eqg.load_solution(FOLDER / f"{name}.npz", RUNS[name]()[0])
    assert stored.stats == {}
    assert_as_then(name, solve(name, FURTHER_STEPS - STORED_STEPS, init=stored))
