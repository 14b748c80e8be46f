"""A staged game in vectors: a path of play holds every stage's actions, one after another."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.compile.modes import with_forward_mode
from eqgames.core.types import Payoff, PerPlayer, Scalar, Tree, Vector
from eqgames.interfaces.integers import integer_mask
from eqgames.interfaces.joint_spaces import Product
from eqgames.interfaces.spaces import Simplex
from eqgames.kinds.continuous import SHARED, bounds_of
from eqgames.kinds.staged.rules import Movers, Outcome, Scope, nested, payoffs_of
from eqgames.numerics.interior_point import lengths, violations_of
from eqgames.numerics.scales import beyond_rounding, ordinary_size

_SHAKES, _REACH = 6, 0.3  # Pairs of them show the stakes; the longest, in sizes of the actions.


class Form(NamedTuple):
    """All of a game but its functions."""

    stages: tuple[Movers, ...]
    scopes: tuple[Scope, ...]
    """One for each row of the constraints."""
    favour: int
    """1 if ties go the leader's way, and otherwise -1."""


class Turn(NamedTuple):
    """One stage."""

    players: np.ndarray
    space: Product
    columns: slice
    """Its part of a path."""
    rows: slice
    """Its part of the constraints."""
    owners: np.ndarray
    """Movers by the stage's coordinates."""
    binds: np.ndarray
    """Movers by the stage's constraints."""


class Play(NamedTuple):
    """A path, once the stages from some one onward have been solved."""

    path: Vector
    multipliers: Array
    payoffs: PerPlayer
    """In a subgame with no answer, the most that each player earned as the replies went round."""
    violation: Scalar
    """Of those stages' constraints, beyond rounding."""
    unsolved: Array
    """The last stage in which no equilibrium was found, or -1."""


@jax.tree_util.register_pytree_node_class
class Model:
    """What the solver and the judge read of a game. A simplex's total is one more equality."""

    def __init__(self, form: Form, payoff: Payoff, rules: Callable[[Outcome], Tree]) -> None:
        self.form, self._payoff, self._rules = form, payoff, rules
        self.leader, self.dtype = form.stages[0][0][0], jnp.result_type(float)
        moves = [(k, *mover) for k, movers in enumerate(form.stages) for mover in movers]
        self.space = Product(tuple(space for *_, space in moves))
        self.low, self.high = bounds_of(self.space.parts).astype(self.dtype)
        self.is_whole = integer_mask(self.space)
        self._totals = [
            (Scope(k, player, True, ""), slice(end - space.size, end), space.total)
            for (k, player, space), end in zip(moves, np.cumsum(self.space.sizes), strict=True)
            if isinstance(space, Simplex)
        ]
        each = [*form.scopes, *(scope for scope, *_ in self._totals)]
        self._order = np.argsort([scope.stage for scope in each], kind="stable")
        self.scopes = [each[row] for row in self._order]
        self.is_equality = np.array([scope.is_equality for scope in self.scopes], bool)
        self.turns: list[Turn] = []
        for movers in form.stages:
            self.turns.append(self._next_turn(movers))

    def tree_flatten(self) -> tuple[tuple, Form]:
        """The functions, which may hold arrays, and the rest."""
        return (self._payoff, self._rules), self.form

    @classmethod
    def tree_unflatten(cls, form: Form, functions: tuple) -> "Model":
        """The inverse of `tree_flatten`."""
        return cls(form, *functions)

    def _next_turn(self, movers: Movers) -> Turn:
        players, spaces = np.array([i for i, _ in movers]), Product(tuple(x for _, x in movers))
        number, start = len(self.turns), sum(turn.space.size for turn in self.turns)
        rows = slice(*np.searchsorted([s.stage for s in self.scopes], [number, number + 1]))
        bound = np.array([scope.owner for scope in self.scopes[rows]], int)[None]
        owners = np.repeat(np.eye(len(players), dtype=bool), spaces.sizes, axis=1)
        binds = (bound == SHARED) | (bound == players[:, None])
        return Turn(players, spaces, slice(start, start + spaces.size), rows, owners, binds)

    def payoffs(self, path: Vector) -> PerPlayer:
        """Everyone's."""
        return payoffs_of(self._payoff, nested(self.form.stages, path))

    def constraints(self, path: Vector) -> Array:
        """Their values, stage by stage."""
        excess = [path[columns].sum(keepdims=True) - total for _, columns, total in self._totals]
        rows = jnp.concatenate([path[:0], *self._rules(nested(self.form.stages, path)), *excess])
        return rows[self._order] if excess else rows

    def lengths(self, path: Vector) -> Vector:
        """The scale of each coordinate."""
        return lengths(path, self.low, self.high)

    def scales(self, path: Vector) -> Array:
        """The size of each constraint's terms."""
        if not self.scopes:
            return path[:0]
        slopes = abs(jax.jacfwd(with_forward_mode(self.constraints))(path))
        return jnp.nan_to_num(slopes, posinf=0) @ self.lengths(path)

    def leeway(self, scales: Array) -> Array:
        """How far a solver's rounding may break constraints of these scales."""
        return max(1e-10, 32 * float(jnp.finfo(self.dtype).eps)) * scales

    def breaches(self, path: Vector, leeway: Array) -> Array:
        """By how much each constraint is broken, beyond this."""
        violations = violations_of(self.constraints(path), self.is_equality)
        return jnp.nan_to_num(jnp.maximum(violations - leeway, 0), nan=jnp.inf, posinf=jnp.inf)

    def placed(self, stage: int, actions: Array, path: Array | np.ndarray) -> Array:
        """The path with other actions in one stage."""
        columns = self.turns[stage].columns
        return jnp.concatenate([path[: columns.start], actions, path[columns.stop :]])

    def shaken(self, path: Vector, moving: Array | np.ndarray) -> Array:
        """Paths near this one, which differ in the coordinates that are `moving`."""
        generator, shape = np.random.default_rng(0), (_SHAKES, len(path))
        shares = _REACH * generator.uniform(0.2, 1, shape) * generator.choice([-1, 1], shape)
        shares = np.concatenate([shares, -shares]).astype(self.dtype)
        steps = shares * self.lengths(path)[None]
        steps = jnp.where(self.is_whole[None], np.sign(shares) * jnp.ceil(abs(steps)), steps)
        ends = path[None] + steps
        # A step that a bound cut short would make all the others look like penalties.
        is_inside = (ends >= self.low[None]) & (ends <= self.high[None])
        ends = jnp.where(is_inside, ends, path[None] - steps)
        return jnp.where(moving[None], self.space.project(ends), path[None])

    def stakes(self, stage: int, path: Vector) -> Array:
        """For each mover, how much each payoff changes with their action and with later ones."""
        turn = self.turns[stage]
        ends = (0, 0), (turn.columns.start, len(path) - turn.columns.stop)

        def of(moving: Array | np.ndarray) -> PerPlayer:
            return changes(self.payoffs(path), jax.vmap(self.payoffs)(self.shaken(path, moving)))

        return jax.vmap(of)(np.pad(turn.owners, ends, constant_values=(False, True)))


def changes(before: PerPlayer, after: Array) -> PerPlayer:
    """The size of each player's changes in payoff, leaving out any penalty."""
    return ordinary_size(beyond_rounding(before[None], after).T)
