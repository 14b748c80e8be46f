"""A discounted game with finitely many states, played in stationary strategies."""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count, is_traced, is_tracing, real_array
from eqgames.core.display import Block, Row, counted, numbers
from eqgames.core.trees import Frozen, stop_gradient
from eqgames.core.types import ArrayLike, Count, Key, PerPlayer, PlayerRows, Profile, Tree, Vector
from eqgames.interfaces.distributions import logits_of
from eqgames.interfaces.game import AbstractGame, Functions, player_rows, space_name
from eqgames.interfaces.integers import has_integers
from eqgames.interfaces.joint_spaces import Product, joined, parted
from eqgames.interfaces.kind import of_kind
from eqgames.interfaces.reading import current, game_jit
from eqgames.interfaces.spaces import AbstractSpace, Simplex
from eqgames.interfaces.validation import fit_profile, template_of
from eqgames.kinds.continuous import Point
from eqgames.kinds.finite import Behavioral, Sequences
from eqgames.kinds.markov.decisions import best_policies, total_gains
from eqgames.kinds.markov.model import FunctionModel, Model, Policy, State, TableModel
from eqgames.kinds.markov.tables import check_rows, read_successors, read_tables

_PROBES = 4  # Joint actions at which a new transition is tried, in every state.


class ByState(AbstractSpace):
    """An action from `space` for each state."""

    space: AbstractSpace = eqx.field(static=True)
    states: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.states, *self.space.shape

    def project(self, actions: Array) -> Array:
        return self.space.project(actions)

    def tangent(self, actions: Array, direction: Array) -> Array:
        return self.space.tangent(actions, direction)

    def from_unit_cube(self, fractions: Array) -> Array:
        return self.space.from_unit_cube(fractions)

    def widths(self, actions: Array) -> Array:
        return self.space.widths(actions)

    def squash(self, values: Array) -> Array:
        return self.space.squash(values)


