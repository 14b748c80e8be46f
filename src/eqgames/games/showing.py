"""The rows of a printed game."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.random as jr
import numpy as np

from eqgames.core.display import LIMIT, Row, counted, numbers, short_name, the_rest
from eqgames.strategies.rows import Infosets
from eqgames.strategies.showing import parameter_count

_MOST_NAMES, _LARGEST_TABLE = 8, (12, 6)


def player_rows(players: int, row: Callable[[int], Row]) -> list[Row]:
    """A row for each of the first players, and one that counts the rest."""
    return [*map(row, range(min(players, LIMIT))), *the_rest(players, LIMIT, "player")]


def strategy_kind(shapes: Any) -> str:
    """What a player controls, from the shapes of their strategy."""
    if hasattr(shapes, "shape"):
        return f"an array of shape {shapes.shape}" if shapes.shape else "a number"
    if hasattr(shapes, "positions"):
        return counted(shapes.positions.shape[0], "particle")
    if hasattr(shapes, "action"):
        return "a point"
    return f"{type(shapes).__name__} with {parameter_count(shapes)}"


def moves(infosets: Infosets) -> str:
    """A player's actions; or in a tree, their information sets."""
    if len(infosets) == 1:
        return _listed(infosets[0][1], "action")
    return _listed([name for name, _ in infosets], "information set")


def _listed(names: Sequence[str], noun: str) -> str:
    first = [short_name(name) or f"#{k}" for k, name in enumerate(names[:_MOST_NAMES])]
    listing = ", ".join(first + ["..."] * (len(names) > _MOST_NAMES))
    return counted(len(names), noun) + f": {listing}" * bool(names)


def table_rows(payoffs: Any, actions: Sequence[Sequence[str]]) -> list[Row]:
    """A small two-player table with a pair of payoffs in each cell; no rows for any other."""
    if len(actions) != 2 or (np.array(payoffs.shape[1:]) > _LARGEST_TABLE).any():
        return []
    pairs = np.moveaxis(np.asarray(payoffs), 0, -1)
    return [("", *map(short_name, actions[1]))] + [
        (short_name(name), *(", ".join(map(numbers, pair)) for pair in row))
        for name, row in zip(actions[0], pairs, strict=True)
    ]


def space_name(space: Any) -> str:
    """A space on one short line."""
    return short_name(" ".join(repr(space).split()))


def first_shapes(game: Any) -> Any:
    """The shapes of the game's profiles."""
    return eqx.filter_eval_shape(lambda: game.init(jr.key(0)))
