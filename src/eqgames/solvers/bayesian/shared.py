"""Running any solver once for each group of symmetric players."""

from typing import Any

from jaxtyping import Array, Bool

from eqgames.core.types import Index, Key, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.bayesian.game import for_each_player
from eqgames.games.bayesian.roles import Roles, for_each_group
from eqgames.solvers.base import AbstractSolver, Step


class Shared(AbstractSolver):
    """Runs a solver on the `Roles`, and gives each group's strategy to all of its members."""

    solver: AbstractSolver

    def first_iterate(self, game: Any, profile: Profile) -> Profile:
        return for_each_player(game.unwrapped(), self.solver.first_iterate(*_inside(game, profile)))

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        return self.solver.init(*_inside(game, profile), key)

    def step(self, game: Any, profile: Profile, state: Tree, index: Index, key: Key) -> Step:
        step = self.solver.step(*_inside(game, profile), state, index, key)
        everyone = for_each_player(game.unwrapped(), step.profile)
        return Step(everyone, step.state, step.elapsed, step.result)

    def answer(self, game: Any, profile: Profile, state: Tree) -> Profile:
        return for_each_player(game.unwrapped(), self.solver.answer(*_inside(game, profile), state))

    def check_interval(self) -> int:
        return self.solver.check_interval()

    def should_stop(self, game: AbstractGame, profile: Profile, state: Tree) -> Bool[Array, ""]:
        return self.solver.should_stop(*_inside(game, profile), state)

    def stats(self, game: AbstractGame, profile: Profile, state: Tree) -> dict[str, Array]:
        return self.solver.stats(*_inside(game, profile), state)


def _inside(game: AbstractGame, profile: Profile) -> tuple[Roles, Profile]:
    return Roles(game), for_each_group(game, profile)
