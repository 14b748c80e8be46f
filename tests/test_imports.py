"""Nothing heavy is imported before it is needed."""

import subprocess
import sys

import pytest

HEAVY = {"jax", "optax", "diffrax", "lineax", "scipy", "matplotlib"}


def loaded_by(program):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    command = [sys.executable, "-c", f"{report}\n{program}"]
    return HEAVY & set(
        subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    )


@pytest.mark.parametrize(
    "program",
    ["import eqgames; eqgames.__version__", "from eqgames.cli import main; main(['--help'])"],
)
def test_the_package_and_its_help_import_nothing_heavy(program):
    assert not loaded_by(program)


def test_solving_needs_no_ode_solver_optimiser_or_linear_solver():
    loaded = loaded_by("from eqgames import solve, ContinuousGame, NormalFormGame")
    assert not loaded & {"diffrax", "optax", "lineax"}


def test_a_kind_that_is_registered_first_still_overrides_the_built_in_one():
    loaded_by(
        "import eqgames as eqg\n"
        "eqg.register_kind(eqg.AbstractFiniteGame, solver=eqg.RegretMatching())\n"
        "assert isinstance(eqg.default_solver(eqg.shapley()), eqg.RegretMatching)"
    )
