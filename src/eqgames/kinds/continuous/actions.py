"""Games in which each player's strategy is a distribution over a space of actions.

Finite supports are enumerated. Strategies that map uniform variates to actions are integrated by
quasi-Monte Carlo, on a randomly shifted lattice (Cranley and Patterson, 1976). The rest are drawn.
"""

import abc
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.compile.facts import are_computed_apart, cached_trace, may_have_poles
from eqgames.compile.vectorising import vectorised
from eqgames.core.checks import is_tracing
from eqgames.core.display import Row
from eqgames.core.overrides import honour, overridden_bases
from eqgames.core.trees import replace
from eqgames.core.types import Key, PerPlayer, Profile, Scalar, Tree, Vector
from eqgames.interfaces.distributions import AbstractContinuousStrategy
from eqgames.interfaces.game import AbstractGame, space_name, strategy_kind
from eqgames.interfaces.joint_spaces import joined, parted, product_of
from eqgames.interfaces.kind import of_kind
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.kinds.continuous.families import ParticleFamily, first_strategies
from eqgames.numerics.qmc import lattice, shift_of

_LATTICE = 8192  # The fewest points of a lattice, unless `against` is given a number. Empirical.
_BLOCK = 128  # Terms in a partial sum: near the root of their number, where rounding is least.
_FEWEST_VECTORISED = 5  # Players. With fewer, a payoff's loop over them is short as it is.
_MOST_TRACED_APART = 8  # Players. Apart, each one's program can leave out the others' payoffs.
_MOST_AT_ONCE = 2**12  # Players times coordinates. Past it, players take turns to bound memory.


class Factor(NamedTuple):
    """One independent source of chance: what its outcomes decide, and their weights."""

    values: dict[int, Array]
    """By player: an action for each outcome."""
    weights: Array


CHANCE = -1
"""Stands where a player would, for the key that a payoff takes."""


def listed(profile: Profile, player: int) -> Factor:
    """All of one player's actions."""
    actions, probs = profile[player].support()
    return Factor({player: actions}, probs)


def on_lattice(strategy: AbstractContinuousStrategy) -> bool:
    """Whether a strategy can be integrated over a lattice."""
    return type(strategy).at_levels is not AbstractContinuousStrategy.at_levels


def drawn(profile: Profile, players: list[int], keys: Array, n: int) -> Factor:
    """`n` joint draws by `players`, each with their own entry of `keys`."""
    values, log_probs = {}, []
    for player in players:
        if player == CHANCE:
            values[player] = jr.split(keys[player], n)
            continue
        strategy, key = profile[player], keys[player]
        if on_lattice(strategy):
            variates = (lattice(n, len(profile))[player] / n + shift_of(key)) % 1
            values[player], log_prob = strategy.at_levels(variates)
        else:
            values[player], log_prob = strategy.draw(key, n)
        log_probs += [] if log_prob is None else [log_prob]
    if not log_probs:
        return Factor(values, jnp.full(n, 1 / n))
    return Factor(values, _equal_weights(sum(log_probs[1:], log_probs[0])))


def _score_weights(log_prob: Array) -> Array:
    # The score-function estimator as DiCE (Foerster et al., 2018): p / stop_gradient(p) equals 1,
    # and has p's relative derivatives of every order. A leave-one-out baseline adds no bias.
    n, ratios = len(log_prob), jnp.exp(log_prob - jax.lax.stop_gradient(log_prob))
    baselines = ((1 - ratios).sum() - (1 - ratios)) / max(n - 1, 1)
    return (ratios + baselines) / n


@jax.custom_jvp
def _equal_weights(log_prob: Array) -> Array:
    """The value of `_score_weights`, which is then compiled only where it is differentiated."""
    return jnp.full_like(log_prob, 1 / len(log_prob))


_equal_weights.defjvp(lambda primals, tangents: jax.jvp(_score_weights, primals, tangents))


def product(factors: list[Factor]) -> Factor:
    """Every combination of the factors' outcomes. The last factor varies fastest."""
    sizes = [len(factor.weights) for factor in factors]
    total = math.prod(sizes)

    def spread(array: Array, axis: int) -> Array:
        rest = array.shape[1:]
        kept = (axis, *range(len(sizes), len(sizes) + len(rest)))
        return jax.lax.broadcast_in_dim(array, (*sizes, *rest), kept).reshape(total, *rest)

    values, weights = {}, jnp.full(total, 1.0)
    for axis, factor in enumerate(factors):
        values |= {player: spread(array, axis) for player, array in factor.values.items()}
        weights *= spread(factor.weights, axis)
    return Factor(values, weights)


