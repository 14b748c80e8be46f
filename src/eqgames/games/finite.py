"""What games with finitely many actions have in common."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from eqgames.core.overrides import honour, overridden_bases
from eqgames.core.types import Key, PerPlayer, Profile, Scalar
from eqgames.games.base import AbstractGame
from eqgames.strategies.finite import AbstractFiniteStrategy

Infoset = tuple[str, tuple[str, ...]]
"""An information set's name and the names of its actions."""

MOST_DENSE_MOVES = 1024
"""The side of the largest matrix that is worth factoring at every step."""


class AbstractFiniteGame(AbstractGame):
    """A game whose utilities are linear in each player's realisation plan.

    A subclass has `player_names`, and defines `uniform`, `plan_payoffs` and `payoff_bounds`. From
    them follow utilities, deviations at the cost of a dot product, and exact regrets. In normal
    form the plan is the mixed strategy itself.
    """

    player_names: eqx.AbstractVar[tuple[str, ...]]

    def __init_subclass__(cls, **keywords: Any) -> None:
        utilities, derived = ("utilities", "deviation_utilities"), ("total_gain", "exact_regrets")
        for name in ("plan_payoffs", "payoff_bounds"):
            honour(cls, name, AbstractFiniteGame, "scaled_payoffs")
            # With other utilities, the formulas of this class describe another game.
            if any(overridden_bases(cls, method) for method in utilities):
                honour(cls, name, AbstractGame, "best_responses", *derived)
            else:
                honour(cls, name, AbstractFiniteGame, "deviation_utilities", *derived)
        for name in utilities:
            honour(cls, name, AbstractGame, "best_responses", "exact_regrets")
        super().__init_subclass__(**keywords)

    @abc.abstractmethod
    def uniform(self) -> Profile:
        """The profile that mixes uniformly at every information set."""

    @abc.abstractmethod
    def plan_payoffs(self, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        r"""For each player, the vector $g_i$ with $u_i = g_i \cdot$ `plans[i]`.

        It depends on the other players' plans alone.
        """

    @abc.abstractmethod
    def payoff_bounds(self) -> tuple[PerPlayer, PerPlayer]:
        """Each player's lowest and highest payoff."""

    def scaled_payoffs(self, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        """`plan_payoffs` in units of each player's range. An override may also drop an offset."""
        pairs = zip(self.plan_payoffs(plans), payoff_units(self), strict=True)
        return tuple(payoffs / unit for payoffs, unit in pairs)

    def infosets(self, player: int) -> tuple[Infoset, ...]:
        """`(name, action names)` for each row of the player's probabilities."""
        actions, _ = eqx.filter_eval_shape(self.uniform)[player].forest()
        return tuple(("", tuple(map(str, range(n)))) for n in actions)

    def init(self, key: Key) -> Profile:
        """A profile with standard normal logits."""
        uniform = self.uniform()
        # One draw for all players: each further call of the generator adds compile time.
        ends = [0]
        for strategy in uniform:
            ends.append(ends[-1] + strategy.logits.size)
        noise = jr.normal(key, (ends[-1],), uniform[0].logits.dtype)
        return tuple(
            strategy.with_logits(noise[start:end].reshape(strategy.logits.shape))
            for strategy, start, end in zip(uniform, ends, ends[1:], strict=False)
        )

    def profile(self, probs: Sequence[Any]) -> Profile:
        """The profile in which player `i` plays the probabilities `probs[i]`."""
        uniform = self.uniform()
        if len(probs) != len(uniform):
            raise ValueError(
                f"`probs` must have an entry for each of {len(uniform)} players, not {len(probs)}."
            )
        return tuple(s.with_probs(p) for s, p in zip(uniform, probs, strict=True))

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        if not all(isinstance(strategy, AbstractFiniteStrategy) for strategy in profile):
            raise ValueError(
                "`profile` must hold the game's strategies. "
                "`game.profile(probs)` makes them from probabilities."
            )
        if overridden_bases(type(self), "utilities"):  # Deviations then come from this method.
            return _values(profile, self.plan_payoffs(plans_of(profile)))
        return self.deviation_utilities(profile, profile)

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        return _values(deviations, self.plan_payoffs(plans_of(profile)))

    def total_gain(self, profile: Profile, deviations: Profile, key: Key | None = None) -> Scalar:
        plans = plans_of(profile)
        terms = zip(deviations, plans, self.plan_payoffs(plans), strict=True)
        return jnp.stack([((y.plan() - x) * payoffs).sum() for y, x, payoffs in terms]).sum()

    def best_responses(self, profile: Profile) -> Profile:
        return _best(profile, self.plan_payoffs(plans_of(profile)))

    def exact_regrets(self, profile: Profile) -> PerPlayer:
        # A large offset would round the differences away, so measure without it.
        payoffs = self.scaled_payoffs(plans_of(profile))
        gains = _values(_best(profile, payoffs), payoffs) - _values(profile, payoffs)
        return payoff_units(self) * jnp.maximum(gains, 0)


def plans_of(profile: Profile) -> tuple[Array, ...]:
    """Each player's realisation plan."""
    return tuple(strategy.plan() for strategy in profile)


def _values(profile: Profile, payoffs: tuple[Array, ...]) -> PerPlayer:
    return jnp.stack([s.value(vector) for s, vector in zip(profile, payoffs, strict=True)])


def _best(profile: Profile, payoffs: tuple[Array, ...]) -> Profile:
    pairs = zip(profile, jax.lax.stop_gradient(payoffs), strict=True)
    return tuple(strategy.best_response(vector) for strategy, vector in pairs)


def payoff_units(game: AbstractFiniteGame) -> PerPlayer:
    """The range of each player's payoffs, or 1 where they are constant."""
    low, high = game.payoff_bounds()
    return jnp.where(high > low, high - low, 1)


def count_moves(game: AbstractFiniteGame) -> int:
    """The number of actions, over all information sets of all players."""
    players = range(len(game.player_names))
    return sum(len(actions) for player in players for _, actions in game.infosets(player))


def is_small(game: AbstractFiniteGame) -> bool:
    """Whether it pays to factor a matrix of moves x moves, and read each payoff once a move."""
    payoffs = sum(leaf.size for leaf in jax.tree.leaves(game) if eqx.is_inexact_array(leaf))
    return (moves := count_moves(game)) <= MOST_DENSE_MOVES and moves * payoffs <= 2**29


def to_unit_range(payoffs: Array) -> Array:
    """Move and scale each player's payoffs, along the first axis, to span [0, 1]."""
    outcomes = tuple(range(1, payoffs.ndim))
    above_lowest = payoffs - payoffs.min(axis=outcomes, keepdims=True)
    span = above_lowest.max(axis=outcomes, keepdims=True)
    return above_lowest / jnp.where(span > 0, span, 1)
