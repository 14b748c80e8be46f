"""Players who move in turn."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from eqgames.core.checks import checked
from eqgames.core.result import is_failure
from eqgames.core.trees import select, take, tile
from eqgames.core.types import Index, Key, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.solvers.base import AbstractSolver, Step


class Alternating(AbstractSolver):
    """Moves the players in turn, each seeing where the earlier ones went.

    One step is a whole round. In a player's turn the solver proposes a step from the current
    profile, and that player alone takes it. Each player has their own copy of the solver's state,
    so a round costs as much as one of the solver's steps for each player.

    Args:
        solver: Any solver.

    Example:
        ```python
        import eqgames as eqg, optax

        solver = eqg.Alternating(eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.1)))
        ```
    """

    solver: AbstractSolver

    @checked
    def __init__(self, solver: AbstractSolver) -> None:
        self.solver = solver

    def first_iterate(self, game: AbstractGame, profile: Profile) -> Profile:
        return self.solver.first_iterate(game, profile)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        return tile(self.solver.init(game, profile, key), len(profile))

    def step(
        self, game: AbstractGame, profile: Profile, state: Tree, index: Index, key: Key
    ) -> Step:
        (start, states), rest = eqx.partition((profile, state), eqx.is_array)

        def turn(current: Profile, mover: tuple[Array, Tree]) -> tuple[Profile, tuple]:
            player, own_state = mover
            step = self.solver.step(game, *eqx.combine((current, own_state), rest), index, key)
            step = eqx.filter(step, eqx.is_array)
            pairs = enumerate(zip(step.profile, current, strict=True))
            moved = tuple(select(player == i, new, old) for i, (new, old) in pairs)
            return moved, (step.state, step.elapsed, step.result)

        # A scan compiles the solver once, however many players there are.
        turns = (jnp.arange(len(profile)), states)
        end, (states, elapsed, results) = jax.lax.scan(turn, start, turns)
        failed = is_failure(results)  # One player's request to stop must not hide these.
        result = jnp.where(failed.any(), results[failed.argmax()], results.max())
        return Step(*eqx.combine((end, states), rest), elapsed.mean(), result)

    def answer(self, game: AbstractGame, profile: Profile, state: Tree) -> Profile:
        answers = _for_each_copy(self.solver.answer, game, profile, state)
        return tuple(take(strategies, player) for player, strategies in enumerate(answers))

    def check_interval(self) -> int:
        return self.solver.check_interval()

    def should_stop(self, game: AbstractGame, profile: Profile, state: Tree) -> Bool[Array, ""]:
        return _for_each_copy(self.solver.should_stop, game, profile, state).all()

    def stats(self, game: AbstractGame, profile: Profile, state: Tree) -> dict[str, Array]:
        """The solver's, with an axis of players."""
        return _for_each_copy(self.solver.stats, game, profile, state)


def _for_each_copy(method: Callable, game: AbstractGame, profile: Profile, states: Tree) -> Tree:
    return eqx.filter_vmap(lambda own: method(game, profile, own), axis_size=len(profile))(states)
