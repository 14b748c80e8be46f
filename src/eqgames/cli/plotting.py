"""The `--plot` flag."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from eqgames.core.atomic import check_writable, replacing
from eqgames.core.checks import import_extra


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    """Add `--plot`, for `plotter`."""
    summary = f"draw {what} into a .png, .pdf or .svg file"
    parser.add_argument("--plot", metavar="FILE", type=Path, help=summary)


def plotter(path: Path | None, draw: Callable[[Any, Any], Any]) -> Callable[[Any], None]:
    """What writes `draw(figure, outcome)` into `path`. It refuses now what would fail later."""
    if path is None:
        return lambda outcome: None
    figure = import_extra("matplotlib.figure", "plots").Figure((11, 4.2), layout="constrained")
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"`--plot` must name a .png, .pdf or .svg file, not {str(path)!r}.")
    check_writable("--plot", path)

    def write(outcome: Any) -> None:
        draw(figure, outcome)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)

    return write
