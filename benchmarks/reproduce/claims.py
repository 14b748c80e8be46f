"""The paper's claims, and the rules that turn measurements into verdicts."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.reproduce.settings import BASELINES, NEURAL_GAMES, OPTIMIZERS, OURS

FASTEST, BEST, ALONE = "converge fastest", "perform best", "converge, and the rest do not"
TOO_SHORT = "too short to judge"
CLAIMS = {
    **dict.fromkeys(("saddle", "mp2", "rps3", "rps4", "kuhn2", "kuhn3"), FASTEST),
    **dict.fromkeys(("mp3", "shapley"), ALONE),
    **dict.fromkeys(NEURAL_GAMES, BEST),
    "glicksberg-gross": FASTEST,
}

CONFIDENCE = 0.95
FLOOR = 1e-6
CONVERGED = 0.05
STILL_FALLING = 0.9
LONG_ENOUGH = 50_000
FEWEST_STEPS = 10_000
PROGRESS = 0.5
BLOWN_UP = 10

RULES = f"""\
Each claim is tested four times: for BRF and for BRE, under SGD and under Adam, against the
baselines under the same optimiser ({", ".join(BASELINES)}).

- **Perform best**: the final metric is below every baseline's.
- **Converge fastest**: the metric's geometric mean over the run, which is the area under the curve
  on a log scale, is below every baseline's. A baseline may still end lower. Values are cut
  off at $10^{{{np.log10(FLOOR):.0f}}}$, where float32 runs out.
- **Converge, and the rest do not**: the final mean is at most {CONVERGED:.0%} of the first, with no
  diverged trial, and no baseline's is. A method that is not there yet, but fell by over
  {1 - STILL_FALLING:.0%} from the run's third quarter to its fourth, is *unresolved*.

"Below" is a one-sided paired t-test over the trials at {CONFIDENCE:.0%}. A test is *yes* if the
method is below every baseline, *no* if some baseline is below it after Bonferroni's correction, and
otherwise *unresolved*. A method with a diverged trial loses to one with none. In a run of under
{LONG_ENOUGH:,} steps, a test is *too short* if there is one trial, or if no method gets to
{PROGRESS:.0%} of the first value.

Where a verdict hangs on an unresolved test, a *rematch* repeats the closest comparisons once, on
fresh trials whose number is fixed beforehand. This second look raises the risk of a wrong answer
to at most {2 * (1 - CONFIDENCE):.0%}.

