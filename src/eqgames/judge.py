"""The one place where a gap is measured, and where a trial is called converged."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from eqgames.core.checks import checked, choice
from eqgames.core.result import Result, is_failure
from eqgames.core.trees import stop_gradient, strongly_typed
from eqgames.core.types import Key, Profile, Scalar
from eqgames.interfaces.game import AbstractGame, Metric
from eqgames.interfaces.gap import AbstractEstimator, Gap, NoEstimator, Tolerance
from eqgames.interfaces.joint_spaces import joint_space_of
from eqgames.interfaces.kind import default_for, entry_for, kinds_with_metric
from eqgames.interfaces.metric import AbstractRunningMetric
from eqgames.interfaces.reading import current, game_jit
from eqgames.interfaces.validation import check_game, fit_profile, initial_profile

GAP_METRICS = ("exploitability", "regrets", "standard_error", "violation")
"""Attributes of the `Gap`, which the loop measures once for all of its uses."""


class Judge(eqx.Module):
    """An estimator, and the tolerance that its measurements are held to."""

    estimator: AbstractEstimator
    tol: Array | Tolerance | None

    @property
    def measures(self) -> bool:
        """False under `estimator=False`."""
        return not isinstance(self.estimator, NoEstimator)

    def require(self, user: str, otherwise: str) -> None:
        """Refuse a `user` of the gap if none is measured."""
        if not self.measures:
            raise ValueError(
                f"{user} needs the gap, and `estimator=False` measures none: "
                f"leave `estimator` out, or {otherwise}."
            )

    def measure(
        self, game: AbstractGame, profile: Profile, key: Key, needs_stakes: bool = True
    ) -> Gap:
        """The gap of one profile that fits the game. An exact one is cheaper without its stakes."""
        if not self.measures:
            return self.estimator.measure(game, profile, key)
        return _measure(self.estimator, game, profile, key, needs_stakes)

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
            return self.measure(game, strongly_typed(adapt(initial_profile(game))), jr.key(0))

        return self.measures and eqx.filter_eval_shape(gap, game).exact


@game_jit
def _measure(
    estimator: AbstractEstimator, game: AbstractGame, profile: Profile, key: Key, needs_stakes: bool
) -> Gap:
    # GPUs would otherwise multiply float32 matrices at reduced precision.
    with jax.default_matmul_precision("highest"):
        gap = estimator.measure_wrapped(game, profile, key)
    shapes = [leaf.shape for leaf in jax.tree.leaves(gap)] if isinstance(gap, Gap) else None
    each = (len(joint.parts if (joint := joint_space_of(profile)) else profile),)
    if shapes != [each, each, (), each, each, (), (), each]:
        raise ValueError(
            f"`{type(estimator).__name__}.measure` must return a `Gap` with a regret and "
            f"a standard error for each of {each[0]} players, and one `informative` flag."
        )
    # A deviation that loses must not hide another player's gain.
    regrets = jnp.where(gap.regrets < 0, 0, gap.regrets)
    gap = Gap(regrets, gap.standard_errors, gap.informative, gap.exact, gap.stakes, gap.rounding)
    if needs_stakes or not gap.exact:
        gap = with_stakes(gap, game, profile, key)
    if (violation := entry_for(game, "violation")) is None:
        return gap
    with jax.default_matmul_precision("highest"):  # No estimator has a say in this.
        breach, feasible = violation(game.unwrapped(), profile)
    if jnp.ndim(breach) or jnp.ndim(feasible):
        raise ValueError("A kind's `violation` must give one number and one flag for a profile.")
    return dataclasses.replace(gap, violation=breach, feasible=jnp.asarray(feasible, bool))


def with_stakes(gap: Gap, game: AbstractGame, profile: Profile, key: Key) -> Gap:
    """The gap, with the stakes of the game's kind unless it has its own."""
    with jax.default_matmul_precision("highest"):
        stakes, noise = entry_for(game, "stakes")(*stop_gradient((game.unwrapped(), profile)), key)
    stakes = jnp.where((gap.stakes > 0).any(), gap.stakes, stakes).astype(gap.stakes.dtype)
    # Cancellation inside a payoff errs by about as much as rounding its actions would.
    noise = jnp.asarray(noise, gap.rounding.dtype) * (gap.rounding > 0) * (not gap.exact)
    return dataclasses.replace(gap, stakes=stakes, rounding=jnp.maximum(gap.rounding, noise))


