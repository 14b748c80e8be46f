"""A Markov game as one stage game for each state, joined only through the players' values.

A policy is an array with a row for each state, which holds all players' actions there, or their
probabilities. With the values H of the next states, the stage game of state s pays

    q(x) = r(s, x) + δ Σ p(s′ | s, x) (H(s′) − H(s)).

No constant in H changes that, so values are kept relative to those of the mean reward.
"""

import abc
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.compile.facts import has_derivative
from eqgames.core.trees import map_in_batches, select
from eqgames.core.types import PerPlayer, Tree, Vector
from eqgames.interfaces.joint_spaces import Product
from eqgames.interfaces.spaces import Box
from eqgames.kinds.finite import NormalFormGame, payoff_units
from eqgames.numerics.qmc import low_discrepancy
from eqgames.search.climber import Blocks
from eqgames.search.lines import beats, sweep
from eqgames.search.pipeline import Starts, climb, explore
from eqgames.search.stakes import stakes_of
from eqgames.search.terrain import COARSE, terrain_of

Policy: TypeAlias = Float[Array, "states size"]
Values: TypeAlias = Float[Array, "players states"]
Payoffs: TypeAlias = Callable[[Vector], PerPlayer]

_MOST_AT_ONCE = 2**11  # States times successors that are searched at once, for the cache.
_PROBES, _STEPS_TO_CLIMB = 16, 30  # States that show the stakes; as in `BestReplies`.


class State(NamedTuple):
    """What belongs to one state, or to all along a first axis."""

    number: Array
    successors: Array | None
    legal: Array | np.ndarray | None = None
    rewards: Array | None = None
    transitions: Array | None = None


class Model(abc.ABC):
    """What solvers and the judge read of a game. `space` is that of one state's joint action."""

    def __init__(self, states: State, space: Product, discount: Array) -> None:
        self.states, self.space, self.blocks = states, space, Blocks(space.sizes)
        self.owners = np.repeat(np.eye(len(space.parts), dtype=bool), space.sizes, axis=1)
        self.discounts = jnp.broadcast_to(discount, len(space.parts))
        self._is_one_discount = not discount.ndim

    @abc.abstractmethod
    def outcome(self, state: State, x: Vector) -> tuple[PerPlayer, Array]:
        """The rewards, and the probabilities of the state's successors."""

    @abc.abstractmethod
    def replies(self, x: Policy, y: Policy, values: Values) -> Policy:
        """Each player's best reply to `x` in each stage game: that of `y`, unless one beats it."""

    @abc.abstractmethod
    def stakes(self, x: Policy, values: Values) -> PerPlayer:
        """The size of the differences in one period's payoff."""

    def ahead(self, state: State, values: Values) -> Array:
        """δ (H(s′) − H(s)), for each player and successor."""
        later = values if state.successors is None else values[:, state.successors]
        return self.discounts[:, None] * (later - values[:, state.number, None])

    def stage(self, state: State, values: Values) -> Payoffs:
        """q."""
        ahead = self.ahead(state, values)

        def payoffs(x: Vector) -> PerPlayer:
            rewards, chances = self.outcome(state, x)
            return rewards + ahead @ chances

        return payoffs

    def alone(self, payoffs: Payoffs, x: Vector, y: Vector) -> PerPlayer:
        """Each player's payoff if they alone change to their part of `y`."""
        return jnp.diagonal(jax.vmap(payoffs)(jnp.where(self.owners, y[None], x[None])))

    def gains(self, x: Policy, y: Policy, values: Values) -> tuple[Values, Values]:
        """What changing to `y` for one period gains in each state, and its rounding."""

        def gain(state: State, x: Vector, y: Vector) -> tuple[PerPlayer, PerPlayer]:
            payoffs = self.stage(state, values)
            before, after = jax.vmap(lambda y: self.alone(payoffs, x, y))(jnp.stack([x, y]))
            return after - before, abs(before) + abs(after) + 2 * abs(values[:, state.number])

        gains, sizes = jax.vmap(gain, out_axes=1)(self.states, x, y)
        return gains, jnp.finfo(x.dtype).eps * jax.lax.stop_gradient(sizes)

    def project(self, state: State, x: Vector) -> Vector:
        """The nearest joint action."""
        if state.legal is not None:
            x = jnp.where(state.legal, x, jax.lax.stop_gradient(x.min()) - 1)
        return self.space.project(x)

    def units(self, x: Policy) -> Vector:
        """The size of each coordinate. Where a projection ties them, they share the space's."""
        sizes, widths = abs(x).mean(axis=0), self.space.widths(x[0])
        is_box = np.repeat([type(part) is Box for part in self.space.parts], self.space.sizes)
        return jnp.where(is_box & (sizes > 0), sizes, widths)

    def over_states(self, rows: Array) -> Array:
        """Each state's entries for its successors, along the last axis, as entries for all."""
        if self.states.successors is None:
            return rows
        blank = jnp.zeros((*rows.shape[1:-1], len(rows)), rows.dtype)
        return jax.vmap(lambda at, row: blank.at[..., at].add(row))(self.states.successors, rows)

    def sums(self, rewards: Values, chances: Array) -> Values:
        """(I − δP)⁻¹ r. `chances` has rows of states, and may have a next axis of players."""
        chain, identity = self.over_states(chances), jnp.eye(len(chances), dtype=rewards.dtype)
        if chain.ndim == 2 and self._is_one_discount:
            return jnp.linalg.solve(identity - self.discounts[0] * chain, rewards.T).T
        chains = chain[None] if chain.ndim == 2 else chain.swapaxes(0, 1)
        matrices = identity[None] - self.discounts[:, None, None] * chains
        return jnp.linalg.solve(matrices, rewards[..., None])[..., 0]

    def relative_values(self, x: Policy) -> tuple[Values, PerPlayer]:
        """H, and the mean reward that it leaves out."""
        rewards, chances = jax.vmap(self.outcome, out_axes=(1, 0))(self.states, x)
        level = jax.lax.stop_gradient(rewards.mean(axis=1))
        return self.sums(rewards - level[:, None], chances), level

    def deviations(self, x: Policy, y: Policy) -> tuple[Values, Array]:
        """Each player's rewards and transitions, if they alone change to their part of `y`."""

        def of(state: State, x: Vector, y: Vector) -> tuple[PerPlayer, Array]:
            joints = jnp.where(self.owners, y[None], x[None])
            rewards, chances = jax.vmap(lambda joint: self.outcome(state, joint))(joints)
            return jnp.diagonal(rewards), chances

        return jax.vmap(of, out_axes=(1, 0))(self.states, x, y)


