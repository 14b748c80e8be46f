"""The interface of a solver."""

import abc

import equinox as eqx
from jaxtyping import Array, Int

from eqgames.core.types import Code, Key, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame


class Step(eqx.Module):
    """What one step of a solver gives."""

    profile: Profile
    """The next iterate."""
    state: Tree
    """The solver's next state, with the structure, shapes and dtypes of the last."""
    elapsed: Scalar
    """How far the step advanced the time axis."""
    result: Code
    """0, or the `Result` of a failure. `solve` notices non-finite profiles by itself."""


class AbstractSolver(eqx.Module):
    """A rule for advancing one trial. `solve` adds trials, history and stopping."""

    @abc.abstractmethod
    def init(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        """The solver's state at the start."""

    @abc.abstractmethod
    def step(
        self, game: AbstractGame, profile: Profile, state: Tree, index: Int[Array, ""], key: Key
    ) -> Step:
        """Advance the iterate `profile` by one step.

        `index` counts steps from 0. Trials share it, so a `lax.cond` on it skips real work.
        """

    def answer(self, game: AbstractGame, profile: Profile, state: Tree) -> Profile:
        """The profile to measure and report, if not the iterate: an average, say."""
        return profile

    def check_interval(self) -> int:
        """The steps between tests of the tolerance, unless `solve` is told otherwise."""
        return 100