def judge_of(
    game: AbstractGame, estimator: AbstractEstimator | Literal[False] | None = None
) -> Judge:
    """The judge with this estimator, or else with that of the game's kind, and no tolerance."""
    if estimator is False:
        return Judge(NoEstimator(), None)
    return Judge(default_for(game, "estimator") if estimator is None else estimator, None)


@checked
@current
def measure_gap(
    game: AbstractGame,
    profile: Profile | list,
    key: Key | None = None,
    *,
    estimator: AbstractEstimator | None = None,
) -> Gap:
    """The regrets of `profile`, with their standard errors and whether they are exact.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        key: Drives the search where the gap is estimated; a fixed key if None.
        estimator: How to measure, if not as suits the kind of game.

    Returns:
        A `Gap` whose `regrets` and `standard_errors` have shape `(*batch, players)`.

    Raises:
        ValueError: If `profile` does not fit the game.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.kuhn_poker()
        gap = eqg.measure_gap(game, game.uniform())
        print(gap.regrets, gap.exact)
        ```
    """
    profile, batch = fit_profile("profile", profile, check_game(game))
    measure = judge_of(game, estimator).measure
    for _ in batch:
        measure = eqx.filter_vmap(measure, in_axes=(None, eqx.if_array(0), None))
    return measure(game, profile, jr.key(0) if key is None else key)


@checked
def regrets(
    game: AbstractGame, profile: Profile | list, key: Key | None = None
) -> Float[Array, "*batch players"]:
    r"""What each player could gain by deviating alone, $\sup_{y_i} u_i(y_i, x_{-i}) - u_i(x)$.

    Exact on finite games. Otherwise **an estimate of a lower bound**: `measure_gap`, which takes
    the same arguments, says which and gives the standard errors.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        key: Drives the search where the gap is estimated; a fixed key if None.

    Returns:
        One number for each player, after any leading axes of `profile`.

    Raises:
        ValueError: If `profile` does not fit the game.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.kuhn_poker()
        print(eqg.regrets(game, game.uniform()))
        ```
    """
    return measure_gap(game, profile, key).regrets


@checked
def exploitability(
    game: AbstractGame, profile: Profile | list, key: Key | None = None
) -> Float[Array, "*batch"]:
    """The sum of the `regrets`, also called NashConv: exact or an estimate, as they are.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        key: Drives the search where the gap is estimated; a fixed key if None.

    Returns:
        One number for each profile.

    Raises:
        ValueError: If `profile` does not fit the game.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.kuhn_poker()
        print(eqg.exploitability(game, game.uniform()))
        ```
    """
    return measure_gap(game, profile, key).exploitability


def _utilities(game: AbstractGame, profile: Profile, key: Key) -> Array:
    return game.utilities(profile, key)


def _profile(game: AbstractGame, profile: Profile, key: Key) -> Profile:
    return profile


def _distance(game: AbstractGame, profile: Profile, key: Key) -> Scalar:
    distance = game.equilibrium_distance(profile, key)
    if distance is None:
        raise ValueError('The metric "distance" needs a game that knows its equilibrium.')
    return distance


METRICS: dict[str, Metric] = {
    "utilities": _utilities,
    "profile": _profile,
    "distance": _distance,
}


def metric_named(game: AbstractGame, name: str) -> Metric | AbstractRunningMetric | str:
    """The metric of this name in this game; or the name itself, for an attribute of the gap."""
    known = METRICS | dict(default_for(game, "metrics") or {})
    of = f" for a {type(game).__name__}"
    if name not in known and (owners := kinds_with_metric(name)):
        raise ValueError(f"There is no metric {name!r}{of}: only {' and '.join(owners)} has it.")
    name = choice("metric", name, (*GAP_METRICS, *known), of=of)
    return known.get(name, name)