class MarkovGame(AbstractGame):
    r"""A discounted stochastic game (Shapley, 1953), whose equilibria are Markov-perfect.

    $$V_i(s) = r_i(s, a) + \delta_i \sum_{s'} p(s' \mid s, a) \, V_i(s')$$

    With tables, a strategy is `Behavioral`, and its `probs` is states by actions. With `spaces`, it
    is a `Point`, whose `action` has a first axis of states. A utility is the mean value over the
    states, so gradient methods are exact policy gradients. A regret is the largest gain from any
    state.

    Args:
        rewards: A table `[player, state, a0, a1, ...]`; or with `spaces`, a function
            `(state, actions)` that gives a number for each player. `state` is a traced integer.
            Where states differ in their numbers of actions, give each player a list of tables.
        transitions: A table `[state, a0, a1, ..., next]`, a list of one for each state, or a SciPy
            sparse array; or with `spaces`, a function `(state, actions)` that gives a vector.
        discount: From 0 to below 1: one number, or one for each player.
        states: With `spaces`, the number of states.
        spaces: A `Box` or a `Simplex` for each player, the same in every state.
        successors: For sparse transitions, a table `[state, k]` of the states that can follow.
            The last axis of `transitions` then runs over `k`. A row may repeat a state.

    Raises:
        ValueError: If the shapes do not fit, a row of transitions is no distribution, or a
            discount is not from 0 to below 1.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr, numpy as np

        rng = np.random.default_rng(0)
        game = eqg.MarkovGame(rng.random((2, 3, 2, 2)), rng.dirichlet([1] * 3, (3, 2, 2)), 0.9)
        print(game.values(game.init(jr.key(0))))
        ```
    """

    rewards: Array | Callable[..., ArrayLike]
    transitions: Array | Callable[..., ArrayLike]
    discount: Array
    states: int = eqx.field(static=True)
    spaces: tuple[AbstractSpace, ...] | None = eqx.field(static=True)
    successors: Array | None
    _counts: Frozen | None = eqx.field(static=True)

    @checked
    def __init__(
        self,
        rewards: ArrayLike | Callable[..., ArrayLike],
        transitions: ArrayLike | Callable[..., ArrayLike],
        discount: ArrayLike,
        *,
        states: Count | None = None,
        spaces: Sequence[AbstractSpace] | None = None,
        successors: ArrayLike | None = None,
    ) -> None:
        self.spaces, self._counts = None if spaces is None else tuple(spaces), None
        if callable(rewards) and callable(transitions) and spaces and states is not None:
            if has_integers(spaces):
                raise ValueError("Whole numbers may need mixing: give such actions as tables.")
            self.rewards, self.transitions = rewards, transitions
            self.states, players = count("states", states), len(spaces)
            self.successors = read_successors(successors, self.states)
        elif callable(rewards) or callable(transitions) or spaces is not None or states is not None:
            raise ValueError(
                "Give `rewards` and `transitions` as two tables; or as two functions, with the "
                "number of `states` and with `spaces`, one for each player."
            )
        else:
            *arrays, counts = read_tables(rewards, transitions, successors)
            self.rewards, self.transitions, self.successors = arrays  # pyright: ignore[reportAttributeAccessIssue]
            (self.states, players), self._counts = counts.shape, Frozen(counts, np.int32)
        self.discount = real_array("discount", discount)
        if self.discount.shape not in ((), (players,)):
            raise ValueError(f"`discount` must be one number or {players}, not {discount}.")
        known = np.zeros(1) if is_traced(self.discount) else np.asarray(self.discount)
        if known.min() < 0 or known.max() >= 1:
            raise ValueError(
                f"`discount` must be at least 0 and below 1, or values are not finite: {discount}."
            )

    def __check_init__(self) -> None:
        if self.spaces is None:
            return
        space = Product(self.spaces)
        fractions = np.random.default_rng(0).random((_PROBES, space.size))
        if is_tracing():
            eqx.filter_eval_shape(_at_probes, self, fractions)
        elif not is_traced(found := _at_probes(self, fractions)):
            joints, rows = jax.device_get(found)
            place = "In state {1} at the actions {0}, `transitions`"
            check_rows(rows, lambda at: place.format(numbers(joints[at[0]]), at[1]))

    def _outcome(self, state: Array, joint: Vector) -> tuple[PerPlayer, Array]:
        actions = parted(spaces := self.spaces or (), joint)
        width = self.states if self.successors is None else self.successors.shape[1]

        def call(name: str, size: int, noun: str) -> Array:
            try:
                found = jnp.asarray(getattr(self, name)(state, actions)).astype(joint.dtype)
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
                error.add_note(
                    f"JAX traces the state and the actions of `{name}`. Index `jax.numpy` arrays "
                    "with them, not lists or NumPy's, and write `jnp.where` for `if`."
                )
                raise
            if found.shape != (size,):
                raise ValueError(
                    f"`{name}` must return one number for each of {counted(size, noun)}, but "
                    f"returned shape {found.shape}."
                )
            return found

        return call("rewards", len(spaces), "player"), call("transitions", width, "next state")

    def _functions(self) -> Functions:
        def arguments() -> tuple:
            each = (
                jax.ShapeDtypeStruct(s.shape, jnp.result_type(float)) for s in self.spaces or ()
            )
            return jax.ShapeDtypeStruct((), jnp.int32), tuple(each)

        return [] if self.spaces is None else [("rewards", arguments), ("transitions", arguments)]

    def _blocks(self) -> list[Block]:
        def row(player: int) -> Row:
            if self.spaces is not None:
                return f"player {player}", space_name(self.spaces[player])
            counts = counts_of(self)[:, player]
            most = counted(int(counts.max()), "action")
            return f"player {player}", f"{counts.min()} to {most}" if np.ptp(counts) else most

        players = len(self.spaces or counts_of(self).T)
        heading = f"MarkovGame, {counted(players, 'player')}, {counted(self.states, 'state')}"
        return [Block(heading, player_rows(players, row))]

    def init(self, key: Key) -> Profile:
        space, dtype = _joint_space(self), jnp.result_type(float)
        if self.spaces is None:
            return _with_logits(self, jr.normal(key, (self.states, space.size), dtype))
        return profile_of(self, space.from_unit_cube(jr.uniform(key, (self.states, space.size))))

    def profile(self, policies: PlayerRows) -> Profile:
        """The profile in which player `i` plays `policies[i]`, which has a row for each state.

        A row is an action; or with tables the probabilities, which are 0 past the last action.
        """
        like = self.init(jr.key(0))
        if len(policies) != len(like):
            raise ValueError(f"`policies` must have an entry for each of {len(like)} players.")
        pairs = zip(like, policies, strict=True)
        if self.spaces is None:
            return tuple(strategy.with_probs(probs) for strategy, probs in pairs)
        points = tuple(Point(real_array("policies", x), point.space) for point, x in pairs)
        return fit_profile("policies", points, like)[0]

    @current
    def values(self, profile: Profile) -> Float[Array, "*batch players states"]:
        """Each player's discounted sum of rewards from each state, after any axes of trials."""
        profile, batch = fit_profile("profile", profile, template_of(self))
        values = _values
        for _ in batch:
            values = eqx.filter_vmap(values, in_axes=(None, eqx.if_array(0)))
        return values(self, profile)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        return _values(self, profile).mean(axis=1)

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        model, x, y = model_of(self), policy_of(self, profile), policy_of(self, deviations)
        return model.sums(*model.deviations(x, y)).mean(axis=1)

    def best_responses(self, profile: Profile) -> Profile | None:
        if self.spaces is not None:
            return None
        model, x = model_of(stop_gradient(self)), jax.lax.stop_gradient(policy_of(self, profile))
        return profile_of(self, best_policies(model, x, model.relative_values(x)[0])[0])

    def exact_regrets(self, profile: Profile) -> PerPlayer | None:
        if (responses := self.best_responses(profile)) is None:
            return None
        model, x, y = model_of(self), policy_of(self, profile), policy_of(self, responses)
        return jnp.maximum(total_gains(model, x, y, model.relative_values(x)[0])[0].max(axis=1), 0)


