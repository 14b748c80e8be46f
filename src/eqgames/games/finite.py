"""What games with finitely many actions have in common."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.display import Block, counted, short_name
from eqgames.core.overrides import honour, overridden_bases
from eqgames.core.scales import ISOLATION, ordinary_bounds, thinned
from eqgames.core.trees import stop_gradient
from eqgames.core.types import ArrayLike, Key, PerPlayer, Profile, Scalar
from eqgames.games.base import AbstractGame
from eqgames.games.gains import Differences, gains
from eqgames.games.payoffs import WORST, in_units
from eqgames.games.showing import moves, player_rows
from eqgames.strategies.finite import AbstractFiniteStrategy

Infoset = tuple[str, tuple[str, ...]]
"""An information set's name and the names of its actions."""

MOST_DENSE_MOVES = 1024
"""The side of the largest matrix that is worth factoring at every step."""

_SAMPLED_PROFILES = 16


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
            honour(cls, name, AbstractFiniteGame, "scaled_payoffs", "differences", "payoff_sample")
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

    def scaled_payoffs(self, plans: tuple[Array, ...], units: PerPlayer) -> tuple[Array, ...]:
        """`plan_payoffs` in each player's unit. An override may also drop an offset."""
        pairs = zip(self.plan_payoffs(plans), units, strict=True)
        return tuple(in_units(payoffs[None], unit[None])[0] for payoffs, unit in pairs)

    def differences(self, plans: tuple[Array, ...]) -> Differences:
        """What regrets are computed from: three tuples like `plan_payoffs`.

        They are for the payoffs less any offset, for the sizes of those, and for 1 where a payoff
        is `-inf`. Override it to subtract the offset before summing.
        """
        payoffs = self.plan_payoffs(plans)
        return Differences(payoffs, *(tuple(map(f, payoffs)) for f in (jnp.abs, jnp.zeros_like)))

    def payoff_sample(self) -> Array:
        """A row of each player's payoffs, from which fines are told apart. NaN is padding."""
        uniform, generator = self.uniform(), np.random.default_rng(0)

        def against(scores: list[Array]) -> Array:
            pure = tuple(s.best_response(x) for s, x in zip(uniform, scores, strict=True))
            rows = self.plan_payoffs(plans_of(pure))
            width = max(map(len, rows))
            return jnp.stack([jnp.resize(row, (width,)) for row in rows])

        scores = [
            jnp.asarray(generator.normal(size=(_SAMPLED_PROFILES, len(plan))), plan.dtype)
            for plan in plans_of(uniform)
        ]
        return thinned(jax.vmap(against, out_axes=1)(scores))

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

    def profile(self, probs: Sequence[ArrayLike]) -> Profile:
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
        return gains(profile, self.differences(plans_of(profile))).regrets

    def _blocks(self) -> list[Block]:
        names, title = self.player_names, short_name(getattr(self, "title", ""))
        heading = f"{type(self).__name__}, {counted(len(names), 'player')}"
        rows = player_rows(len(names), lambda i: (short_name(names[i]), moves(self.infosets(i))))
        return [Block(heading + f": {title}" * bool(title), rows)]


def plans_of(profile: Profile) -> tuple[Array, ...]:
    """Each player's realisation plan."""
    return tuple(strategy.plan() for strategy in profile)


def _values(profile: Profile, payoffs: tuple[Array, ...]) -> PerPlayer:
    return jnp.stack([s.value(vector) for s, vector in zip(profile, payoffs, strict=True)])


def _best(profile: Profile, payoffs: tuple[Array, ...]) -> Profile:
    pairs = zip(profile, jax.lax.stop_gradient(payoffs), strict=True)
    return tuple(strategy.best_response(vector) for strategy, vector in pairs)


def payoff_spans(game: AbstractFiniteGame) -> tuple[PerPlayer, PerPlayer]:
    """The range of each player's payoffs, without any fines and with them; 0 if constant."""
    game = stop_gradient(game)
    low, high = game.payoff_bounds()
    least, most = ordinary_bounds(game.payoff_sample())
    whole, ordinary = jnp.fmax(high - low, most - least), most - least
    whole = jnp.minimum(whole, WORST * jnp.where(ordinary > 0, ordinary, 1))
    return jnp.where(whole / ISOLATION <= ordinary, whole, ordinary), whole


def payoff_units(game: AbstractFiniteGame) -> Array:
    """The two `payoff_spans` as rows of units to divide by."""
    ordinary, whole = payoff_spans(game)
    whole = jnp.where(whole > 0, whole, 1)
    return jnp.stack([jnp.where(ordinary > 0, ordinary, whole), whole])


def count_moves(game: AbstractFiniteGame) -> int:
    """The number of actions, over all information sets of all players."""
    players = range(len(game.player_names))
    return sum(len(actions) for player in players for _, actions in game.infosets(player))


def is_small(game: AbstractFiniteGame) -> bool:
    """Whether it pays to factor a matrix of moves x moves, and read each payoff once a move."""
    payoffs = sum(leaf.size for leaf in jax.tree.leaves(game) if eqx.is_inexact_array(leaf))
    return (size := count_moves(game)) <= MOST_DENSE_MOVES and size * payoffs <= 2**29
