"""The distinct equilibria among a solution's trials."""

import json

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import eqgames as eqg
from eqgames import Decision, Terminal
from eqgames.cli import main

KEY = jr.key(0)
BATTLE = eqg.NormalFormGame([[[3, 0], [0, 2]], [[2, 0], [0, 3]]])
REPLY = Decision(1, "entered", {"fight": Terminal([-1, -1]), "share": Terminal([1, 1])})


@pytest.mark.slow
def test_each_equilibrium_is_listed_once_with_its_count():
    solution = eqg.solve(BATTLE, key=KEY, trials=16)
    chances = np.asarray(solution.profile[0].probs[:, 0]).round(6)
    found = {float(s.profile[0].probs[0].round(6)): count for s, count in solution.equilibria()}
    assert found == dict(zip(*np.unique(chances, return_counts=True), strict=True))
    assert len(found) > 1 and list(found.values()) == sorted(found.values(), reverse=True)
    assert [count for _, count in solution.trial(0).equilibria()] == [1]


def test_points_are_told_apart_by_their_actions():
    def payoff(x):
        return jnp.stack([x[0] * x[1]] * 2)

    game = eqg.ContinuousGame(payoff, [eqg.Box(-1, 1)] * 2, strategy="point")
    solver = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.3))
    found = eqg.solve(game, solver, key=KEY, trials=12, steps=200, tol=1e-9).equilibria()
    assert_allclose(sorted(s.profile[0].mean() for s, _ in found), [-1, 1])
    assert sum(count for _, count in found) == 12


def test_a_trial_that_did_not_converge_is_no_equilibrium():
    solver = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.1))
    solution = eqg.solve(BATTLE, solver, key=KEY, trials=2, steps=1)
    assert solution.equilibria() == []
    with pytest.raises(ValueError, match="`within`"):
        solution.equilibria(-1.0)


def test_the_command_lists_them_from_a_sheet(tmp_path, capsys):
    path = tmp_path / "battle.csv"
    path.write_bytes(";опера;бокс\nопера;3,2;0,0\nбокс;0,0;2,3".encode("cp1251"))
    words = ["solve", str(path), "--trials", "16", "--devices", "1"]
    assert main([*words, "--encoding", "cp1251"]) == 2
    assert "`--decimal`" in capsys.readouterr().err
    assert main([*words, "--encoding", "cp1251", "--decimal", ".", "--all"]) == 0
    text = capsys.readouterr().out
    assert "Number 2 of" in text and "опера: 1.0000" in text and "бокс: 1.0000" in text
    assert main([*words, "--no-zero-sum", "--json"]) == 0
    out, err = capsys.readouterr()
    assert "eqgames: warning:" in err and "`--encoding`" in err
    assert sum(found["count"] for found in json.loads(out)["equilibria"]) == 16


def test_the_command_allows_no_empty_threat(tmp_path, capsys):
    tree = Decision(0, "start", {"out": Terminal([2, 2]), "in": REPLY})
    eqg.save_game(eqg.ExtensiveFormGame(tree), tmp_path / "entry.efg")
    assert main(["solve", str(tmp_path / "entry.efg"), "--sequential"]) == 0
    text = capsys.readouterr().out
    assert "share: 1.0000" in text and "reached or not" in text
    assert main(["solve", "saddle", "--sequential"]) == 2