needs_markov = partial(
    of_kind, kind=MarkovGame, wanted="a MarkovGame", reads="rewards", strict=True
)


def counts_of(game: MarkovGame) -> np.ndarray:
    """In a game of tables, the numbers of actions: states by players."""
    counts: Tree = game._counts  # noqa: SLF001 (This module defines it.)
    return counts.array


def _joint_space(game: MarkovGame) -> Product:
    return Product(game.spaces or tuple(map(Simplex, counts_of(game).max(axis=0))))


def model_of(game: MarkovGame) -> Model:
    """The game as its stage games."""
    space, dtype = _joint_space(game), jnp.result_type(float)
    states = State(jnp.arange(game.states, dtype=jnp.int32), game.successors)
    if game.spaces is not None:
        return FunctionModel(states, space, game.discount.astype(dtype), game._outcome)  # noqa: SLF001
    rewards, chances = (jnp.asarray(x, dtype) for x in (game.rewards, game.transitions))
    chances = chances.reshape(game.states, -1, chances.shape[-1])
    pairs = zip(space.sizes, counts_of(game).T, strict=True)
    legal = np.hstack([np.arange(most) < counts[:, None] for most, counts in pairs])
    states = states._replace(
        legal=None if legal.all() else jnp.asarray(legal),
        rewards=rewards.reshape(len(rewards), game.states, -1).swapaxes(0, 1),
        transitions=chances / chances.sum(axis=-1, keepdims=True),
    )
    return TableModel(states, space, game.discount.astype(dtype))


def policy_of(game: MarkovGame, profile: Profile) -> Policy:
    """A profile as one array."""
    if game.spaces is None:
        return jnp.hstack([strategy.probs for strategy in profile])
    return joined(game.spaces, [strategy.action for strategy in profile])


def profile_of(game: MarkovGame, x: Policy) -> Profile:
    """The inverse of `policy_of`."""
    if game.spaces is None:
        return _with_logits(game, logits_of(x))
    spaces = (ByState(space, game.states) for space in game.spaces)
    return tuple(map(Point, parted(game.spaces, x), spaces))


def _with_logits(game: MarkovGame, logits: Array) -> Profile:
    def strategy(logits: Array, counts: np.ndarray) -> Behavioral:
        roots = np.full(game.states, logits.size)  # No state's row follows another's.
        return Behavioral(logits, Sequences(Frozen(counts, np.int32), Frozen(roots, np.int32)))

    return tuple(map(strategy, parted(_joint_space(game).parts, logits), counts_of(game).T))


@game_jit
def _values(game: MarkovGame, profile: Profile) -> Array:
    with jax.default_matmul_precision("highest"):
        relative, level = (model := model_of(game)).relative_values(policy_of(game, profile))
    return relative + (level / (1 - model.discounts))[:, None]


@game_jit
def _at_probes(game: MarkovGame, fractions: np.ndarray | Array) -> tuple[Array, Array]:
    model = model_of(game)
    joints = model.space.from_unit_cube(jnp.asarray(fractions, float))
    return joints, jax.vmap(jax.vmap(model.outcome, (0, None)), (None, 0))(model.states, joints)[1]
