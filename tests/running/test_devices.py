import contextlib
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.running.placement import place
from tests.running.small import CHILD, ROOT, assert_same, bre, solve

ROUNDING = 1e-12


def run_processes(*argument_lists):
    command = [sys.executable, "-m", "tests.running.on_devices"]
    with contextlib.ExitStack() as stack:
        children = []
        for arguments in argument_lists:
            child = stack.enter_context(subprocess.Popen([*command, *map(str, arguments)], **CHILD))
            stack.callback(child.kill)
            children.append(child)
        assert [child.wait(timeout=300) for child in children] == [0] * len(children)


@pytest.mark.slow
def test_three_devices_give_one_devices_answer(tmp_path):
    run_processes([tmp_path])
    assert_same(eqg.load_solution(tmp_path / "trials0"), solve(), ROUNDING)
    assert_same(eqg.load_solution(tmp_path / "members"), solve().trial(0), ROUNDING)
    assert_same(solve(checkpoint=tmp_path / "checkpoint.npz"), solve(), ROUNDING)


@pytest.mark.slow
def test_two_processes_run_the_docs_recipe_and_each_get_one_devices_answer(tmp_path):
    page = (ROOT / "docs" / "devices.md").read_text(encoding="utf-8")
    (recipe,) = re.findall(r'^```python title="run.py"\n(.*?)^```', page, re.DOTALL | re.MULTILINE)
    (tmp_path / "run.py").write_text(recipe, encoding="utf-8")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_processes([tmp_path, port, 0], [tmp_path, port, 1])
    assert eqg.load_solution(tmp_path / "shapley.npz").exploitability.mean() < 0.05
    for rank in (0, 1):
        assert_same(eqg.load_solution(tmp_path / f"trials{rank}"), solve(), ROUNDING)


@pytest.mark.slow
def test_uneven_groups_give_the_same_answer():
    assert_same(solve(group_size=2), solve(), ROUNDING)


def test_groups_are_as_even_as_the_limit_allows():
    sizes = [place(bre(), 10, None, limit).together for limit in (1, 4, 9, 10, 99)]
    assert sizes == [1, 4, 5, 10, 10]


def test_devices_and_groups_work_under_jit_and_grad():
    @jax.jit
    @jax.value_and_grad
    def final_gap(rate):
        solver = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(rate))
        options = {"steps": 3, "trials": 3, "metrics": [], "devices": 1, "group_size": 2}
        return solve(solver=solver, **options).exploitability.sum()

    (below, _), (_, slope), (above, _) = map(final_gap, (0.1 - 1e-6, 0.1, 0.1 + 1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"devices": 0}, "`devices` must be a whole number"),
        (lambda: {"devices": 999}, "jax_num_cpu_devices"),
        (lambda: {"devices": []}, r"a list from `jax.devices\(\)`"),
        (lambda: {"devices": "cpu"}, r"a list from `jax.devices\(\)`"),
        (lambda: {"devices": jax.devices()[:1] * 2}, "twice"),
        (lambda: {"group_size": 0}, "`group_size`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**options())
