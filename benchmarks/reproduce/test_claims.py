"""The verdict rules, on curves made up so that the right verdict is known."""

import numpy as np
import pytest

import eqgames as eqg
from benchmarks.reproduce import claims
from benchmarks.reproduce.claims import ALONE, BEST, FASTEST, Finding
from benchmarks.reproduce.settings import BASELINES
from eqgames.comparison.report import refused

UNDER = "**holds under a condition**"
TRIALS = np.array([[1.0], [1.01], [0.99], [1.02]])


def curve(*values, steps=50_000, trials=TRIALS, diverged=0):
    records = np.linspace(0, steps, len(values)).astype(int)
    result = np.where(np.arange(len(trials)) < diverged, int(eqg.Result.NOT_FINITE), 0)
    return eqg.Performance(records, records * 1.0, trials * np.array(values), result, 0.0)


@pytest.mark.parametrize(
    ("claim", "ours", "rival", "expected"),
    [
        (BEST, curve(1, 1, 0.1), curve(1, 0.2, 0.2), "yes"),
        (FASTEST, curve(1, 1, 0.1), curve(1, 0.2, 0.2), "no (EG)"),
        (FASTEST, curve(1, 1e-9), curve(1, 1e-7), "unresolved (EG)"),
        (BEST, curve(1, 0.1), curve(1, 0.1001, trials=TRIALS[::-1]), "unresolved (EG)"),
        (BEST, curve(1, 0.1, diverged=1), curve(1, 0.5), "no (EG)"),
        (BEST, curve(1, 0.1), curve(1, 0.01, diverged=1), "yes"),
        (ALONE, curve(1, 0.01), curve(1, 0.3), "yes"),
        (BEST, refused("no"), curve(1, 0.5), "not run"),
        (ALONE, curve(1, 0.2, 0.2), curve(1, 0.9), "no (stalls)"),
        (ALONE, curve(1, 0.4, 0.2), curve(1, 0.9), "unresolved (still falling)"),
        (ALONE, curve(1, 0.001), curve(1, 0.01), "no (EG converges)"),
    ],
)
def test_one_strong_baseline_decides(claim, ours, rival, expected):
    methods = {"SG": curve(1, 2), "EG": rival, "ED": curve(1, 0), "BRE": ours}
    assert str(claims.judge(claim, "BRE", methods)) == expected


def test_one_lucky_baseline_among_many_refutes_nothing():
    ours = curve(1, 0.1, trials=np.array([[1.01], [1.02], [1.03], [1.06]]))  # t = 2.8
    lucky, weak = curve(1, 0.1, trials=np.ones((4, 1))), curve(1, 2)
    assert claims.judge(BEST, "BRE", {"EG": lucky, "BRE": ours}).answer == "no"
    methods = dict.fromkeys(BASELINES, weak) | {"EG": lucky, "BRE": ours}
    assert claims.judge(BEST, "BRE", methods).answer == "unresolved"


def test_a_rematch_settles_only_what_was_open():
    tied = {"EG": curve(1, 0.1001, trials=TRIALS[::-1]), "BRE": curve(1, 0.1)}
    ahead, behind = ({"EG": curve(1, end), "BRE": curve(1, 0.1)} for end in (0.2, 0.05))
    assert claims.judge(BEST, "BRE", tied, ahead).answer == "yes"
    assert claims.judge(BEST, "BRE", tied, behind).answer == "no"
    assert claims.judge(BEST, "BRE", behind, ahead).answer == "no"
    assert str(claims.judge(BEST, "BRE", tied | {"OP": tied["EG"]}, ahead)) == "unresolved (OP)"


@pytest.mark.parametrize(
    ("sgd", "adam", "steps", "expected"),
    [
        (1, 4, 100, "**holds**"),
        (1, 0, 100, "**holds** with SGD"),
        (0, 0, 100, "too short to judge"),
        (0, 0, 50_000, "**does not hold**"),
    ],
)
def test_divergence_is_seen_early_but_ruled_out_late(sgd, adam, steps, expected):
    runs = {"SGD": curve(1, 1, steps=steps, diverged=sgd), "Adam": curve(1, 1, diverged=adam)}
    assert claims.divergence_verdict(runs) == expected


def test_a_finite_blow_up_counts_as_divergence():
    runs = {"SGD": curve(1, 2), "Adam": curve(1, 1e6)}
    assert claims.divergence_verdict(runs) == "**holds** with Adam"


def test_a_short_run_with_no_progress_is_not_judged():
    methods = {"SG": curve(1, 0.9, steps=100), "BRE": curve(1, 0.8, steps=100)}
    assert claims.judge(BEST, "BRE", methods).answer == "too short"


@pytest.mark.parametrize(
    ("answers", "steps", "verdict", "condition"),
    [
        ("yes yes yes yes", 50_000, "**holds**", ""),
        ("yes yes yes yes", 20_000, "*provisional*: holds", ""),
        ("no no no no", 2000, "too short to judge", ""),
        ("no no no no", 50_000, "**does not hold**", ""),
        ("no yes no yes", 50_000, UNDER, "both with Adam"),
        ("yes yes no yes", 50_000, UNDER, "BRF with SGD or Adam; BRE with Adam"),
        ("no unresolved no no", 50_000, "not shown", ""),
    ],
)
def test_verdicts(answers, steps, verdict, condition):
    cells = [("BRF", "SGD"), ("BRF", "Adam"), ("BRE", "SGD"), ("BRE", "Adam")]
    tests = dict(zip(cells, map(Finding, answers.split()), strict=True))
    assert (claims.verdict(tests, steps), claims.condition(tests)) == (verdict, condition)
