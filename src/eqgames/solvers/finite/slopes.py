"""How each move's payoff depends on the other players' plans, to first order."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from eqgames.core.types import PerPlayer
from eqgames.games.finite import AbstractFiniteGame
from eqgames.games.normal_form import NormalFormGame
from eqgames.solvers.finite.moves import Moves, Table

# With fewer, a pass for each move is soon made, and compiles faster than one for each pair.
_ACTIONS_PER_PLAYER = 24


def is_read_by_pairs(game: AbstractFiniteGame) -> bool:
    """Whether its Jacobian takes a pass over the payoffs for each player, not for each move."""
    if type(game) is not NormalFormGame:  # A subclass may pay other than its table says.
        return False
    players, *actions = game.payoffs.shape
    return players > 2 and sum(actions) >= _ACTIONS_PER_PLAYER * players


def payoffs_near(
    game: AbstractFiniteGame, units: PerPlayer, moves: Moves, plan: Table
) -> Callable[[Table], Table]:
    """A function with the value and the Jacobian that `moves.payoffs` has at `plan`."""
    if not (isinstance(game, NormalFormGame) and is_read_by_pairs(game)):
        return partial(moves.payoffs, game, units)
    here = moves.split_plan(plan)
    players = range(len(here))
    matrices = [
        {j: _between(table, i, j, here) for j in players if j != i}
        for i, table in enumerate(game.scaled_tables(units))
    ]

    def payoffs(plan: Table) -> Table:
        plans, vectors = moves.split_plan(plan), []
        for (first, matrix), *rest in map(dict.items, matrices):
            vectors.append(matrix @ plans[first] + sum(m @ (plans[j] - here[j]) for j, m in rest))
        return moves.join_payoffs(vectors)

    return payoffs


def _between(table: Array, row: int, column: int, plans: tuple[Array, ...]) -> Array:
    """The matrix that is left to two players once all others have played."""
    for axis in reversed(range(table.ndim)):
        if axis not in (row, column):
            weights = plans[axis].reshape(-1, *[1] * (table.ndim - axis - 1))
            table = (table * jnp.broadcast_to(weights, table.shape)).sum(axis=axis)
    return table if row < column else table.T
