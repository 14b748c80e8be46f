"""The one place where a gap is measured, and where a trial is called converged."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

import eqgames.metrics.defaults  # noqa: F401 (It fills the table of kinds.)
from eqgames.core.result import Result, is_failure
from eqgames.core.trees import strongly_typed
from eqgames.core.types import Key, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.constrained import constrained
from eqgames.games.kinds import default_for
from eqgames.metrics.base import AbstractEstimator
from eqgames.metrics.gap import Gap
from eqgames.metrics.tolerance import Tolerance
from eqgames.strategies.product import joint_space_of


class Judge(eqx.Module):
    """An estimator, and the tolerance that its measurements are held to."""

    estimator: AbstractEstimator
    tol: Array | Tolerance | None

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        """The gap of one profile that is known to fit the game."""
        return _measure(self.estimator, game, profile, key)

    def limit(self, gap: Gap) -> Array | None:
        """What each trial of this gap is held to: its exploitability, or each of its regrets."""
        if isinstance(self.tol, Tolerance):
            return self.tol.at(gap)
        batch = gap.informative.shape
        return None if self.tol is None else jnp.broadcast_to(self.tol, batch + self.tol.shape)

    def verdict(self, gap: Gap, result: Array) -> Array:
        """Each trial's `Result`, from its gap. An earlier verdict counts for nothing."""
        result = jnp.where(result == int(Result.CONVERGED), 0, result)
        if self.tol is None:
            return result
        within = gap.within(self.tol.at(gap) if isinstance(self.tol, Tolerance) else self.tol)
        return jnp.where(within & ~is_failure(result), int(Result.CONVERGED), result)

    def is_exact(self, game: AbstractGame, adapt: Callable[[Profile], Profile] = tuple) -> bool:
        """Whether its gaps are computed, not estimated. It traces them on `adapt` of a profile."""

        def gap(game: AbstractGame) -> Gap:
            return self.measure(game, strongly_typed(adapt(game.init(jr.key(0)))), jr.key(0))

        return eqx.filter_eval_shape(gap, game).exact


@eqx.filter_jit
def _measure(estimator: AbstractEstimator, game: AbstractGame, profile: Profile, key: Key) -> Gap:
    # GPUs would otherwise multiply float32 matrices at reduced precision.
    with jax.default_matmul_precision("highest"):
        gap = estimator.measure_wrapped(game, profile, key)
    shapes = [leaf.shape for leaf in jax.tree.leaves(gap)] if isinstance(gap, Gap) else None
    each = (len(joint.parts if (joint := joint_space_of(profile)) else profile),)
    if shapes != [each, each, (), each, each, (), ()]:
        raise ValueError(
            f"`{type(estimator).__name__}.measure` must return a `Gap` with a regret and "
            f"a standard error for each of {each[0]} players, and one `informative` flag."
        )
    # A deviation that loses must not hide another player's gain.
    regrets = jnp.where(gap.regrets < 0, 0, gap.regrets)
    gap = Gap(regrets, gap.standard_errors, gap.informative, gap.exact, gap.stakes, gap.rounding)
    if (rules := constrained(game)) is None:
        return gap
    with jax.default_matmul_precision("highest"):  # No estimator has a say in this.
        violation, feasible = rules.violation(rules.joint(profile))
    return dataclasses.replace(gap, violation=violation, feasible=feasible)


def judge_of(game: AbstractGame, estimator: AbstractEstimator | None = None) -> Judge:
    """The judge with this estimator, or else with that of the game's kind, and no tolerance."""
    return Judge(default_for(game, "estimator") if estimator is None else estimator, None)
