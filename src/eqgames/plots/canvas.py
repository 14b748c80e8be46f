"""What the plots share: axes, legends, and names that stay text."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from eqgames.core.checks import is_traced
from eqgames.core.text import printable
from eqgames.storage.solution import Solution

Solutions: TypeAlias = Solution | Mapping[str, Solution]

_MOST_ENTRIES_INSIDE = 4


def axes(ax: Axes | None, **options: Any) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Whoever brings their own axes may not want pyplot.

    return plt.figure(layout="constrained").add_subplot(**options)


def text(name: str) -> str:
    """`name` as Matplotlib must be given it to show it as it is."""
    shown = printable(name).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # Legends skip a leading underscore.


def legend(ax: Axes) -> None:
    """A legend of all that has a label, beside the axes if it is long."""
    entries = len(ax.get_legend_handles_labels()[1])
    if entries > _MOST_ENTRIES_INSIDE:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=3.5)
    elif entries:
        ax.legend(handlelength=3.5, edgecolor="none")


def by_name(name: str, given: Any) -> dict[str, Any]:
    """`given` as a dict; one that came with no name has the empty one, and no legend entry."""
    if not isinstance(given, Mapping):
        return {"": given}
    if not given:
        raise ValueError(f"`{name}` is empty, so there is nothing to plot.")
    return dict(given)


def recorded(solution: Solution, values: Any) -> np.ndarray:
    """An array from the solution's history, with a trials axis even if there was one run."""
    if is_traced(values):
        raise ValueError("Plots need numbers, so they cannot be drawn under jit, vmap or grad.")
    if solution.result.ndim > 1:
        raise ValueError(
            f"A solution has the trial axes {solution.result.shape}, but a plot takes at most "
            "one: pick with `solution.trial(index)`."
        )
    array = np.asarray(values, float)
    return array if solution.result.ndim else array[None]
