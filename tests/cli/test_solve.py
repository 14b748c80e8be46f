import dataclasses
import json
import os
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.cli import main, report
from eqgames.cli.program import make_parser
from eqgames.cli.solve import _within_reach
from tests.running.small import CHILD, Noisy, solve

SHORT = ["solve", "mp2", "--method", "sg", "--steps", "20"]


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def output(capsys, *words):
    assert main([str(word) for word in words]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    return out


def test_list_names_games_and_methods(capsys):
    words = output(capsys, "list").split()
    assert {"kuhn3", "gan-ring", "glicksberg-gross", "BRE", "LOLA", "adam"} <= set(words)


def test_a_file_is_solved_in_float64_and_its_names_stay_text(tmp_path, capsys, float32):
    names = {
        "player_names": ['"Row"', "\x1b[2JCol"],
        "action_names": [["up", "do\nwn"], ["x", "x"]],
    }
    path = tmp_path / "game.nfg"
    eqg.save_game(eqg.NormalFormGame.zero_sum([[2, -1], [-1, 1]], **names), path)

    answer = strict_json(output(capsys, "solve", path, "--json"))
    assert answer["result"] == ["converged"]
    assert answer["exact"]
    assert answer["exploitability"][0] < 1e-8
    assert [player["player"] for player in answer["strategies"]] == names["player_names"]
    np.testing.assert_allclose(answer["strategies"][1]["infosets"][0]["probs"], [0.4, 0.6], 1e-8)
    assert jnp.zeros(()).dtype == jnp.float32

    text = output(capsys, "solve", path)
    assert "\x1b" not in text
    assert r"up: 0.4000  do\nwn: 0.6000" in text
    assert "This is an equilibrium" in text


@pytest.mark.slow
def test_a_method_alone_means_adam_at_a_thousandth(capsys):
    alone = output(capsys, *SHORT, "--json")
    assert alone == output(capsys, *SHORT, "--json", "--optimizer=Adam", "--learning-rate=1e-3")
    assert alone != output(capsys, *SHORT, "--json", "--seed", 1)
    assert strict_json(alone)["result"] == ["out_of_steps"]
    assert "No equilibrium is claimed" in output(capsys, *SHORT)
    assert "No equilibrium is claimed" in report.as_text("noisy", Noisy(), solve())


@pytest.mark.slow
def test_the_distance_to_a_known_equilibrium_is_reported(capsys):
    words = ["solve", "saddle", "--method", "SG", "--steps", 20, "--trials", 2, "--devices", 1]
    answer = strict_json(output(capsys, *words, "--json"))
    distance = np.hypot(*(player["action"] for player in answer["strategies"]))
    assert answer["distance"][answer["best_trial"]] == pytest.approx(distance)
    text = output(capsys, *words)
    assert "infinite off the origin" in text
    assert text.endswith(f"known equilibrium is {distance:.3g}.\n")
    assert strict_json(output(capsys, *SHORT, "--json"))["distance"] is None


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"eqgames {eqg.__version__}\n"


def test_a_checkpoint_is_for_the_same_command(capsys, tmp_path):
    words = [*SHORT, "--json", "--checkpoint", str(tmp_path / "run.npz")]
    assert output(capsys, *words) == output(capsys, *words) == output(capsys, *SHORT, "--json")
    assert output(capsys, *words, "--trials", 1) == output(capsys, *words)
    assert main([*words, "--seed", "1"]) == 2
    assert "another key (seed)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "COMMAND"),
        ("slove mp2", "Did you mean 'solve'"),
        ("solve khun3", "Did you mean 'kuhn3'"),
        ("solve mp2 --method BER", "Unknown method"),
        ("solve mp2 --optimizer adm", "Did you mean 'adam'"),
        ("solve mp2 --steps 0", "--steps: must be a whole number of at least 1"),
        ("solve mp2 --steps 1e12", "`steps` is at most"),
        ("solve mp2 --trials 2.5", "--trials"),
        ("solve mp2 --learning-rate nan", "--learning-rate: must be a positive number"),
        ("solve mp2 --tol=-1", "--tol"),
        ("solve mp2 --seed 1e30", "--seed"),
        ("solve mp2 --devices 999", "`--devices` is at most"),
        ("solve mp2 --cache broken.efg", "`--cache` needs a folder"),
        ("solve missing.nfg", "missing.nfg: No such file"),
        ("solve broken.efg", "broken.efg, line 1"),
        ("solve saddle --method ED", "BRE or BRF"),
        ("solve mp2 --method SG --checkpoint broken.efg", "holds no solution"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(words, message, capsys, tmp_path, monkeypatch):
    jax.devices()  # From here on the command cannot change this process's devices.
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.efg").write_text("EFG 2 R oops")
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert err.startswith("eqgames: error: ")
    assert message in err


def test_estimates_are_called_estimates_and_nan_is_null():
    solution = solve()
    regrets = solution.gap.regrets.at[0].set(jnp.nan)
    gap = dataclasses.replace(solution.gap, regrets=regrets, exact=False, upper_bounds=None)
    solution = dataclasses.replace(solution, gap=gap)
    assert "estimated exploitability" in report.as_text("noisy", Noisy(), solution)
    answer = strict_json(report.as_json("noisy", Noisy(), solution))
    assert answer["exact"] is False
    assert answer["exploitability"][0] is None
    assert answer["best_trial"] == np.nanargmin(gap.exploitability)


@pytest.mark.slow
def test_a_game_of_the_paper_gets_particles_unless_its_run_began_with_networks(tmp_path, capsys):
    words = ["solve", "glicksberg-gross", "--json"]
    answer = strict_json(output(capsys, *words, "--plot", tmp_path / "duel.svg"))
    assert answer["result"] == ["converged"] and answer["distance"][0] < 0.2
    assert answer["strategies"][0]["mean"] == pytest.approx(4 / np.pi - 1, abs=0.01)
    assert "Converged" in (tmp_path / "duel.svg").read_text()

    options = {"key": jr.key(0), "steps": 2, "checkpoint": tmp_path / "run.npz"}
    eqg.solve(
        eqg.get_game("glicksberg-gross"), estimator=eqg.SearchEstimator(candidates=8), **options
    )
    arguments = make_parser().parse_args([*words, "--checkpoint", str(tmp_path / "run.npz")])
    assert _within_reach(arguments, game := eqg.get_game("glicksberg-gross")) is game


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_prints_and_keeps_the_work_of_a_run_on_all_cores(tmp_path):
    path, cache = tmp_path / "run.npz", tmp_path / "cache"
    words = ["solve", "mp2", "--method", "SG", "--steps", "1e9", "--trials", "17", "--json"]
    command = [sys.executable, "-m", "eqgames", *words, "--checkpoint", path, "--cache", cache]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A process that was started in the background hands down an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **CHILD, **pipes) as child:
        signal.signal(signal.SIGINT, previous)
        try:
            while not path.exists() and child.poll() is None:
                time.sleep(0.05)
            child.send_signal(signal.SIGINT)
            out, err = child.communicate(timeout=300)
        finally:
            child.kill()
    assert child.returncode == 130, err
    assert "Traceback" not in err
    assert strict_json(out)["exploitability"] == eqg.load_solution(path).exploitability.tolist()
    assert any(cache.iterdir())
