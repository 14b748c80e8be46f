import json

import pytest

from eqgames.cli import compare as command
from eqgames.cli import main

WORDS = ["compare", "saddle", "--steps", "20", "--trials", "2"]


def test_it_prints_json_and_draws(capsys, tmp_path):
    plot = tmp_path / "curves.png"
    assert main([*WORDS, "--methods", "sg,ED", "EG", "--json", "--plot", str(plot)]) == 0
    sg, ed, eg = json.loads(capsys.readouterr().out)["methods"]
    assert (sg["method"], ed["status"]) == ("SG", "refused")
    assert sg["history"]["mean"][0] == eg["history"]["mean"][0]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_keeps_the_finished_rows(capsys, monkeypatch):
    real = command.compare

    def interrupted(game, methods, **options):
        if methods == ["EG"]:
            raise KeyboardInterrupt
        return real(game, methods, **options)

    monkeypatch.setattr(command, "compare", interrupted)
    assert main([*WORDS, "--methods", "SG", "EG", "--csv"]) == 130
    assert [line.split(",")[0] for line in capsys.readouterr().out.splitlines()] == ["method", "SG"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--methods", "SG", "BRR"], "Did you mean"),
        (["--plot", "curves.txt"], ".png"),
        (["--plot", "no/such/folder.png"], "cannot write"),
        (["--csv", "--json"], "not allowed"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(capsys, words, message):
    assert main([*WORDS, *words]) == 2
    printed = capsys.readouterr()
    assert not printed.out and message in printed.err
