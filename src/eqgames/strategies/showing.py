"""Printing any strategy. It reads only what strategies offer in public, so a user's print too."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core import display
from eqgames.core.display import LIMIT, Block, Row, counted, numbers
from eqgames.core.trees import take, trained
from eqgames.core.types import Tree
from eqgames.strategies import rows

_SAMPLES, _MOST_TRIALS, _LONGEST_LINE = 4096, 3, 80


def strategy_rows(
    strategy: Tree, infosets: rows.Infosets | None = None, limit: int | None = LIMIT
) -> list[Row]:
    """What the strategy of one trial does. Moves are numbered unless `infosets` names them."""
    return list(_rows(strategy, infosets, limit))


def _rows(strategy: Any, infosets: rows.Infosets | None, limit: int | None) -> Iterable[Row]:
    if eqx.is_array(strategy):
        return [(f"action {numbers(strategy)}",)]
    if hasattr(strategy, "forest"):
        infosets = numbered_moves(strategy) if infosets is None else infosets
        return rows.move_rows(infosets, np.asarray(strategy.probs), limit)
    if hasattr(strategy, "knots"):
        return rows.policy_rows(*map(np.asarray, signals_and_deciles(strategy)))
    if (atoms := atoms_of(strategy)) is not None:
        return rows.atom_rows(*atoms, limit)
    if hasattr(strategy, "sample"):
        if hasattr(strategy, "quantile") and action_size(strategy) == 1:
            return rows.spread_rows(np.asarray(_quantiles(strategy), float))
        return rows.sample_rows(np.asarray(samples_of(strategy), float))
    return [(parameter_count(strategy),)]


def numbered_moves(strategy: Any) -> rows.Infosets:
    """Stand-ins for the names of a finite strategy's information sets and actions."""
    sizes = strategy.forest()[0]
    names = [f"information set {row}" * (len(sizes) > 1) for row in range(len(sizes))]
    return [(name, [f"#{k}" for k in range(n)]) for name, n in zip(names, sizes, strict=True)]


def parameter_count(strategy: Tree) -> str:
    """Such as "1,024 parameters", of a strategy or of its shapes."""
    leaves = [x for x in jax.tree.leaves(strategy) if hasattr(x, "dtype")]
    return counted(sum(x.size for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact)), "parameter")


def atoms_of(strategy: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The actions and their probabilities, if they are finitely many, as in cells of no width."""
    if hasattr(strategy, "widths") and not np.asarray(strategy.widths).any():
        support = strategy.positions, strategy.probs
    elif not hasattr(strategy, "support") or (support := strategy.support()) is None:
        return None
    return np.asarray(support[0], float), np.asarray(support[1], float)


def action_size(strategy: Any) -> int:
    """How many numbers make one of the strategy's samples."""
    return eqx.filter_eval_shape(samples_of, strategy).size // _SAMPLES


@eqx.filter_jit
def samples_of(strategy: Any) -> Array:
    """Many actions, always the same."""
    return strategy.sample(jr.key(0), _SAMPLES)


@eqx.filter_jit
def _quantiles(strategy: Any) -> Array:
    return strategy.quantile(jnp.asarray(rows.LEVELS, float))


@eqx.filter_jit
def signals_and_deciles(policy: Any) -> tuple[Array, Array]:
    """The signals of a policy's grid, and nine actions for each."""
    signals = policy.knots.signals()
    levels = jnp.asarray(np.tile(rows.DECILES, len(signals)), float)
    actions = policy.at(signals.repeat(9, axis=0), levels)
    return signals, actions.reshape(len(signals), 9, *actions.shape[1:])


def _blocks(strategy: Any, batch: tuple[int, ...]) -> list[Block]:
    name = type(strategy).__name__
    if not batch:
        return [Block(name, strategy_rows(strategy))]
    total = int(np.prod(batch))
    places = (np.unravel_index(k, batch) for k in range(min(total, _MOST_TRIALS)))
    each = [
        (f"[{', '.join(map(str, place))}]" * (number == 0), *row)
        for place in places
        for number, row in enumerate(strategy_rows(take(strategy, place)))
    ]
    return [Block(f"{name}{list(batch)}", each + display.the_rest(total, _MOST_TRIALS, "trial"))]


class Printed:
    """Makes a strategy print as what it does, wherever its arrays hold numbers."""

    def _leading_axes(self) -> tuple[int, ...] | None:
        """Those of trials or records; None if they, and so the strategy's play, are not known."""
        return None

    def _shown(self) -> Any:
        if not (display.has_values(self) and jax.tree.leaves(trained(self))):
            return None

        def blocks() -> list[Block]:
            return [] if (batch := self._leading_axes()) is None else _blocks(self, batch)

        return display.shown(self, blocks)

    def __repr__(self) -> str:
        if not (blocks := self._shown()):
            return eqx.tree_pformat(self)
        ((heading, lines),) = blocks
        if heading == type(self).__name__:
            line = f"{heading}({'; '.join(map(' '.join, lines))})"
            line = f"{heading}({', '.join(lines[0])})" if len(lines) == 1 else line
            if len(line) <= _LONGEST_LINE:
                return line
        # The closing bracket keeps the players of a printed profile apart.
        return display.as_text([Block(f"{heading}(", lines)]) + "\n)"

    def _repr_html_(self) -> str | None:
        return display.as_html(blocks) if (blocks := self._shown()) else None
