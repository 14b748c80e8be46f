"""A table as a pure one. Where signals are few, the level of the mixing joins the signal."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.games.bayesian.play import Play
from eqgames.strategies.knots import Knots
from eqgames.strategies.policies import TablePolicy, with_width

_FEW, _MOST_SIGNALS = 8, 32  # With more knots than that, the signal itself can do the mixing.


def levels_of(table: TablePolicy) -> int:
    """The knots along the level; 1 if the table is to be pure."""
    if table.space.size > 1 or table.actions.shape[1] == 1 or table.knots.count > _MOST_SIGNALS:
        return 1
    return 33 if table.knots.count <= _FEW else 9


def _knots(table: TablePolicy) -> Knots:
    if (levels := levels_of(table)) == 1:
        return table.knots
    axis = jnp.asarray(np.linspace(0, 1, levels, dtype=np.float32).view(np.int32))
    like = Knots(np.zeros((1, len(table.knots.sizes) + 1)))
    return eqx.tree_at(lambda knots: knots.bits, like, (*table.knots.bits, axis))


def flattened(table: TablePolicy) -> Array:
    """A row of coordinates for each knot of the pure table."""
    if (levels := levels_of(table)) == 1:
        return table.actions.mean(axis=1).reshape(-1, table.space.size)
    # Without the far tails, which would otherwise fill a whole interval each.
    inner = jnp.tile(jnp.linspace(0, 1, levels).clip(0.005, 0.995), table.knots.count)
    return table.at(jnp.repeat(table.signals, levels, axis=0), inner).reshape(-1, 1)


def pure(table: TablePolicy, flat: Array) -> TablePolicy:
    """The pure table with these rows. It reads the signals that `with_levels` gives."""
    return TablePolicy(flat.reshape(-1, 1, *table.space.shape), _knots(table), table.space)


def restored(table: TablePolicy, flat: Array) -> TablePolicy:
    """A table that is built like `table`, and plays as the pure one."""
    rows = flat.reshape(table.knots.count, -1, *table.space.shape)
    return with_width(TablePolicy(rows, table.knots, table.space), table.actions.shape[1]).project()


def ends_of_play(table: TablePolicy, flat: Array) -> tuple[Array, Array]:
    """For each row, the least and the greatest action: of its own mixture, or else of all."""
    levels = levels_of(table)
    parts = flat.reshape(-1, levels if levels > 1 else len(flat), flat.shape[1])
    low, high = (
        jnp.broadcast_to(f(parts, 1, keepdims=True), parts.shape) for f in (jnp.min, jnp.max)
    )
    return low.reshape(flat.shape), high.reshape(flat.shape)


def with_levels(play: Play, tables: tuple[TablePolicy, ...]) -> Play:
    """The draws, with the signals that each player's pure table reads."""
    signals = [
        seen if levels_of(table) == 1 else jnp.column_stack([seen.reshape(len(seen), -1), levels])
        for table, seen, levels in zip(tables, play.signals, play.levels, strict=True)
    ]
    return play._replace(signals=tuple(signals))
