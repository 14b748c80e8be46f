"""Exact best responses."""

from eqgames.core.trees import stop_gradient
from eqgames.core.types import Key, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.responders.base import AbstractResponder


class ExactResponder(AbstractResponder):
    r"""The game's own best responses, $y = \arg\max_y \phi(x, y)$, which gives ED.

    Lockhart et al. (2019). Refused on a game that has none.

    Example:
        ```python
        import eqgames as eqg, optax

        method = eqg.ExploitabilityDescent(eqg.ExactResponder())
        solver = eqg.Discrete(method, optax.adam(1e-3))
        ```
    """

    def respond(self, game: AbstractGame, profile: Profile, learned: Tree, key: Key) -> Profile:
        responses = game.best_responses(profile)
        if responses is None:
            raise ValueError(
                "ED needs exact best responses, and this game has none. "
                "Use BRE or BRF, which learn them."
            )
        return stop_gradient(responses)

    def jumps(self) -> bool:
        return True
