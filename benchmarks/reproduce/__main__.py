"""Run the paper's experiments, resuming where they stopped; then write figures and tables."""

import argparse
import functools
import importlib.util
from pathlib import Path

from benchmarks.harness import RESULTS, RUNS
from benchmarks.reproduce.cells import try_game
from benchmarks.reproduce.settings import SIZES, TITLES
from benchmarks.reproduce.workers import shared_map


def _parse(words):
    parser = argparse.ArgumentParser("python -m benchmarks.reproduce", description=__doc__)
    add = parser.add_argument
    add("--size", choices=SIZES, required=True)
    add("--out", type=Path, metavar="FOLDER", help="write here, and leave the docs as they are")
    add("--games", nargs="+", choices=TITLES, metavar="GAME", help="run only these games")
    add("--processes", type=int, default=1, metavar="N", help="games at once, one on each core")
    add("--report-only", action="store_true", help="run nothing; report the finished games")
    arguments = parser.parse_args(words)
    experiments = [e for e in SIZES[arguments.size] if e.game in (arguments.games or TITLES)]
    if arguments.size == "smoke" and arguments.out is None:
        parser.error("the smoke size needs --out, so that it cannot replace the docs' figures")
    if absent := set(arguments.games or ()) - {experiment.game for experiment in experiments}:
        parser.error(f"the {arguments.size} size does not include {', '.join(sorted(absent))}")
    if arguments.processes < 1:
        parser.error("--processes must be at least 1")
    digits = any(e.scaled for e in experiments)
    for package in ["matplotlib", *["mlxtend"] * digits]:
        if not importlib.util.find_spec(package):
            parser.error(f'{package} is missing: run `pip install ".[reproduce]"` in the checkout')
    return arguments, [] if arguments.report_only else experiments


def main(words=None):
    arguments, experiments = _parse(words)
    from benchmarks.reproduce.report import write_report  # Needs the extra that was just checked.

    folders = [RUNS, RESULTS, RESULTS.parents[1] / "docs" / "figures"]
    if arguments.out:
        folders = [arguments.out / name for name in ("runs", "results", "figures")]
    runs, results, figures = folders
    runs /= f"reproduce-{arguments.size}"
    with shared_map(arguments.processes, runs / "compiled") as each:
        # A game stays in one process, so that its methods are timed alike.
        finished = list(each(functools.partial(try_game, runs), experiments))
        write_report(arguments.size, runs, results, figures, each)
    if failed := [e.game for e, done in zip(experiments, finished, strict=True) if not done]:
        raise SystemExit(f"Failed, with the errors above: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
