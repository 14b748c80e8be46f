"""The nodes from which a game tree is written down."""

import dataclasses
import math
import reprlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

from eqgames.core.checks import checked, unmasked
from eqgames.core.types import ArrayLike, Count

Moves: TypeAlias = Mapping[Any, object] | Iterable[object]
"""Names mapped to what follows them, or a list of such pairs."""

# Nodes compare by identity and print briefly, because a tree may be too deep to recurse into.
_node = dataclasses.dataclass(frozen=True, eq=False, init=False)


def _set(node: object, **fields: object) -> None:
    for name, value in fields.items():
        object.__setattr__(node, name, value)


def _unzip(moves: Moves) -> tuple[tuple[str, ...], tuple]:
    """The names in `moves`, and what each leads to."""
    pairs: list = list(moves.items() if isinstance(moves, Mapping) else moves)
    if not pairs:
        raise ValueError("`moves` is empty: give at least one move, or use a `Terminal`.")
    for pair in pairs:
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)):
            raise ValueError(
                f"Each of `moves` must have a string for its name, but one is {reprlib.repr(pair)}."
            )
    return tuple(name for name, _ in pairs), tuple(target for _, target in pairs)


def _distribution(given: list[float]) -> tuple[float, ...]:
    # The slack admits probabilities that were rounded to six decimals or to float32.
    if not all(0 <= prob < 2 for prob in given) or abs(sum(given) - 1) > 1e-6 * len(given):
        raise ValueError(
            "A chance move's probabilities must be non-negative and sum to 1, "
            f"but {reprlib.repr(given)} sum to {sum(given):.7g}."
        )
    total = math.fsum(given)
    return tuple(given if abs(total - 1) < 1e-15 else (prob / total for prob in given))


@_node
class Terminal:
    """The end of play.

    Args:
        payoffs: One number for each player.
        label: The node's name.
        outcome: The name of the outcome.

    Example:
        ```python
        import eqgames as eqg

        win = eqg.Terminal([1, -1])
        ```
    """

    payoffs: Any
    label: str
    outcome: str

    @checked
    def __init__(self, payoffs: ArrayLike, *, label: str = "", outcome: str = "") -> None:
        _set(self, payoffs=unmasked("payoffs", payoffs), label=label, outcome=outcome)


@_node
class Decision:
    """A player's move.

    Args:
        player: Who moves, counted from 0.
        infoset: What the player knows. Their nodes with equal values form one information set.
        moves: Maps each action's name to the node that follows; or such pairs, if names repeat.
        name: The information set's name, if not `str(infoset)`.
        label: The node's name.
        payoffs: What each player gets on reaching this node, on top of what follows.
        outcome: The name of those payoffs.

    Attributes:
        actions: The names in `moves`.
        children: The nodes that they lead to.

    Raises:
        ValueError: If `moves` is empty, or a name is not a string.

    Example:
        ```python
        import eqgames as eqg

        fight, share = eqg.Terminal([-1, -1]), eqg.Terminal([1, 1])
        reply = eqg.Decision(1, "entered", {"fight": fight, "share": share})
        ```
    """

    player: int
    infoset: Hashable
    actions: tuple[str, ...]
    children: tuple[Any, ...] = dataclasses.field(repr=False)
    name: str
    label: str
    payoffs: Any
    outcome: str

    @checked
    def __init__(
        self,
        player: Count,
        infoset: Hashable,
        moves: Moves,
        *,
        name: str | None = None,
        label: str = "",
        payoffs: ArrayLike | None = None,
        outcome: str = "",
    ) -> None:
        actions, children = _unzip(moves)
        name = str(infoset) if name is None else name
        _set(self, player=int(player), infoset=infoset, actions=actions, children=children)
        _set(self, name=name, label=label, payoffs=unmasked("payoffs", payoffs), outcome=outcome)


@_node
class Chance:
    """A random move.

    Args:
        moves: Maps each move's name to `(probability, node)`; or such pairs, if names repeat.
            Probabilities that miss a sum of 1 by rounding, up to 1e-6 each, are rescaled.
        name: The name of the random event.
        label: The node's name.
        payoffs: What each player gets on reaching this node, on top of what follows.
        outcome: The name of those payoffs.

    Attributes:
        actions: The names in `moves`.
        probs: Their probabilities.
        children: The nodes that they lead to.

    Raises:
        ValueError: If `moves` is empty, or its probabilities are no distribution.

    Example:
        ```python
        import eqgames as eqg

        toss = eqg.Chance({"heads": (0.5, eqg.Terminal([1])), "tails": (0.5, eqg.Terminal([0]))})
        ```
    """

    actions: tuple[str, ...]
    probs: tuple[float, ...]
    children: tuple[Any, ...] = dataclasses.field(repr=False)
    name: str
    label: str
    payoffs: Any
    outcome: str

    @checked
    def __init__(
        self,
        moves: Moves,
        *,
        name: str = "",
        label: str = "",
        payoffs: ArrayLike | None = None,
        outcome: str = "",
    ) -> None:
        actions, draws = _unzip(moves)
        try:
            probs = [float(prob) for prob, _ in draws]
        except (TypeError, ValueError) as error:
            raise ValueError(
                "Each of `moves` must lead to a pair `(probability, node)`, "
                "whose probability is a plain number that JAX is not tracing."
            ) from error
        _set(self, actions=actions, probs=_distribution(probs))
        _set(self, children=tuple(child for _, child in draws))
        _set(self, name=name, label=label, payoffs=unmasked("payoffs", payoffs), outcome=outcome)


Node = Terminal | Decision | Chance
