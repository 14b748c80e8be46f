"""Games by name."""

from collections.abc import Callable

from eqgames.catalog import auctions, continuous, finite, gans, jumps, saddle
from eqgames.core.checks import checked, choice
from eqgames.games.base import AbstractGame

GAMES: dict[str, tuple[str, Callable[[], AbstractGame]]] = {
    **saddle.NAMED,
    **finite.NAMED,
    **continuous.NAMED,
    **jumps.NAMED,
    **auctions.NAMED,
    **gans.NAMED,
}
"""Each name's description and constructor."""


@checked
def get_game(name: str) -> AbstractGame:
    """A game of the catalog, with the paper's settings. `eqgames list` prints the names."""
    _, build = GAMES[choice("game", name, GAMES)]
    return build()
