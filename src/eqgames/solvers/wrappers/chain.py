"""One solver, then another."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Int

from eqgames.core.checks import checked, count
from eqgames.core.control import branch
from eqgames.core.trees import float_dtype, select
from eqgames.core.types import Count, Index, Key, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.solvers.base import AbstractSolver, Step


class ChainState(eqx.Module):
    """Both solvers' states. Until the switch, the second only holds its place."""

    first: Tree
    second: Tree
    switched: Bool[Array, ""]


class Chain(AbstractSolver):
    """Runs one solver, then starts another from its answer. Nest it for more stages.

    The second solver starts afresh at the switch, and counts its steps from 0. If the first asks
    to stop, it rests until then.

    Args:
        first: The solver for the first `after` steps.
        second: The solver for all later steps.
        after: How many steps `first` takes.

    Raises:
        ValueError: If `after` is negative.

    Example:
        ```python
        import eqgames as eqg, optax

        bre = eqg.get_dynamics("BRE")
        coarse, fine = (eqg.Discrete(bre, optax.adam(rate)) for rate in (1e-2, 1e-4))
        solver = eqg.Chain(coarse, fine, after=1000)
        ```
    """

    first: AbstractSolver
    second: AbstractSolver
    after: Int[Array, ""]

    @checked
    def __init__(self, first: AbstractSolver, second: AbstractSolver, *, after: Count) -> None:
        self.first = first
        self.second = second
        self.after = jnp.asarray(count("after", after, minimum=0), jnp.int32)

    def first_iterate(self, game: AbstractGame, profile: Profile) -> Profile:
        return self.second.first_iterate(game, self.first.first_iterate(game, profile))

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> ChainState:
        states = (solver.init(game, profile, key) for solver in (self.first, self.second))
        return ChainState(*states, switched=jnp.array(False))

    def step(
        self, game: AbstractGame, profile: Profile, state: ChainState, index: Index, key: Key
    ) -> Step:
        def wrap(step: Step, state: ChainState) -> Step:
            elapsed = step.elapsed.astype(float_dtype(profile))
            return Step(step.profile, state, elapsed, step.result)

        def step_first() -> Step:
            step = self.first.step(game, profile, state.first, index, key)
            resting = (index > 0) & self.first.should_stop(game, profile, state.first)
            step = select(resting, Step(profile, state.first, 0 * step.elapsed, 0), step)
            return wrap(step, ChainState(step.state, state.second, jnp.array(False)))

        def hand_over() -> tuple[Profile, Tree]:
            start = self.first.answer(game, profile, state.first)
            return start, self.second.init(game, start, jr.fold_in(key, index))

        def step_second() -> Step:
            start, second = branch(index == self.after, hand_over, lambda: (profile, state.second))
            step = self.second.step(game, start, second, index - self.after, key)
            return wrap(step, ChainState(state.first, step.state, jnp.array(True)))

        return branch(index < self.after, step_first, step_second)

    def answer(self, game: AbstractGame, profile: Profile, state: ChainState) -> Profile:
        return select(
            state.switched,
            self.second.answer(game, profile, state.second),
            self.first.answer(game, profile, state.first),
        )

    def check_interval(self) -> int:
        return min(self.first.check_interval(), self.second.check_interval())

    def should_stop(self, game: AbstractGame, profile: Profile, state: Tree) -> Bool[Array, ""]:
        return state.switched & self.second.should_stop(game, profile, state.second)

    def stats(self, game: AbstractGame, profile: Profile, state: Tree) -> dict[str, Array]:
        """Both solvers', with names that begin `first.` and `second.`."""
        stages = ("first", self.first, state.first), ("second", self.second, state.second)
        return {
            f"{stage}.{name}": value
            for stage, solver, own in stages
            for name, value in solver.stats(game, profile, own).items()
        }
