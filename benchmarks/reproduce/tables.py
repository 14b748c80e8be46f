"""The text of the results page: a record of each game from its cells, and tables from those."""

import textwrap

import numpy as np
from scipy import stats

from benchmarks.reproduce import claims
from benchmarks.reproduce.settings import OPTIMIZERS, OURS, SEED, TITLES
from eqgames.comparison.report import metric_label

_TESTS = [(ours, optimizer) for ours in OURS for optimizer in OPTIMIZERS]


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def record(size, run, figures):
    """All that the pages say of one game, so that it can be rerun without the others."""
    experiment, parts = run.experiment, [part for part in (run, run.rematch) if part]
    abouts = [cell.about for part in parts for cell in part.cells.values()]
    trials = " + ".join(str(part.experiment.trials) for part in parts)
    game, title, steps = experiment.game, experiment.title, f"{experiment.steps:,}"
    found = claims.findings(game, run.comparisons, run.rematch.comparisons if run.rematch else {})
    verdict = claims.verdict(found, experiment.steps)
    condition = "" if verdict == claims.TOO_SHORT else claims.condition(found)
    return {
        "size": size,
        "claim": [f"[{title}](#game-{game})", claims.CLAIMS[game], verdict, condition],
        "tests": [title, steps, trials, *(str(found[test]) for test in _TESTS)],
        "sla": _sla_row(run),
        "section": _game_section(run, figures).splitlines(),
        "csv": _csv(run),
        "environments": sorted({_environment(about["environment"]) for about in abouts}),
    }


def claims_page(records):
    rows = [
        records[game]["claim"] if game in records else [title, claims.CLAIMS[game], "not run", ""]
        for game, title in TITLES.items()
    ]
    return _table(["Game", "The claim: BRF and BRE…", "Verdict", "Condition"], rows)


def tests_page(records):
    header = ["Game", "Steps", "Trials", *(", ".join(test) for test in _TESTS)]
    return _table(header, [x["tests"] for x in records.values()]) + _sla_section(records)


def _sla_row(run):
    experiment = run.experiment
    if not (experiment.game.startswith("gan-") and "SLA" in experiment.methods):
        return None
    runs = {optimizer: run.cells[optimizer, "SLA"].performance for optimizer in OPTIMIZERS}
    counts = [f"{claims.blown_up(sla).sum()} of {len(sla.result)}" for sla in runs.values()]
    return [experiment.title, f"{experiment.steps:,}", claims.divergence_verdict(runs), *counts]


def _sla_section(records):
    rows = [x["sla"] for x in records.values() if x["sla"]]
    if not rows:
        return ""
    header = ["Game", "Steps", "Verdict", *(f"Diverged, {optimizer}" for optimizer in OPTIMIZERS)]
    return (
        "\nThe paper also leaves SLA out of its GAN samples, saying that it diverged. Here a trial "
        f"counts if it stops being finite, or ends at over {claims.BLOWN_UP} times its first "
        f"distance. One such trial is enough.\n\n{_table(header, rows)}"
    )


def _final(performance):
    if performance.refusal is not None:
        return ["refused", ""]
    mean, error = performance.mean[-1], performance.standard_error[-1]
    parts = [f"{mean:.2g}"] if np.isfinite(mean) else []
    parts += [f"± {error:.1g}"] if np.isfinite(error) else []
    if failures := performance.diverged.sum():
        parts.append(f"**{failures}/{len(performance.result)} diverged**")
    return [" ".join(parts) or "unknown", f"{performance.seconds[-1]:.2g}"]


def _rematch_text(run):
    ((optimizer, comparison),) = run.comparisons.items()
    (ours,) = set(OURS) & set(comparison.methods)
    margins = {
        name: comparison[ours].values[:, -1] - rival.values[:, -1]
        for name, rival in comparison.methods.items()
        if name != ours
    }
    said = ", ".join(
        f"{x.mean():+.3f} ± {stats.sem(x):.3f} for {name}" for name, x in margins.items()
    )
    return (
        f"In a rematch of {run.experiment.trials} trials with {optimizer} and seed "
        f"{run.experiment.seed}, {ours}'s final value less a baseline's is {said}.\n\n"
    )


def _game_section(run, figures):
    experiment, comparisons = run.experiment, run.comparisons
    first = comparisons["SGD"]
    text = (
        f'<a id="game-{experiment.game}"></a>\n\n### {experiment.title}\n\n'
        f"Steps: {experiment.steps:,}. Trials: {experiment.trials}. "
        f"Metric: {metric_label(first.metric, first.exact)}, from {first['SG'].mean[0]:.2g}"
    )
    floor = run.cells["SGD", "SG"].about["floor"]
    if floor is not None:
        text += f", on {experiment.points:,} points a side; two real samples give {floor:.2g}"
    text += ".\n\n"
    if run.rematch:
        text += _rematch_text(run.rematch)
    if experiment.steps < claims.LONG_ENOUGH:
        text += "**This run is short.** It shows how training starts, not where it ends.\n\n"
    text += "".join(f"![{caption}](figures/{name})\n\n" for name, caption in figures.items())
    header = ["Method", *(name for optimizer in OPTIMIZERS for name in (optimizer, "seconds"))]
    rows = [
        [method, *(cell for both in comparisons.values() for cell in _final(both[method]))]
        for method in experiment.methods
    ]
    table = textwrap.indent(_table(header, rows), "    ")
    return f'{text}??? note "Final mean ± standard error, and wall time"\n\n{table}'


def games_page(records):
    return "\n".join("\n".join(x["section"]) + "\n" for x in records.values())


def _csv(run):
    lines = []
    for optimizer, comparison in run.comparisons.items():
        header, *rows = comparison.to_csv().splitlines()
        lines += [f"{run.experiment.game},{optimizer},{row}" for row in rows]
    return [f"game,optimizer,{header}", *lines]


def summary_csv(records):
    lines = [line for x in records.values() for line in x["csv"]]
    return "".join(f"{line}\n" for line in dict.fromkeys(lines))  # The header stands once.


def _environment(found):
    versions = ", ".join(f"{name} {number}" for name, number in found["versions"].items())
    flags = f"; `XLA_FLAGS` `{found['xla_flags']}`" if found["xla_flags"] else ""
    return (
        f"{found['machine']}; device {found['device']}, {found['precision']}; {versions}{flags}; "
        f"source digest `{found['source']}`"
    )


def setup_page(size, records):
    games = {}
    for game, x in records.items():
        for environment in x["environments"]:
            games.setdefault(environment, []).append(f"`{game}`")
    text = f"From `python -m benchmarks.reproduce --size {size}` with seed {SEED}, on:\n\n"
    for environment, names in games.items():
        text += f"- {environment}" + f", for {', '.join(names)}" * (len(games) > 1) + ".\n"
    return text
