"""What tells one information set of an OpenSpiel game from another."""

from collections.abc import Hashable
from typing import Any


class Knowledge:
    """Players know OpenSpiel's information-state string. Subclasses follow the path instead."""

    def __init__(self, kind: Any) -> None:
        self._recalls = kind.provides_information_state_string
        self.has_text = self._recalls or kind.provides_observation_string

    def text(self, state: Any, player: int) -> str:
        """The key under which OpenSpiel's tabular policies file the state."""
        if self._recalls:
            return state.information_state_string(player)
        return state.observation_string(player) if self.has_text else str(state)

    def after(self, known: Any, moves: dict[int, int], state: Any) -> Any:
        """What is known once these players' moves have led to `state`; at the root, from None."""
        return None

    def key(self, known: Any, state: Any, player: int) -> Hashable:
        """Equal for the states of one information set."""
        return self.text(state, player)


class _Everything(Knowledge):
    """Players know every earlier move."""

    _states = 0

    def after(self, known: Any, moves: dict[int, int], state: Any) -> int:
        self._states += 1
        return self._states

    def key(self, known: Any, state: Any, player: int) -> Hashable:
        return known


class _Observations(Knowledge):
    """Players remember all their observations and their own moves, each history as one number."""

    def __init__(self, kind: Any) -> None:
        super().__init__(kind)
        self._numbers: dict[Hashable, int] = {}

    def after(self, known: Any, moves: dict[int, int], state: Any) -> Any:
        # Many games have no observation until their cards are dealt.
        if state.is_terminal() or (known is None and state.is_chance_node()):
            return None
        players = range(state.num_players())
        histories = ((known and known[i], moves.get(i), self._seen(state, i)) for i in players)
        return tuple(self._numbers.setdefault(history, len(self._numbers)) for history in histories)

    def _seen(self, state: Any, player: int) -> Hashable:
        moves = () if state.is_chance_node() else tuple(state.legal_actions(player))
        return self.text(state, player), moves

    def key(self, known: Any, state: Any, player: int) -> Hashable:
        return known[player]


def ways_of_knowing(kind: Any, spiel: Any) -> list[Knowledge]:
    """Those to try in turn, until one gives perfect recall."""
    kinds = spiel.GameType
    given = [Knowledge(kind)] if kind.provides_information_state_string else []
    if "imperfect recall" in kind.long_name.lower():  # Forgetting is then a rule of the game.
        return given
    is_perfect, has_text = (
        kind.information == kinds.Information.PERFECT_INFORMATION,
        Knowledge(kind).has_text,
    )
    # Some simultaneous games claim perfect information whatever their settings hide.
    if is_perfect and (kind.dynamics == kinds.Dynamics.SEQUENTIAL or not has_text):
        return [*given, _Everything(kind)]
    return [*given, _Observations(kind)] if has_text else []
