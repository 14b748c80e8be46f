import signal

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.running import chunks
from tests.running import kills
from tests.running.small import Noisy, assert_same, bre, solve


def interrupted(monkeypatch, **options):
    """The solution of a run that gets a Ctrl-C as it passes step 10."""
    advance = chunks._Chunks.advance

    def advance_and_interrupt(self, length):
        taken = advance(self, 5)
        if self.position == 10:
            signal.raise_signal(signal.SIGINT)
        return taken

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            patch.setattr(chunks._Chunks, "advance", advance_and_interrupt)
            solve(**options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert isinstance(caught.value, eqg.SolveInterrupted)
    return caught.value.solution


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.npz"
    solve(checkpoint=path)
    return path


def test_a_checkpoint_or_a_progress_bar_does_not_change_the_answer(stored, capsys):
    assert_same(eqg.load_solution(stored), solve())
    assert_same(solve(progress="auto"), solve())
    assert capsys.readouterr().err == ""
    assert_same(solve(progress=True), solve())
    assert "step" in capsys.readouterr().err


def test_a_finished_run_is_read_and_not_repeated(stored, monkeypatch):
    monkeypatch.delattr(chunks._Chunks, "advance")
    again = solve(checkpoint=stored)
    assert_same(again, solve())
    assert jax.tree.structure(again) == jax.tree.structure(solve())


def test_ctrl_c_gives_the_work_so_far_with_its_gap(monkeypatch):
    solution = interrupted(monkeypatch, progress="auto")
    assert solution.steps.tolist() == [10] * 5
    assert solution.history.steps[0].tolist() == [0, 7]
    np.testing.assert_allclose(solution.gap.regrets, eqg.regrets(Noisy(), solution.profile))


def test_the_same_call_goes_on_after_ctrl_c(monkeypatch, tmp_path):
    path = tmp_path / "run.npz"
    assert_same(interrupted(monkeypatch, checkpoint=path), eqg.load_solution(path))
    assert_same(solve(checkpoint=path), solve())


@pytest.mark.slow
def test_trials_that_converged_before_the_stop_stay_converged(monkeypatch, tmp_path):
    options = {"tol": float(jnp.median(solve().history["exploitability"][:, 1])), "check_every": 4}
    early = interrupted(monkeypatch, checkpoint=tmp_path / "run", **options)
    assert 0 < (early.result == eqg.Result.CONVERGED).sum() < 5
    assert_same(solve(checkpoint=tmp_path / "run", **options), solve(progress="auto", **options))


@pytest.mark.slow
def test_more_steps_go_on_from_a_finished_run(tmp_path):
    solve(steps=14, checkpoint=tmp_path / "run")
    assert_same(solve(checkpoint=tmp_path / "run"), solve())


def test_a_history_longer_than_a_chunks_buffer(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_ROWS", 2)
    assert_same(solve(progress="auto"), solve())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda: {"game": Noisy(1.001)}, "another game"),
        (lambda: {"solver": bre(size=4)}, r"another solver .*size` was 5, and is now 4"),
        (lambda: {"solver": bre(optax.adam(2e-2))}, "learning rate"),
        (lambda: {"key": jr.key(4)}, "another key"),
        (lambda: {"trials": 4}, "trials` was 5, and is now 4"),
        (lambda: {"init": solve()}, "another `init`"),
        (lambda: {"tol": 0.1}, "another tolerance"),
        (lambda: {"metrics": ["regrets"]}, "other metrics"),
        (lambda: {"metrics": {"exploitability": "regrets"}}, "these metrics"),
        (lambda: {"steps": 14}, "at step 30 of 30 already"),
    ],
)
def test_another_run_is_refused_and_the_file_untouched(stored, change, reason):
    before = stored.read_bytes()
    with pytest.raises(eqg.SolutionFileError, match=reason):
        solve(checkpoint=stored, **change())
    assert stored.read_bytes() == before


def test_what_is_no_checkpoint_is_refused_and_untouched(stored, tmp_path):
    eqg.save_solution(solve(), tmp_path / "saved")
    contents = {
        b"": "damaged",
        b"my notes": "holds no solution",
        stored.read_bytes()[:-40]: "damaged",
        (tmp_path / "saved").read_bytes(): "not a checkpoint",
    }
    for data, reason in contents.items():
        (tmp_path / "file").write_bytes(data)
        with pytest.raises(eqg.SolutionFileError, match=reason):
            solve(checkpoint=tmp_path / "file")
        assert (tmp_path / "file").read_bytes() == data


def test_a_bad_path_or_a_transformation_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"`checkpoint`.*folder is missing"):
        solve(checkpoint=tmp_path / "missing" / "run")
    with pytest.raises(ValueError, match="need the host"):
        jax.eval_shape(lambda key: solve(key=key, checkpoint=tmp_path / "run"), jr.key(0))
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    path, steps = tmp_path / "run.npz", 400
    kills.kill(path, steps, writes=3, delay=0)
    assert eqg.load_solution(path).steps.min() > 0
    assert kills.identical(kills.run(steps, path), kills.run(steps, tmp_path / "unbroken.npz"))
    assert not list(tmp_path.glob("*.partial"))
