"""Trying to finish a solver's work with other solvers."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Int

from eqgames.core.checks import checked, count
from eqgames.core.names import tagged
from eqgames.core.trees import all_finite, branch, float_dtype, repeat, select, stop_gradient, take
from eqgames.core.types import Count, Index, Key, Profile, Scalar, Tree
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import AbstractEstimator, Gap
from eqgames.interfaces.solver import AbstractSolver, AbstractWrapper, Step
from eqgames.judge import judge_of

_POLISHING = 0x9011  # Folded into the key, so that a profile is not scored on its own samples.
_ROUNDINGS = 8  # A gap within so many of its roundings is as good as exact.
_FAR_SMALLER = 16.0  # Stakes that are nearer than this factor weigh the same.


class PolishedState(eqx.Module):
    """The wrapped solver's state, and the best profile that has been measured."""

    inner: Tree
    best: Profile
    score: Scalar
    source: Int[Array, ""]
    """Whose that is: 0 for the solver, and then the polishers in order."""
    is_fresh: Bool[Array, ""]
    """Whether the solver has not moved since the last comparison."""
    is_exact: Bool[Array, ""]
    """Whether the best has no gap beyond rounding."""


@tagged("Polished")
class Polished(AbstractWrapper):
    """Runs a solver, and from time to time tries to finish its work with others.

    After the first step, and then at intervals, each polisher runs from the solver's answer. Their
    answers and the solver's are measured, and the least exploitable so far is reported, so a
    stationary point that is no equilibrium does no harm. Between those times the answer is the
    solver's, which runs undisturbed. It asks to stop once no gap is left beyond rounding.

    Args:
        solver: Any solver.
        polishers: Solvers that converge quickly from nearby, such as `[Newton()]`.
        every: The steps between tries; by default the solver's `check_interval()`.
        steps: The most steps of a polisher in one try.
        estimator: What measures the answers, if not the estimator of the game's kind.

    Raises:
        ValueError: If `every` or `steps` is below 1.

    Example:
        ```python
        import eqgames as eqg

        solver = eqg.Polished(eqg.ParticleExtragradient(), [eqg.Newton()])
        ```
    """

    solver: AbstractSolver
    polishers: tuple[AbstractSolver, ...]
    every: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    estimator: AbstractEstimator | None

    @checked
    def __init__(
        self,
        solver: AbstractSolver,
        polishers: Sequence[AbstractSolver],
        *,
        every: Count | None = None,
        steps: Count = 100,
        estimator: AbstractEstimator | None = None,
    ) -> None:
        self.solver, self.polishers, self.estimator = solver, tuple(polishers), estimator
        self.every = solver.check_interval() if every is None else count("every", every)
        self.steps = count("steps", steps)

    def first_iterate(self, game: AbstractGame, profile: Profile) -> Profile:
        for solver in (self.solver, *self.polishers):
            profile = solver.first_iterate(game, profile)
        return profile

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> PolishedState:
        inner, no = self.solver.init(game, profile, key), jnp.array(False)
        unknown = jnp.full((), jnp.inf, float_dtype(profile))
        start = self.solver.answer(game, profile, inner)
        return PolishedState(inner, start, unknown, jnp.int32(0), no, no)

    def step(
        self, game: AbstractGame, profile: Profile, state: PolishedState, index: Index, key: Key
    ) -> Step:
        step = self.solver.step(game, profile, state.inner, index, key)
        stale = dataclasses.replace(state, inner=step.state, is_fresh=jnp.array(False))

        def compare() -> PolishedState:
            start = self.solver.answer(game, step.profile, step.state)
            return self._compare(game, start, stale, jr.fold_in(key, _POLISHING))

        due = (index == 0) | ((index + 1) % self.every == 0)
        return Step(step.profile, branch(due, compare, lambda: stale), step.elapsed, step.result)

    def _compare(
        self, game: AbstractGame, start: Profile, state: PolishedState, key: Key
    ) -> PolishedState:
        answers = [start, *(polish(s, game, start, key, self.steps) for s in self.polishers)]
        arrays, rest = zip(
            *(eqx.partition(answer, eqx.is_array) for answer in answers), strict=True
        )
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays)
        judge, fixed_game = judge_of(game, self.estimator), stop_gradient(game)

        def measure(arrays: Profile) -> tuple[Gap, Array]:
            profile = eqx.combine(arrays, stop_gradient(rest[0]))
            return judge.measure(fixed_game, profile, key), all_finite(profile)

        gaps, are_finite = jax.lax.map(measure, jax.lax.stop_gradient(stacked))
        weights = _weights(gaps.stakes[0])[None]
        # With rounding, or a profile deep in a penalty would look perfect.
        roundings = (weights * gaps.rounding).sum(axis=1)
        errors = jnp.linalg.norm(weights * gaps.standard_errors, axis=1)
        scores = (weights * gaps.regrets).sum(axis=1) + 2 * errors + roundings
        usable = gaps.informative & are_finite & ~jnp.isnan(scores)
        scores = jnp.where(usable, scores, jnp.inf).astype(state.score.dtype)
        # A gap is quadratic in the error, so rounding hides digits that a polisher has gained.
        is_polished = jnp.arange(len(answers)) > 0
        exact = is_polished & (scores <= _ROUNDINGS * jnp.minimum(roundings, scores.min()))
        exact &= (gaps.regrets <= _ROUNDINGS * gaps.rounding).all(axis=1)
        # And so does noise: of those that it cannot tell from the best, the first polisher wins.
        tied = is_polished & (scores < scores.min() + errors[scores.argmin()])
        source = jnp.where(tied.any(), tied.argmax(), scores.argmin())
        source = jnp.where(exact.any(), exact.argmax(), source).astype(jnp.int32)
        found = eqx.combine(take(stacked, source), rest[0]), scores[source], source
        better = exact.any() | (scores[source] <= state.score)
        best, score, source = select(better, found, (state.best, state.score, state.source))
        return PolishedState(state.inner, best, score, source, jnp.array(True), exact.any())

    def answer(self, game: AbstractGame, profile: Profile, state: PolishedState) -> Profile:
        own = self.solver.answer(game, profile, state.inner)
        return select(state.is_fresh | state.is_exact, state.best, own)

    def check_interval(self) -> int:
        return self.every

    def should_stop(self, game: AbstractGame, profile: Profile, state: Tree) -> Bool[Array, ""]:
        return state.is_exact | (state.is_fresh & super().should_stop(game, profile, state))

    def stats(self, game: AbstractGame, profile: Profile, state: Tree) -> dict[str, Array]:
        """The solver's, and `"polisher"`: whose answer is best, from 1; 0 for the solver's own."""
        return super().stats(game, profile, state) | {"polisher": state.source}


def polish(
    solver: AbstractSolver, game: AbstractGame, start: Profile, key: Key, steps: int
) -> Profile:
    """A solver's answer from `start`, once it stops or has taken this many steps."""
    arrays, rest = eqx.partition((start, solver.init(game, start, key)), eqx.is_array)

    def step(carry: tuple) -> tuple:
        arrays, index, _ = carry
        profile, state = eqx.combine(arrays, rest)
        step = solver.step(game, profile, state, index, jr.fold_in(key, index))
        moved = eqx.filter((step.profile, step.state), eqx.is_array)
        ended = (step.result != 0) | solver.should_stop(game, step.profile, step.state)
        return moved, index + 1, ended

    start = arrays, jnp.int32(0), jnp.array(False)
    arrays, *_ = repeat(step, start, jnp.int32(steps), at_most=steps, until=lambda c: c[2])
    return solver.answer(game, *eqx.combine(arrays, rest))


def _weights(stakes: Array) -> Array:
    """1 for each player; more for one whose payoffs are so small that the others' hide them."""
    powers = jnp.floor(jnp.log(stakes.max() / stakes) / jnp.log(_FAR_SMALLER))
    return _FAR_SMALLER ** jnp.nan_to_num(powers, posinf=0)
