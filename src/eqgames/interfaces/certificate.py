"""A gap between proven bounds."""

import decimal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from eqgames.core.checks import is_traced
from eqgames.core.types import ArrayLike, Profile
from eqgames.interfaces.gap import Gap, digits


class Certificate(Gap):
    """What `certify` returns. Arrays may have a trials axis.

    The `regrets` are proven lower bounds, unless there is a `reason`: then they may be estimates.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.cournot()
        proof = eqg.certify(game, game.profile([0.1, 0.3]))
        print(proof.regrets, proof.upper_bounds, proof.deviations[0].action)
        ```
    """

    deviations: Profile | None
    """Each player's best deviation found, as a strategy; None if nothing was searched."""
    reason: str | None = eqx.field(static=True)
    """Why an upper bound is infinite; None if none is."""

    def __init__(
        self, gap: Gap, upper_bounds: ArrayLike, deviations: Profile | None, reason: str | None
    ) -> None:
        for name, value in vars(gap).items():
            setattr(self, name, value)
        self.upper_bounds = jnp.asarray(upper_bounds)
        self.deviations = deviations
        self.reason = reason

    def within(self, tol: ArrayLike) -> Bool[Array, "*batch"]:
        """Whether the gap is proven to be within `tol`: one number, or one for each player."""
        tol = jnp.asarray(tol)
        if tol.ndim == 0:
            return self.feasible & (self.upper_bounds.sum(axis=-1) <= tol)
        fits = self.upper_bounds <= jnp.broadcast_to(tol, self.upper_bounds.shape)
        return self.feasible & fits.all(axis=-1)

    def __repr__(self) -> str:
        if not eqx.is_array(self.regrets) or is_traced(self):
            return f"Certificate(regrets={self.regrets!r}, upper_bounds={self.upper_bounds!r})"
        trials = np.ndindex(self.regrets.shape[:-1])
        lines = [f"exploitability {bounds_in_words(self, trial)}" for trial in trials]
        if self.regrets.ndim > 1:
            lines = [f"trial {number}: {line}" for number, line in enumerate(lines)]
        lines += [f"No proof, because {self.reason}."] if self.reason else []
        return "\n  ".join(["Certificate", *lines])


def bounds_in_words(certificate: Certificate, trial: tuple[int, ...] = ()) -> str:
    """One trial's exploitability, and whether it is exact, between proven bounds or an estimate."""
    gaps = certificate.regrets, certificate.upper_bounds
    lower, upper = (float(np.asarray(gap, float)[trial].sum()) for gap in gaps)
    if certificate.exact:
        return f"{lower:.3g} (exact)"
    if not np.isfinite(upper):
        return f"{lower:.3g} (a lower-bound estimate)"
    low, high = digits(lower, decimal.ROUND_FLOOR), digits(upper)
    return f"between {low} and {high} (proven bounds)"
