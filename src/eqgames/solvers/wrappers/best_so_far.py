"""Keeping the best profile that a solver has passed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr

from eqgames.core.checks import checked, choice, count
from eqgames.core.control import branch
from eqgames.core.trees import select, stop_gradient
from eqgames.core.types import ArrayLike, Count, Index, Key, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame
from eqgames.metrics.judge import judge_of
from eqgames.metrics.registry import METRICS
from eqgames.solvers.base import AbstractSolver, AbstractWrapper, Step

_SCORING = 0x5C04E  # Folded into the key, so that a profile is not scored on its own samples.


def _gap_bound(game: AbstractGame, profile: Profile, key: Key) -> Scalar:
    gap = judge_of(game).measure(game, profile, key)
    return jnp.where(gap.informative, gap.exploitability + 2 * gap.standard_error, jnp.inf)


class BestState(eqx.Module):
    """The wrapped solver's state, and its best answer."""

    inner: Tree
    best: Profile
    score: Scalar


class BestSoFar(AbstractWrapper):
    """Answers with the best profile that a solver has given, the start included.

    The solver itself runs undisturbed. A tie goes to the later profile.

    Args:
        solver: Any solver.
        metric: What to minimise: `"exploitability"`, `"distance"`, or a function
            `(game, profile, key)` that gives one number. Exploitability comes from the
            estimator of the game's kind, with two standard errors added.
        every: The steps between comparisons. The default is 1, unless exploitability has to be
            searched for; then it is the solver's interval between tests of a tolerance.

    Raises:
        ValueError: If `metric` is none of the choices, or `every` is below 1.

    Example:
        ```python
        import eqgames as eqg, optax

        solver = eqg.BestSoFar(eqg.Discrete(eqg.get_dynamics("BRE"), optax.adam(1e-2)))
        ```
    """

    solver: AbstractSolver
    metric: Callable[..., Any]
    every: int | None = eqx.field(static=True)

    @checked
    def __init__(
        self,
        solver: AbstractSolver,
        *,
        metric: str | Callable[..., ArrayLike] = "exploitability",
        every: Count | None = None,
    ) -> None:
        named = {"exploitability": _gap_bound, "distance": METRICS["distance"]}
        self.solver = solver
        self.metric = named[choice("metric", metric, named)] if isinstance(metric, str) else metric
        self.every = None if every is None else count("every", every)

    def _score(self, game: AbstractGame, profile: Profile, key: Key) -> Scalar:
        score = jnp.asarray(self.metric(*stop_gradient((game, profile)), jr.fold_in(key, _SCORING)))
        if score.ndim:
            raise ValueError(f"`metric` must give one number, not shape {score.shape}.")
        return jnp.where(jnp.isnan(score), jnp.inf, score).astype(float)

    def _interval(self, game: AbstractGame) -> int:
        searching = self.metric is _gap_bound and not judge_of(game).is_exact(game)
        return self.every or (self.solver.check_interval() if searching else 1)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> BestState:
        inner = self.solver.init(game, profile, key)
        best = self.solver.answer(game, profile, inner)
        return BestState(inner, best, self._score(game, best, key))

    def step(
        self, game: AbstractGame, profile: Profile, state: BestState, index: Index, key: Key
    ) -> Step:
        step = self.solver.step(game, profile, state.inner, index, key)
        kept = (state.best, state.score)

        def compare() -> tuple[Profile, Scalar]:
            candidate = self.solver.answer(game, step.profile, step.state)
            score = self._score(game, candidate, key)
            return select(score <= state.score, (candidate, score), kept)

        every = self._interval(game)
        due = ((index + 1) % every == 0) | self.solver.should_stop(game, step.profile, step.state)
        best, score = compare() if every == 1 else branch(due, compare, lambda: kept)
        return Step(step.profile, BestState(step.state, best, score), step.elapsed, step.result)

    def answer(self, game: AbstractGame, profile: Profile, state: BestState) -> Profile:
        return state.best

    def check_interval(self) -> int:
        return max(self.solver.check_interval(), self.every or 1)
