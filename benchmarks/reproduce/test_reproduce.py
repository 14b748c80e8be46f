import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from benchmarks.reproduce import cells
from benchmarks.reproduce.report import write_report
from benchmarks.reproduce.settings import OPTIMIZERS, SIZES, TITLES, Experiment
from benchmarks.reproduce.sharing import PLANAR_GANS, SgdOrAdam, planar_gan

KEY = jr.key(0)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_shared_program_steps_as_the_optimiser_does(optimizer):
    game, dynamics = eqg.saddle(), eqg.get_dynamics("OP")  # OP also reads the step size.
    methods = {
        "shared": SgdOrAdam(dynamics, 0.01, jnp.array(optimizer == "Adam")),
        "own": eqg.Discrete(dynamics, OPTIMIZERS[optimizer](0.01)),
    }
    comparison = eqg.compare(game, methods, key=KEY, steps=30, trials=2)
    np.testing.assert_allclose(comparison["shared"].values, comparison["own"].values)


def test_a_shared_program_draws_each_gans_own_data():
    shared = eqx.filter_jit(lambda game: game.sample_data(KEY, 8))
    for name in PLANAR_GANS:
        np.testing.assert_allclose(shared(planar_gan(name)), eqg.get_game(name).sample_data(KEY, 8))


@pytest.mark.parametrize("size", ["cpu", "long", "paper"])
def test_the_full_sizes_have_every_game_once(size):
    assert sorted(experiment.game for experiment in SIZES[size]) == sorted(TITLES)


@pytest.mark.slow
def test_a_run_resumes_and_reports(tmp_path, monkeypatch, capsys):
    experiment = Experiment("saddle", 30, 2, 3, ("SG", "ED"))
    monkeypatch.setitem(SIZES, "smoke", [experiment, Experiment("mp2", 30, 2, 3)])
    monkeypatch.setattr("jax.clear_caches", lambda: None)  # Other tests share this process.
    cells.run_game(tmp_path, experiment)
    before = cells.load(tmp_path, experiment, "Adam", "SG").performance.values
    (tmp_path / "saddle" / "SG-Adam.npz").unlink()
    capsys.readouterr()

    cells.run_game(tmp_path, experiment)
    assert [line.split(":")[0] for line in capsys.readouterr().out.splitlines()] == [
        "saddle SG Adam"
    ]
    after = cells.load(tmp_path, experiment, "Adam", "SG").performance.values
    np.testing.assert_array_equal(before, after)
    assert cells.load(tmp_path, experiment._replace(steps=31), "Adam", "SG") is None

    write_report("smoke", tmp_path, tmp_path, tmp_path)
    assert "| ED | refused |" in (tmp_path / "reproduce_games.md").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("*.png"))) == 2

    # Another game, run elsewhere, joins the first one's record.
    other = Experiment("mp2", 30, 2, 3, ("SG",))
    monkeypatch.setitem(SIZES, "smoke", [experiment, other])
    cells.run_game(tmp_path / "other", other)
    write_report("smoke", tmp_path / "other", tmp_path, tmp_path)
    lines = (tmp_path / "reproduce_summary.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in lines] == ["game", *["saddle"] * 4, *["mp2"] * 2]


@pytest.mark.slow
def test_a_rematch_runs_fresh_trials_of_its_methods_alone(tmp_path, monkeypatch):
    experiment = Experiment("saddle", 30, 2, 3, ("SG", "BRE"), rematch=(3, "Adam", ("SG", "BRE")))
    monkeypatch.setitem(SIZES, "smoke", [experiment])
    monkeypatch.setattr("jax.clear_caches", lambda: None)
    assert cells.try_game(tmp_path, experiment)
    first, second = (cells.load(tmp_path, run, "Adam", "SG") for run in experiment.runs)
    assert not np.isin(second.performance.values, first.performance.values).any()
    assert cells.load(tmp_path, experiment.runs[1], "SGD", "SG") is None
    write_report("smoke", tmp_path, tmp_path, tmp_path)
    assert "| 2 + 3 |" in (tmp_path / "reproduce_tests.md").read_text(encoding="utf-8")
