"""A game of continuous actions in stages, in which all earlier ones are observed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Int

from eqgames.compile.facts import may_depend
from eqgames.core.checks import checked, is_traced, real_array, warn
from eqgames.core.display import Block, Row, counted, numbers
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Key, Payoff, PerPlayer, Profile, Self, Tree, Vector
from eqgames.interfaces.game import AbstractGame, Functions, space_name
from eqgames.interfaces.joint_spaces import joined
from eqgames.interfaces.reading import current, game_jit
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.interfaces.strategy import AbstractStrategy
from eqgames.interfaces.validation import takes_key
from eqgames.kinds.staged.model import Form, Model, Play
from eqgames.kinds.staged.rules import (
    Movers,
    Outcome,
    Rule,
    Rules,
    Scope,
    nested,
    payoffs_of,
    read_rules,
    read_stages,
    shapes_of,
)
from eqgames.kinds.staged.subgames import subgame


class StagedStrategy(AbstractStrategy):
    """A player's actions on the path of play. Off it they play each subgame's equilibrium.

    `game.outcome(profile, history)` gives their answer to any history.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.StagedGame(lambda a: [a[0][0] * a[1][0]], [{0: eqg.Box(0, 1)}] * 2)
        (strategy,) = game.profile([[0.5], [1.0]])
        print(strategy.stages, strategy.actions)
        ```
    """

    actions: tuple[Array, ...]
    """One for each stage in which the player moves."""
    unsolved: Int[Array, "*batch"]
    """The stage on the path in which the solver found no equilibrium, or -1."""
    stages: tuple[int, ...] = eqx.field(static=True)
    """Those stages."""
    _spaces: tuple[AbstractSpace, ...] = eqx.field(static=True)

    def project(self) -> Self:
        pairs = zip(self._spaces, self.actions, strict=True)
        return eqx.tree_at(lambda s: s.actions, self, tuple(s.project(x) for s, x in pairs))

    def _leading_axes(self) -> tuple[int, ...]:
        return self.unsolved.shape

    def _play_rows(self, limit: int | None) -> Iterable[Row]:
        note = "no pure equilibrium was found in this subgame, after the earlier actions shown"
        for stage, action in zip(self.stages, self.actions, strict=True):
            row = f"stage {stage}", f"action {numbers(action)}"
            yield (*row, note) if stage == self.unsolved else row


class StagedGame(AbstractGame):
    """Continuous actions in stages, all earlier ones observed. Equilibria are subgame-perfect.

    With one leader this is a Stackelberg game, or a bilevel programme. Strategies are pure. A
    history after which a later stage cannot keep its constraints is closed to earlier movers.

    Args:
        payoff: `payoff(actions)` gives one number for each player. It gets a tuple of stages, each
            a tuple of its actions in the order of the players.
        stages: For each stage, a dict from the numbers of the players who move to a `Box` or a
            `Simplex`. A player may move in several.
        constraints: `constraints(actions) <= 0` binds all who move in the last stage. It gets what
            `payoff` gets. A dict from stages to such functions binds the movers of those.
        equalities: Likewise, for `equalities(actions) == 0`. They may not read later stages.
        own_constraints: For each player None, or a function that binds their last move alone, or
            a dict from their stages to functions.
        own_equalities: Likewise, for equalities.
        ties: `"optimistic"` settles a tie, and a choice among a subgame's equilibria, in favour of
            the leader, who is the first player of the first stage. `"pessimistic"` settles it
            against them.

    Raises:
        ValueError: If a stage is empty, a player never moves, `payoff` takes a key, or a
            constraint is given for a stage in which its player does not move.

    Example:
        ```python
        import eqgames as eqg, numpy as np

        def profit(actions):
            (leader,), (follower,) = actions
            price = 90 - leader - follower
            return leader * price, follower * price

        game = eqg.StagedGame(profit, [{0: eqg.Box(0, np.inf)}, {1: eqg.Box(0, np.inf)}])
        ```
    """

    payoff: Payoff
    ties: str = eqx.field(static=True)
    _stages: tuple[Movers, ...] = eqx.field(static=True)
    _scopes: tuple[Scope, ...] = eqx.field(static=True)
    _rules: Rules | Payoff

    @checked
    def __init__(
        self,
        payoff: Payoff,
        stages: Sequence[Mapping[int, AbstractSpace] | object],
        *,
        constraints: Rule = None,
        equalities: Rule = None,
        own_constraints: Sequence[Rule] | None = None,
        own_equalities: Sequence[Rule] | None = None,
        ties: Literal["optimistic", "pessimistic"] = "optimistic",
    ) -> None:
        if takes_key(payoff):
            raise ValueError(
                "`payoff` must take one argument, the tuple of all stages, and no key: a search "
                "would chase its noise. Average it over a fixed sample of your own."
            )
        self.payoff, self.ties, self._stages = payoff, ties, read_stages(stages)
        players = jax.eval_shape(lambda a: payoffs_of(payoff, a), shapes_of(self._stages)).size
        movers = {player for stage in self._stages for player, _ in stage}
        if idle := sorted(set(range(players)) - movers):
            raise ValueError(
                f"`payoff` has {counted(players, 'player')}, but player {idle[0]} never moves. "
                "Give them a space in some stage, or leave their payoff out."
            )
        if max(movers) >= players:
            raise ValueError(
                f"Player {max(movers)} moves, but `payoff` returns {counted(players, 'number')}. "
                "Players are numbered from 0."
            )
        self._scopes, self._rules = read_rules(
            self._stages,
            players,
            constraints=constraints,
            equalities=equalities,
            own_constraints=own_constraints,
            own_equalities=own_equalities,
        )

    def __check_init__(self) -> None:
        model = model_of(self)
        for turn in model.turns[:-1] if model.is_equality.any() else ():
            start, later = np.split(np.zeros(model.space.size, model.dtype), [turn.columns.stop])
            reads = may_depend(lambda x, s=start: model.constraints(jnp.append(s, x)), later)
            if (rows := np.flatnonzero((reads & model.is_equality)[turn.rows])).size:
                scope = model.scopes[turn.rows][rows[0]]
                raise ValueError(
                    f"`{scope.name}` binds in stage {scope.stage} and reads a later one, so no "
                    "search could keep it. State it as an inequality."
                )

    @property
    def stages(self) -> tuple[dict[int, AbstractSpace], ...]:
        """Who moves in each stage, and over which space."""
        return tuple(map(dict, self._stages))

    def _functions(self) -> Functions:
        return [(name, lambda: (shapes_of(self._stages),)) for name in ("payoff", "_rules")]

    def _blocks(self) -> list[Block]:
        rows: list[Row] = [
            (f"stage {number}" * (place == 0), f"player {player}", space_name(space))
            for number, movers in enumerate(self._stages)
            for place, (player, space) in enumerate(movers)
        ]
        return [Block(f"StagedGame, {counted(len(self._stages), 'stage')}", rows)]

    def init(self, key: Key) -> Profile:
        space = model_of(self).space
        return profile_of(self, space.from_unit_cube(jr.uniform(key, space.shape)))

    def profile(self, actions: Sequence[Sequence[Tree]]) -> Profile:
        """The profile with this path of play, which is nested as `payoff` gets it."""
        if len(actions) != len(self._stages):
            raise ValueError(f"`actions` must list each of {counted(len(self._stages), 'stage')}.")
        return profile_of(self, _flattened("actions", self._stages, actions))

    @current
    def outcome(self, profile: Profile, history: Sequence[Sequence[Tree]] | None = None) -> Outcome:
        """The actions on the path of play, nested as `payoff` gets them.

        Args:
            profile: The strategies. Any axes of trials lead each action.
            history: The actions of the first stages, nested in the same way. The later stages are
                then solved for it. They have no derivative, and are NaN where no equilibrium is
                found or none is feasible.

        Returns:
            A tuple of stages, each a tuple of its actions in the order of the players.
        """
        if history is None or not len(history):
            return nested(self._stages, path_of(self, profile))
        if len(history) > len(self._stages):
            raise ValueError(f"`history` has more than the game's {len(self._stages)} stages.")
        play = _continued(self, _flattened("history", self._stages, history), len(history))
        if not is_traced(play) and jnp.isnan(play.path).any():
            found = "feasible play" if play.violation > 0 else "pure equilibrium"
            place = f" of stage {play.unsolved}" * bool(play.unsolved >= 0)
            warn(f"No {found} was found in the subgame{place} after {history}, so it is NaN.")
        return nested(self._stages, play.path)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        return model_of(self).payoffs(path_of(self, profile))

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        raise ValueError(
            "In a StagedGame the later stages answer a deviation, and this method holds them "
            "fixed. Leave the solver out; or for simultaneous moves, use a ContinuousGame."
        )


def _flattened(name: str, stages: tuple[Movers, ...], given: Sequence[Sequence[Tree]]) -> Vector:
    """A path from the first stages' actions, with zeros after them."""
    parts = []
    for number, movers in enumerate(stages):
        own = given[number] if number < len(given) else [np.zeros(s.shape) for _, s in movers]
        wanted, is_listed = [space.shape for _, space in movers], isinstance(own, tuple | list)
        arrays = [real_array(name, x) for x in own] if is_listed or np.ndim(own) else []
        if [x.shape for x in arrays] != wanted:
            raise ValueError(
                f"`{name}[{number}]` must be a tuple of that stage's actions, with shapes {wanted}."
            )
        parts += arrays
    return jnp.concatenate([x.ravel() for x in parts]).astype(float)


def model_of(game: StagedGame) -> Model:
    """The game in vectors."""
    stages, scopes, rules = game._stages, game._scopes, game._rules  # noqa: SLF001 (Defined here.)
    return Model(Form(stages, scopes, 1 if game.ties == "optimistic" else -1), game.payoff, rules)


def path_of(game: StagedGame, profile: Profile) -> Array:
    """The path of play as a vector, after any axes of trials."""
    moves = [(k, i, space) for k, movers in enumerate(game.stages) for i, space in movers.items()]
    actions = [profile[i].actions[profile[i].stages.index(k)] for k, i, _ in moves]
    return joined([space for *_, space in moves], actions)


def profile_of(game: StagedGame, path: Vector, unsolved: Array | int = -1) -> Profile:
    """The inverse of `path_of`."""
    stages, actions = game.stages, nested(game._stages, path)  # noqa: SLF001 (Defined here.)

    def strategy(player: int) -> StagedStrategy:
        own = tuple(k for k, movers in enumerate(stages) if player in movers)
        played = tuple(actions[k][list(stages[k]).index(player)] for k in own)
        spaces = tuple(stages[k][player] for k in own)
        return StagedStrategy(played, jnp.asarray(unsolved, jnp.int32), own, spaces)

    return tuple(map(strategy, range(1 + max(map(max, stages)))))


@game_jit
def _continued(game: StagedGame, path: Vector, stage: int) -> Play:
    model = model_of(stop_gradient(game))
    with jax.default_matmul_precision("highest"):
        play = subgame(model, stage, jax.lax.stop_gradient(path))
    is_given = np.arange(len(path)) < model.turns[stage - 1].columns.stop
    later = jnp.where((play.violation > 0) | (play.unsolved >= 0), jnp.nan, play.path)
    return play._replace(path=jnp.where(is_given, path, later))
