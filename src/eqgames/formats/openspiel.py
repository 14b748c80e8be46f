"""Games from OpenSpiel, and policies for it."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from eqgames.core.checks import checked, choice, count, import_extra
from eqgames.core.types import Count, Profile
from eqgames.games.extensive_form import ExtensiveFormGame
from eqgames.games.normal_form import NormalFormGame
from eqgames.games.tree import Chance, Decision, Node, Terminal
from eqgames.games.validation import fit_profile

_MAX_NODES = 1_000_000


class _Infoset(NamedTuple):
    state: Any
    """One OpenSpiel state in the information set."""
    actions: list[int]
    names: list[str]


class _Walk:
    """One pass over an OpenSpiel game's states."""

    def __init__(self, game: Any, max_nodes: Count) -> None:
        self.spiel = import_extra("pyspiel", "openspiel")
        self.game = self._load(game)
        self.kind = self.game.get_type()
        self.max_nodes = count("max_nodes", max_nodes)
        self.nodes = 1
        self.infosets: dict[tuple[int, str], _Infoset] = {}
        flaw = self._flaw()
        if flaw:
            raise ValueError(f"`game` cannot be converted: {self.game} {flaw}.")

    def _load(self, game: Any) -> Any:
        if isinstance(game, self.spiel.Game):
            return game
        if not isinstance(game, str):
            raise ValueError(
                "`game` must be an OpenSpiel game or its name, such as 'leduc_poker', "
                f"not a {type(game).__name__}."
            )
        name, bracket, parameters = game.partition("(")
        name = choice("OpenSpiel game", name, self.spiel.registered_names())
        try:
            return self.spiel.load_game(name + bracket + parameters)
        except (self.spiel.SpielError, LookupError) as error:
            raise ValueError(f"OpenSpiel cannot load `game` {game!r}: {error}") from None

    def _flaw(self) -> str | None:
        kinds = self.spiel.GameType
        if self.kind.dynamics == kinds.Dynamics.MEAN_FIELD:
            return "is a mean-field game, which has no finite tree"
        if self.kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC:
            return "samples its chance moves without giving their probabilities"
        if not (
            self.kind.provides_information_state_string or self.kind.provides_observation_string
        ):
            return "does not say what its players know"
        return None

    def convert(self) -> NormalFormGame | ExtensiveFormGame:
        one_shot = self.kind.information == self.spiel.GameType.Information.ONE_SHOT
        try:
            root = self.game.new_initial_state()
            if one_shot and root.is_simultaneous_node():
                return self._table(root)
            return ExtensiveFormGame(self._tree(root), title=str(self.game))
        except self.spiel.SpielError as error:
            raise ValueError(f"`game` cannot be converted: {self.game} says: {error}") from None

    def _announce(self, nodes: int) -> None:
        self.nodes += nodes
        if self.nodes > self.max_nodes:
            raise ValueError(
                f"{self.game} has more than {self.max_nodes:,} nodes: "
                "choose a smaller game, or raise `max_nodes`."
            )

    def _infoset(self, state: Any, player: int) -> tuple[str, _Infoset]:
        # The key under which OpenSpiel's tabular policies file the state.
        recalls = self.kind.provides_information_state_string
        key = (state.information_state_string if recalls else state.observation_string)(player)
        actions = state.legal_actions(player)
        if (player, key) not in self.infosets:
            names = [state.action_to_string(player, action) for action in actions]
            self.infosets[player, key] = _Infoset(state, actions, names)
        if self.infosets[player, key].actions != actions:
            raise ValueError(
                f"`game` cannot be converted: in {self.game}, player {player} has different "
                f"legal actions at states that they cannot tell apart, {key!r}."
            )
        return key, self.infosets[player, key]

    def _table(self, root: Any) -> NormalFormGame:
        infosets = [self._infoset(root, player)[1] for player in range(self.game.num_players())]
        shape = [len(infoset.actions) for infoset in infosets]
        self._announce(math.prod(shape))
        joint = itertools.product(*(infoset.actions for infoset in infosets))
        returns = np.array([_after(root, list(actions)).returns() for actions in joint])
        return NormalFormGame(
            returns.T.reshape(-1, *shape),
            action_names=[infoset.names for infoset in infosets],
            title=str(self.game),
        )

    def _advance(self, state: Any, chosen: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
        """Apply the moves chosen at a state once all are in. Simultaneous players take turns."""
        if chosen and not state.is_simultaneous_node():
            state, chosen = state.child(chosen[0]), ()
        while state.is_simultaneous_node():
            if len(chosen) == self.game.num_players():
                state, chosen = _after(state, list(chosen)), ()
            elif state.legal_actions(len(chosen)):
                break
            else:
                chosen = (*chosen, self.spiel.INVALID_ACTION)
        return state, chosen

    def _tree(self, root: Any) -> Node:
        # Breadth first, which finds out soonest that a game is too large.
        queue: collections.deque[tuple[Any, tuple[int, ...]]] = collections.deque([(root, ())])
        visited: list[Any] = []
        while queue:
            state, chosen = self._advance(*queue.popleft())
            if state.is_terminal():
                visited.append(Terminal(state.returns()))
                continue
            if state.is_chance_node():
                actions, probs = zip(*state.chance_outcomes(), strict=True)
                names = [state.action_to_string(state.current_player(), a) for a in actions]
                visited.append((None, probs, names))
            else:
                player = len(chosen) if state.is_simultaneous_node() else state.current_player()
                key, (_, actions, names) = self._infoset(state, player)
                visited.append((player, key, names))
            self._announce(len(actions))
            queue.extend((state, (*chosen, action)) for action in actions)
        return _assemble(visited)


def _after(state: Any, actions: list[int]) -> Any:
    following = state.clone()
    following.apply_actions(actions)
    return following


def _assemble(visited: list[Any]) -> Node:
    """The tree whose nodes are listed breadth first."""
    built: collections.deque[Node] = collections.deque()
    for node in reversed(visited):
        if not isinstance(node, Terminal):
            player, detail, names = node
            children = [built.popleft() for _ in names][::-1]
            if player is None:
                node = Chance(list(zip(names, zip(detail, children, strict=True), strict=True)))
            else:
                node = Decision(player, detail, list(zip(names, children, strict=True)))
        built.append(node)
    return built.pop()


@checked
def from_openspiel(
    game: Any, *, max_nodes: Count = _MAX_NODES
) -> NormalFormGame | ExtensiveFormGame:
    """Convert a small OpenSpiel game by visiting all its states. Needs the `openspiel` extra.

    A one-shot game becomes a `NormalFormGame` and any other an `ExtensiveFormGame`, whose
    information sets are named by OpenSpiel's information-state strings. Players who move
    simultaneously take turns without seeing each other's moves.

    Args:
        game: A `pyspiel.Game`, or its name with any parameters: `"kuhn_poker(players=3)"`.
        max_nodes: Larger games are refused.

    Raises:
        ImperfectRecallError: If a player forgets what they knew or did.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.from_openspiel("kuhn_poker")
        policy = eqg.to_openspiel_policy("kuhn_poker", game.uniform())
        ```
    """
    return _Walk(game, max_nodes).convert()


@checked
def to_openspiel_policy(
    game: Any, profile: Profile | list, *, max_nodes: Count = _MAX_NODES
) -> Any:
    """The `open_spiel.python.policy.Policy` that plays a profile.

    It is a `TabularPolicy`, unless players share an information-state string, as in Goofspiel.

    Args:
        game: The OpenSpiel game or name that `from_openspiel` was given.
        profile: One profile of the game that it returned.
        max_nodes: As in `from_openspiel`.
    """
    walk = _Walk(game, max_nodes)
    converted = walk.convert()
    profile, batch = fit_profile("profile", profile, eqx.filter_eval_shape(converted.uniform))
    if batch:
        raise ValueError(
            f"`profile` holds several profiles, along axes {batch}: pick one trial's first."
        )
    from eqgames.formats.openspiel_policy import Row, make_policy  # Needs the extra.

    rows = []
    for player, strategy in enumerate(profile):
        keys = [name for name, _ in converted.infosets(player)]
        if isinstance(converted, NormalFormGame):
            keys = [key for owner, key in walk.infosets if owner == player]
        for key, probs in zip(keys, np.atleast_2d(np.asarray(strategy.probs, float)), strict=True):
            state, actions, _ = walk.infosets[player, key]
            # OpenSpiel samples in float64, where float32 probabilities do not sum to 1.
            rows.append(Row(player, key, state, actions, probs[: len(actions)] / probs.sum()))
    return make_policy(walk.game, rows)
