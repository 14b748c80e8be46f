"""A tolerance that follows what is at stake near the answer."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqgames.core.checks import checked, hyperparameter, real_array
from eqgames.core.result import Result
from eqgames.core.types import ArrayLike, Number, Scalar
from eqgames.metrics.gap import Gap

_ROUNDINGS = 4


class Tolerance(eqx.Module):
    """Holds each player's regret to a share of their `Gap.stakes`, which no unplayed fine changes.

    Pass it to `solve` or `register_kind` as `tol`.

    Args:
        share: The share of the stakes.
        least: A floor on the tolerance: one number, or one for each player.
        most: A ceiling, likewise. Up to it, the tolerance also gives way to rounding; and it is
            the tolerance where the estimator reports no stakes.

    Raises:
        ValueError: If `share` is negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        solution = eqg.solve(eqg.get_game("shapley"), key=jr.key(0), tol=eqg.Tolerance(1e-4))
        print(solution.tol)
        ```
    """

    share: Scalar
    least: Array
    most: Array | None

    @checked
    def __init__(
        self, share: Number, *, least: ArrayLike = 0.0, most: ArrayLike | None = None
    ) -> None:
        self.share = hyperparameter("share", share, sign="non-negative")
        self.least = real_array("least", least)
        self.most = None if most is None else real_array("most", most)

    def at(self, gap: Gap) -> Float[Array, "*batch players"]:
        """The most regret that each player may have in this gap."""
        stakes = jnp.nan_to_num(gap.stakes, posinf=0)
        limit = jnp.maximum(self.share * stakes, jnp.broadcast_to(self.least, stakes.shape))
        if self.most is None:
            return limit
        limit = jnp.where(stakes > 0, jnp.fmax(limit, _ROUNDINGS * gap.rounding), jnp.inf)
        return jnp.minimum(limit, jnp.broadcast_to(self.most, stakes.shape))


def explained(result: Array, gap: Gap, tol: Array) -> Array:
    """`result`, with `IMPRECISE` for a trial that only rounding keeps from a verdict.

    `tol` has the gap's leading axes, and one for the players if it bounds each regret.
    """
    regrets, rounding = gap.regrets, gap.rounding
    if tol.ndim < regrets.ndim:
        regrets, rounding = (x.sum(axis=-1, keepdims=True) for x in (regrets, rounding))
        tol = tol[..., None]
    unresolved = (regrets <= tol + _ROUNDINGS * rounding).all(axis=-1)
    hidden = gap.feasible & unresolved & (2 * rounding > tol).any(axis=-1)
    undecided = (result == int(Result.OUT_OF_STEPS)) | (result == int(Result.STOPPED))
    return jnp.where(undecided & hidden, int(Result.IMPRECISE), result)