class TableModel(Model):
    """Actions are probabilities, in which all is multilinear."""

    def _joint(self, x: Vector) -> Array:
        return reduce(jnp.kron, jnp.split(x, self.blocks.starts[1:]))

    def outcome(self, state: Tree, x: Vector) -> tuple[PerPlayer, Array]:
        return state.rewards @ (joint := self._joint(x)), joint @ state.transitions

    def table(self, state: Tree, values: Values) -> Array:
        """The stage game's payoffs, with one axis for all joint actions."""
        return state.rewards + self.ahead(state, values) @ state.transitions.T

    def stage(self, state: State, values: Values) -> Payoffs:
        table = self.table(state, values)
        return lambda x: table @ self._joint(x)

    def against(self, table: Array, x: Vector) -> Vector:
        """What each action earns in one stage game."""
        probs, axes = jnp.split(x, self.blocks.starts[1:]), list(range(len(table)))

        def of(player: int, own: Array) -> Array:
            others: Tree = (part for i in axes if i != player for part in (probs[i], [i]))
            return jnp.einsum(own.reshape(self.space.sizes), axes, *others, [player])

        return jnp.concatenate([of(*pair) for pair in enumerate(table)])

    def move_values(self, x: Policy, values: Values) -> Policy:
        """What each action earns in each."""
        return jax.vmap(lambda state, x: self.against(self.table(state, values), x))(self.states, x)

    def replies(self, x: Policy, y: Policy, values: Values) -> Policy:
        earned, legal = self.move_values(x, values), self.states.legal
        earned = earned if legal is None else jnp.where(legal, earned, -jnp.inf)
        parts = jnp.split(earned, self.blocks.starts[1:], axis=1)
        return jnp.hstack([jax.nn.one_hot(v.argmax(1), v.shape[1], dtype=v.dtype) for v in parts])

    def all_rewards(self) -> NormalFormGame:
        """The states' tables one under another."""
        rewards: Tree = self.states.rewards
        shape = len(self.owners), -1, *self.space.sizes[1:]
        return NormalFormGame(rewards.swapaxes(0, 1).reshape(shape))

    def stakes(self, x: Policy, values: Values) -> PerPlayer:
        return payoff_units(self.all_rewards())[0]


class FunctionModel(Model):
    """Actions come from spaces, and replies from the search."""

    def __init__(self, states: State, space: Product, discount: Array, outcome: Callable) -> None:
        super().__init__(states, space, discount)
        self._outcome = outcome

    def outcome(self, state: State, x: Vector) -> tuple[PerPlayer, Array]:
        return self._outcome(state.number, x)

    def replies(self, x: Policy, y: Policy, values: Values) -> Policy:
        def reply(row: tuple[State, Vector, Vector]) -> Vector:
            state, x, y = row
            payoffs = self.stage(state, values)
            terrain = terrain_of(self.space, lambda y: self.alone(payoffs, x, y), x.dtype)
            if self.space.sizes.max() == 1:  # One line is the whole space.
                return sweep(terrain, y)[0]
            terrain = terrain._replace(effort=COARSE)
            rows, heights = explore(terrain, y[None], y[None][:0], Starts())
            has_gradient = has_derivative(jax.jacrev(payoffs), x)
            ends, tops = climb(terrain, rows, _STEPS_TO_CLIMB, has_gradient)
            climbed = terrain.chosen(ends, tops.argmax(axis=0)[None])[0]
            return select(self.blocks.spread(beats(tops.max(0), heights[0])), climbed, rows[0])

        successors = len(x) if self.states.successors is None else self.states.successors.shape[1]
        return map_in_batches(reply, (self.states, x, y), _MOST_AT_ONCE // successors)

    def stakes(self, x: Policy, values: Values) -> PerPlayer:
        def payoffs(joint: Vector, own: Vector, state: State) -> PerPlayer:
            joint, own = self.space.project(jnp.stack([joint, own]))
            return self.alone(self.stage(state, values), joint, own)

        probes, sizes = np.linspace(0, len(x) - 1, _PROBES).round().astype(int), abs(x).max(axis=0)
        fractions = jnp.asarray(low_discrepancy(_PROBES, self.space.size), x.dtype)
        return stakes_of(
            payoffs,
            x[probes],
            eqx.filter(jax.tree.map(lambda rows: rows[probes], self.states), eqx.is_array),
            sizes=sizes,
            is_zero=self.blocks.reduce(jnp.max, sizes) == 0,
            anywhere=self.space.from_unit_cube(fractions),
            is_pure=False,
        )[0]
