"""`eqgames compare`."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

import jax.random as jr

from eqgames.cli import options
from eqgames.comparison.compare import NAMED_METRICS, PAPER_METHODS, compare, method_names
from eqgames.comparison.report import Comparison
from eqgames.core.checks import import_extra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    options.add_game(parser)
    add(
        "--methods",
        metavar="NAME",
        nargs="+",
        default=PAPER_METHODS,
        help="methods from `eqgames list`, between spaces or commas (default: the paper's twelve)",
    )
    options.add_optimizer(parser)
    add("--steps", metavar="N", type=options.whole, default=10_000, help="(default: 10000)")
    add("--trials", metavar="N", type=options.whole, help="runs of each method (default: 8)")
    add("--seed", metavar="N", type=options.seed, default=0, help="the random seed (default: 0)")
    add("--metric", metavar="NAME", help=f"{', '.join(NAMED_METRICS)} (default: by the game)")
    add("--plot", metavar="FILE", type=Path, help="draw the curves into a .png, .pdf or .svg file")
    options.add_cache(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="print the table as CSV")
    form.add_argument("--json", action="store_true", help="print the table and curves as JSON")


def run(arguments: argparse.Namespace) -> int:
    """Compare the methods and print the table; after Ctrl-C, that of those that finished."""
    names = method_names(" ".join(arguments.methods).replace(",", " ").split())
    draw = _plotter(arguments.plot) if arguments.plot else None
    options.use_cache(arguments.cache)
    finished: list[Comparison] = []
    try:
        with options.opened_game(arguments.game) as game:
            for name in names:
                comparison = compare(
                    game,
                    [name],
                    key=jr.key(arguments.seed),
                    steps=arguments.steps,
                    trials=arguments.trials,
                    optimizer=options.optimizer(arguments),
                    metric=arguments.metric,
                    progress=sys.stderr.isatty(),
                )
                finished.append(comparison)
    finally:
        if finished:
            methods = {name: part[name] for part in finished for name in part.methods}
            whole = Comparison(methods, finished[0].metric, finished[0].exact)
            table = whole.to_csv().rstrip() if arguments.csv else whole
            print(whole.to_json() if arguments.json else table)
            if draw:
                draw(whole)
    return 0


def _plotter(path: Path) -> Callable[[Comparison], None]:
    """What draws a comparison into `path`. It refuses now what would fail after the run."""
    figure = import_extra("matplotlib.figure", "plots").Figure((11, 4.2), layout="constrained")
    from eqgames.plots import convergence

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"`--plot` must name a .png, .pdf or .svg file, not {str(path)!r}.")
    writable = path.parent.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)
    if path.is_dir() or not writable:
        raise ValueError(f"`--plot` cannot write {str(path)!r}: name a file in a writable folder.")

    def draw(comparison: Comparison) -> None:
        left, right = figure.subplots(1, 2, sharey=True)
        convergence(comparison, ax=left).legend().remove()
        convergence(comparison, against="seconds", ax=right).set_ylabel("")
        figure.savefig(path, dpi=150)

    return draw