A claim **holds** if all four tests are yes, **holds under a condition** if some are, and
**does not hold** if all four are no; otherwise it is *not shown*. A verdict from under
{LONG_ENOUGH:,} steps is *provisional*: a longer run can overturn it. Under {FEWEST_STEPS:,} steps
there is no verdict, and the four tests say only who leads early.
"""


class Finding(NamedTuple):
    answer: str
    rival: str = ""
    """The baseline or the reason that decided against the claim, or left it open."""

    def __str__(self):
        return f"{self.answer} ({self.rival})" if self.rival else self.answer


def _scores(claim, performance):
    if claim == FASTEST:
        return np.exp(np.log(np.maximum(performance.values[:, 1:], FLOOR)).mean(axis=1))
    return performance.values[:, -1]


def _lead(claim, ours, rival, rivals):
    """1 if `ours` is clearly below `rival`, which is one of `rivals`; -1 if clearly above; or 0."""
    if ours.diverged.any() or rival.diverged.any():
        return int(rival.diverged.any()) - int(ours.diverged.any())
    margins = _scores(claim, rival) - _scores(claim, ours)
    margins = margins[np.isfinite(margins)]
    if len(margins) < 2:
        return 0
    # A yes needs every rival beaten, but a no needs only one of them to be lucky.
    risk = (1 - CONFIDENCE) / (1 if margins.mean() > 0 else rivals)
    noise = stats.t.isf(risk, len(margins) - 1) * stats.sem(margins)
    return int(np.sign(margins.mean())) if abs(margins.mean()) > noise else 0


def _reaches(performance, share):
    return not performance.diverged.any() and performance.mean[-1] <= share * performance.mean[0]


def _is_falling(performance):
    mean, quarter = performance.mean, max(len(performance.mean) // 4, 1)
    third, fourth = mean[-2 * quarter : -quarter].mean(), mean[-quarter:].mean()
    return not performance.diverged.any() and fourth < STILL_FALLING * third


def too_short(methods):
    """Whether the run was cut off before it could tell the methods apart."""
    ran = [performance for performance in methods.values() if performance.refusal is None]
    if ran[0].steps[-1] >= LONG_ENOUGH:
        return False
    return len(ran[0].result) < 2 or not any(_reaches(method, PROGRESS) for method in ran)


def judge(claim, ours, methods, rematch=()):
    """The claim for one of our methods, given each method's performance under one optimiser.

    `rematch` holds some methods' performance in fresh trials.
    """
    rivals = [name for name in BASELINES if name in methods and methods[name].refusal is None]
    if ours not in methods or methods[ours].refusal is not None or not rivals:
        return Finding("not run")
    if too_short(methods):
        return Finding("too short")
    rivals.sort(key=lambda name: np.nan_to_num(_scores(claim, methods[name]).mean(), nan=np.inf))
    if claim == ALONE:
        if also := [name for name in rivals if _reaches(methods[name], CONVERGED)]:
            return Finding("no", f"{also[0]} converges")
        if _reaches(methods[ours], CONVERGED):
            return Finding("yes")
        if _is_falling(methods[ours]):
            return Finding("unresolved", "still falling")
        return Finding("no", "stalls")
    leads = {name: _lead(claim, methods[ours], methods[name], len(rivals)) for name in rivals}
    for name in rivals:
        if leads[name] == 0 and name in rematch and ours in rematch:
            leads[name] = _lead(claim, rematch[ours], rematch[name], len(rematch) - 1)
    strongest = min(rivals, key=leads.get)
    if leads[strongest] > 0:
        return Finding("yes")
    return Finding("no" if leads[strongest] < 0 else "unresolved", strongest)


def findings(game, comparisons, rematches):
    """The four tests of the game's claim, by our method and the optimiser."""
    again = {optimizer: comparison.methods for optimizer, comparison in rematches.items()}
    return {
        (ours, optimizer): judge(
            CLAIMS[game], ours, comparisons[optimizer].methods, again.get(optimizer, ())
        )
        for ours in OURS
        for optimizer in OPTIMIZERS
    }


def verdict(tests, steps):
    """What the four tests add up to."""
    answers = {finding.answer for finding in tests.values()}
    if answers == {"not run"}:
        return "not run"
    if steps < FEWEST_STEPS or answers <= {"too short", "not run"}:
        return TOO_SHORT
    if answers == {"yes"}:
        text = "**holds**"
    elif answers == {"no"}:
        text = "**does not hold**"
    elif "yes" in answers:
        text = "**holds under a condition**"
    else:
        text = "not shown"
    return text if steps >= LONG_ENOUGH else f"*provisional*: {text.replace('**', '')}"


def condition(tests):
    """The methods and optimisers for which the claim holds, if it holds for only some."""
    passed = [cell for cell, finding in tests.items() if finding.answer == "yes"]
    if len(passed) in (0, len(tests)):
        return ""
    under = {ours: [o for method, o in passed if method == ours] for ours in OURS}
    if under["BRF"] == under["BRE"]:
        return f"both with {under['BRF'][0]}"
    return "; ".join(
        f"{ours} with {' or '.join(optimizers)}" for ours, optimizers in under.items() if optimizers
    )


def blown_up(performance):
    """Whether each trial stopped being finite, or ended far above its start."""
    return performance.diverged | (performance.values[:, -1] > BLOWN_UP * performance.values[:, 0])


def divergence_verdict(runs):
    """The claim that a method diverges, given its performance under each optimiser."""
    diverged = [optimizer for optimizer, run in runs.items() if blown_up(run).any()]
    if len(diverged) == len(runs):
        return "**holds**"
    if diverged:
        return f"**holds** with {diverged[0]}"
    return "**does not hold**" if runs["SGD"].steps[-1] >= LONG_ENOUGH else TOO_SHORT
