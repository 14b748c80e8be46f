"""Running any solver on a game with shared constraints."""

import equinox as eqx
from jaxtyping import Array, Bool

from eqgames.core.checks import checked, hyperparameter
from eqgames.core.types import Index, Key, Number, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.priced import PricedGame
from eqgames.solvers.base import AbstractSolver, Step


class PricedState(eqx.Module):
    """The wrapped solver's state, and the last player's strategy."""

    inner: Tree
    prices: Tree


class Priced(AbstractSolver):
    """Runs a solver on the `PricedGame`, and keeps the prices out of the profile.

    `solve` and `compare` wrap any solver in it where the game has constraints. Write it yourself,
    outermost, to add a penalty. Prices start at 0, and a list of optimisers needs a last for them.

    Args:
        solver: Any solver.
        penalty: As in `PricedGame`.

    Raises:
        ValueError: If `penalty` is negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr, optax

        steps = eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.1))
        solver = eqg.Priced(steps, penalty=0.1)
        print(eqg.solve(eqg.river_basin(), solver, key=jr.key(0)).multipliers)
        ```
    """

    solver: AbstractSolver
    penalty: Scalar

    @checked
    def __init__(self, solver: AbstractSolver, *, penalty: Number = 0.0) -> None:
        self.solver, self.penalty = solver, hyperparameter("penalty", penalty, sign="non-negative")

    def _inside(self, game: AbstractGame, profile: Profile, state: PricedState) -> tuple:
        return PricedGame(game, penalty=self.penalty), (*profile, state.prices), state.inner

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> PricedState:
        inner = PricedGame(game, penalty=self.penalty)
        prices = inner.prices()
        return PricedState(self.solver.init(inner, (*profile, prices), key), prices)

    def step(
        self, game: AbstractGame, profile: Profile, state: PricedState, index: Index, key: Key
    ) -> Step:
        priced, everyone, inner = self._inside(game, profile, state)
        step = self.solver.step(priced, everyone, inner, index, key)
        *players, prices = step.profile
        return Step(players, PricedState(step.state, prices), step.elapsed, step.result)

    def answer(self, game: AbstractGame, profile: Profile, state: PricedState) -> Profile:
        return self.solver.answer(*self._inside(game, profile, state))[:-1]

    def check_interval(self) -> int:
        return self.solver.check_interval()

    def should_stop(self, game: AbstractGame, profile: Profile, state: Tree) -> Bool[Array, ""]:
        return self.solver.should_stop(*self._inside(game, profile, state))

    def stats(self, game: AbstractGame, profile: Profile, state: Tree) -> dict[str, Array]:
        """The solver's, and `"multipliers"`: the prices of its answer, unless it gives others."""
        inside = self._inside(game, profile, state)
        return {"multipliers": self.solver.answer(*inside)[-1].action} | self.solver.stats(*inside)