class AbstractActionGame(AbstractGame):
    """A game whose utilities are the expected payoffs of independent actions.

    A subclass has `spaces` and defines `action_payoffs`. Its players hold particles, unless `init`
    gives them other strategies. It may set `batch_size` and `exact_limit`, as in `ContinuousGame`.
    """

    if TYPE_CHECKING:  # Pyright does not see through an AbstractVar.
        spaces: tuple[AbstractSpace, ...]
    else:
        spaces: eqx.AbstractVar[tuple[AbstractSpace, ...]]
    batch_size = 64
    exact_limit = 32_768

    def __init_subclass__(cls, **keywords: object) -> None:
        shortcuts = "against", "deviation_utilities", "welfare", "total_gain"
        if not overridden_bases(cls, "deviation_utilities"):
            honour(cls, "action_payoffs", AbstractActionGame, *shortcuts)
        derived = "best_responses", "exact_regrets", "joint_payoffs"
        honour(cls, "action_payoffs", AbstractActionGame, *derived)
        super().__init_subclass__(**keywords)

    @abc.abstractmethod
    def action_payoffs(self, actions: tuple[Array, ...], key: Key | None) -> tuple[Array, ...]:
        """Each player's payoff from one joint action. It may use `key` if `is_random()`."""

    def joint_payoffs(self, joint: Vector, key: Key | None) -> PerPlayer:
        """`action_payoffs` on one vector of all coordinates. Override it to skip the tuples."""
        return jnp.stack(self.action_payoffs(parted(self.spaces, joint), key))

    def is_random(self) -> bool:
        """Whether `action_payoffs` uses its key."""
        return False

    def init(self, key: Key) -> Profile:
        return first_strategies([ParticleFamily()] * len(self.spaces), self.spaces, key)

    def _player_row(self, player: int, shapes: Tree) -> Row:
        return f"player {player}", space_name(self.spaces[player]), strategy_kind(shapes)

    def _sampled(self, profile: Profile) -> list[int]:
        """The players whose actions are drawn, and `CHANCE` if the payoff takes a key."""
        supports = [strategy.support() for strategy in profile]
        sizes = {i: len(support[1]) for i, support in enumerate(supports) if support is not None}
        sampled = [i for i in range(len(profile)) if i not in sizes]
        sampled += [CHANCE] if self.is_random() else []
        if math.prod(sizes.values()) * (self.batch_size if sampled else 1) > self.exact_limit:
            sampled += [i for i, size in sizes.items() if size > 1]
        return sampled

    def is_sampled(self, profile: Profile) -> bool:
        """Whether utilities at profiles like this one are sampled, not exact."""
        return bool(self._sampled(profile))

    def is_integrated(self, profile: Profile) -> bool:
        """Whether all that is sampled comes from a lattice, which needs no key to be accurate."""
        sampled = self._sampled(profile)
        return bool(sampled) and all(i != CHANCE and on_lattice(profile[i]) for i in sampled)

    def _keys(self, profile: Profile, key: Key | None) -> Array:
        """One key for each player, and a last for the payoff."""
        if key is None and not self.is_integrated(profile):
            raise ValueError("This game's utilities are sampled: pass a `key`.")
        return jr.split(jr.key(0) if key is None else key, len(self.spaces) + 1)

    def _draws(self, profile: Profile) -> int:
        return max(self.batch_size, _LATTICE * self.is_integrated(profile))

    def _scenarios(self, profile: Profile, key: Key | None, n: int, without: int | None) -> Factor:
        """The joint actions of all players, or of all but one."""
        sampled = self._sampled(profile)
        players = [i for i in range(len(profile)) if i != without and i not in sampled]
        factors = [listed(profile, i) for i in players]
        if sampled:
            drawing = [i for i in sampled if i != without]
            factors.append(drawn(profile, drawing, self._keys(profile, key), n))
        return product(factors)

    def _expect(self, values: dict[int, Array], weights: Array) -> list[Scalar]:
        actions = tuple(values[i] for i in range(len(self.spaces)))
        payoffs = jax.vmap(self.action_payoffs, axis_size=len(weights))(actions, values.get(CHANCE))
        return [_weighted_sum(weights.astype(column.dtype), column) for column in payoffs]

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        values, weights = self._scenarios(profile, key, self._draws(profile), None)
        if self._is_traced_apart():
            return jnp.stack(self._expect(values, weights))
        joints = joined(self.spaces, [values[i] for i in range(len(profile))])
        payoffs = jax.vmap(partial(payoffs_at, self))(joints, values.get(CHANCE))
        return _weighted_sum(weights.astype(payoffs.dtype)[:, None], payoffs)

    def _is_traced_apart(self) -> bool:
        players = len(product_of(self.spaces).parts)
        return len(self.spaces) == players and (
            players <= _MOST_TRACED_APART or has_poles(self, if_apart=True)
        )

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        return self.against(profile, key)(deviations)

    def against(
        self, profile: Profile, key: Key | None, batch_size: int | None = None
    ) -> Callable[[Profile], PerPlayer]:
        """`deviation_utilities` as a function of the deviations, which may be of any kind.

        The rivals' actions are drawn once, `batch_size` times if that is given.
        """
        n, sampled = batch_size or self._draws(profile), self._sampled(profile)
        listing = [profile[i] for i in range(len(profile)) if i not in sampled]
        if self._is_traced_apart() or not _support_sizes(listing) <= {1}:
            return self._against_each(profile, key, n)
        values, weights = self._scenarios(profile, key, n, None)
        joints = joined(self.spaces, [values[i] for i in range(len(profile))])

        def earned(own: Vector) -> PerPlayer:
            deviated = jax.vmap(lambda joint, key: deviation_payoffs(self, joint, own, key))
            payoffs = deviated(joints, values.get(CHANCE))
            return _weighted_sum(weights.astype(payoffs.dtype)[:, None], payoffs)

        def utilities(deviations: Profile) -> PerPlayer:
            if None in (sizes := _support_sizes(deviations)) or len(sizes) > 1:
                return self._against_each(profile, key, n)(deviations)
            actions, probs = zip(*(strategy.support() for strategy in deviations), strict=True)
            payoffs = jax.vmap(earned)(joined(self.spaces, actions))
            return _weighted_sum(jnp.stack(probs, axis=1), payoffs)

        return utilities

    def _against_each(
        self, profile: Profile, key: Key | None, n: int
    ) -> Callable[[Profile], PerPlayer]:
        rivals = [self._scenarios(profile, key, n, player) for player in range(len(profile))]

        def utility(player: int, deviations: Profile) -> Scalar:
            values, weights = rivals[player]
            if (support := deviations[player].support()) is not None:

                def value(action: Array) -> Scalar:
                    repeated = jnp.broadcast_to(action, (len(weights), *action.shape))
                    return self._expect(values | {player: repeated}, weights)[player]

                return _weighted_sum(support[1], jax.vmap(value)(support[0]))

            own = drawn(deviations, [player], self._keys(deviations, key), n)
            if self.is_sampled(profile):  # Each of the player's draws meets one of the rivals'.
                own = product([Factor({}, jnp.full(len(weights) // n, float(n))), own])
                return self._expect(values | own.values, weights * own.weights)[player]
            return self._expect(*product([rivals[player], own]))[player]

        return lambda deviations: jnp.stack([utility(i, deviations) for i in range(len(profile))])


def _support_sizes(strategies: Sequence[Tree]) -> set[int | None]:
    return {None if (pair := s.support()) is None else len(pair[1]) for s in strategies}


def _weighted_sum(weights: Array, values: Array) -> Array:
    """What is forbidden, and so worth minus infinity, costs nothing if it is never played."""
    terms = weights * jnp.where((weights == 0) & jnp.isinf(values), 0, values)
    if len(terms) < _LATTICE:
        return terms.sum(axis=0)
    if missing := -len(terms) % _BLOCK:
        terms = jnp.concatenate([terms, jnp.zeros_like(terms[:missing])])
    # XLA may add terms one by one, which errs by 1e-4 in float32. The barrier keeps the blocks.
    blocks = terms.reshape(-1, _BLOCK, *terms.shape[1:]).sum(axis=1)
    return jax.lax.optimization_barrier(blocks).sum(axis=0)


def fixed_key(game: AbstractActionGame) -> Key | None:
    """A key for a payoff that takes one, where any draw will do."""
    return jr.key(0) if game.is_random() else None


def payoffs_at(game: AbstractActionGame, joint: Vector, key: Key | None) -> PerPlayer:
    """The game's `joint_payoffs`. They are traced once, however many programs use them."""
    return _vectorised_payoffs(game, joint, key) if is_tracing() else game.joint_payoffs(joint, key)


@game_jit
def _vectorised_payoffs(game: AbstractActionGame, joint: Vector, key: Key | None) -> PerPlayer:
    if len(game.spaces) < _FEWEST_VECTORISED:
        return game.joint_payoffs(joint, key)
    return vectorised(game.joint_payoffs, joint, key)


def has_poles(game: AbstractActionGame, *, if_apart: bool = False) -> bool:
    """Whether a payoff may have an infinite derivative.

    `if_apart` asks too that the players' payoffs be computed apart. Computed together, that one
    would make the other players' gradients NaN.
    """
    actions = tuple(jax.ShapeDtypeStruct(s.shape, jnp.result_type(float)) for s in game.spaces)
    program = cached_trace(_action_payoffs, game, actions)
    return may_have_poles(program) and (not if_apart or are_computed_apart(program, len(actions)))


@game_jit  # So that its trace is cached.
def _action_payoffs(game: AbstractActionGame, actions: tuple[Array, ...]) -> tuple[Array, ...]:
    return game.action_payoffs(actions, fixed_key(game))


def own_payoff(
    game: AbstractActionGame, player: int, actions: tuple[Array, ...], own: Array, key: Key | None
) -> Array:
    """What one player earns if they alone change from `actions` to `own`."""
    return game.action_payoffs(replace(actions, player, own), key)[player]


def unilateral_payoffs(
    payoffs: Callable[[Vector], PerPlayer], sizes: np.ndarray, joint: Vector, own: Vector
) -> PerPlayer:
    """What each player earns if they alone change from `joint` to their part of `own`."""
    players = np.arange(len(sizes), dtype=np.int32)
    owners = np.repeat(players, sizes)

    def earned(player: Array) -> Array:
        return payoffs(jnp.where(owners == player, own, joint))

    if players.size * owners.size <= _MOST_AT_ONCE:
        everyone = jax.vmap(earned)(jnp.asarray(players))
        return jnp.where(np.eye(len(players), dtype=bool), everyone, 0).sum(axis=0)
    return jax.lax.map(jax.checkpoint(lambda i: earned(i)[i], prevent_cse=False), players)  # pyright: ignore


def deviation_payoffs(
    game: AbstractActionGame, joint: Vector, own: Vector, key: Key | None
) -> PerPlayer:
    """Each player's payoff if they alone change from `joint` to their part of `own`."""
    key = key if game.is_random() else None
    sizes = product_of(game.spaces).sizes
    return unilateral_payoffs(lambda x: payoffs_at(game, x, key), sizes, joint, own)


def differentiable_deviations(game: AbstractActionGame, joint: Vector, own: Vector) -> PerPlayer:
    """`deviation_payoffs` in a game that takes no key, in a form that is safe to differentiate."""
    if not has_poles(game, if_apart=True):
        return deviation_payoffs(game, joint, own, None)
    return _deviations_apart(game, joint, own)


@game_jit  # So that its trace, which calls the payoff for each player, is cached.
def _deviations_apart(game: AbstractActionGame, joint: Vector, own: Vector) -> PerPlayer:
    def earned(joint: Vector, own: Vector) -> PerPlayer:
        actions, deviations = parted(game.spaces, joint), enumerate(parted(game.spaces, own))
        return jnp.stack([own_payoff(game, i, actions, x, None) for i, x in deviations])

    is_long = len(game.spaces) >= _FEWEST_VECTORISED
    return vectorised(earned, joint, own) if is_long else earned(joint, own)


needs_spaces = partial(
    of_kind,
    kind=AbstractActionGame,
    wanted="a game over spaces, such as a ContinuousGame",
    reads="action_payoffs",
)
"""The unwrapped game, or an error that names the solver or estimator which needs spaces."""
