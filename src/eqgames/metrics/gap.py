"""A measured distance from equilibrium."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Gap(eqx.Module):
    """Each player's regret, with how far it can be trusted. Arrays may have a trials axis.

    If not `exact`, the regrets are estimates of a lower bound: the gains of the best deviations
    that a search found. An estimator builds one as `Gap(regrets, ...)`, from the fields below.
    """

    regrets: Float[Array, "*batch players"]
    """What each player would gain by deviating alone."""
    standard_errors: Float[Array, "*batch players"]
    """The sampling error of each regret; 0 if nothing was sampled."""
    informative: Bool[Array, "*batch"]
    """False if the search was blind, as where utilities have no gradient anywhere."""
    exact: bool = eqx.field(static=True)
    """Whether the regrets are exact, not estimates."""
    stakes: Float[Array, "*batch players"]
    """The size of the differences in payoff that each regret weighs up; 0 if none was seen."""
    rounding: Float[Array, "*batch players"]
    """How much regret the rounding of floating-point numbers could hide."""
    violation: Float[Array, "*batch"]
    """The most by which the profile breaks a shared constraint; 0 in a game with none."""
    feasible: Bool[Array, "*batch"]
    """Whether it keeps them all, to rounding. If not, no regret makes it an equilibrium."""

    def __init__(
        self,
        regrets: Any,
        standard_errors: Any = None,
        informative: Any = True,
        exact: bool = False,
        stakes: Any = None,
        rounding: Any = None,
        violation: Any = None,
        feasible: Any = None,
    ) -> None:
        self.regrets = jnp.asarray(regrets)
        self.standard_errors, self.stakes, self.rounding = (
            jnp.zeros_like(self.regrets) if given is None else jnp.asarray(given)
            for given in (standard_errors, stakes, rounding)
        )
        self.informative = jnp.asarray(informative, bool)
        self.exact = exact
        batch, dtype = self.informative.shape, self.regrets.dtype
        self.violation = jnp.asarray(np.zeros(batch, dtype) if violation is None else violation)
        self.feasible = jnp.asarray(np.ones(batch, bool) if feasible is None else feasible)

    @property
    def exploitability(self) -> Float[Array, "*batch"]:
        """The sum of the regrets."""
        return self.regrets.sum(axis=-1)

    @property
    def standard_error(self) -> Float[Array, "*batch"]:
        """The sampling error of `exploitability`."""
        return jnp.sqrt((self.standard_errors**2).sum(axis=-1))

    @property
    def upper_bounds(self) -> Float[Array, "*batch players"]:
        """What no regret exceeds: the regrets if `exact`, and infinite if only estimated."""
        return self.regrets if self.exact else jnp.full_like(self.regrets, jnp.inf)

    def within(self, tol: Array) -> Bool[Array, "*batch"]:
        """Whether the gap is within `tol` even after adding `rounding` and two standard errors.

        One number bounds the exploitability; one number for each player bounds each regret. An
        infeasible profile is within none.
        """
        counts = self.informative & self.feasible
        if jnp.ndim(tol) == 0:
            doubt = 2 * self.standard_error + self.rounding.sum(axis=-1)
            return counts & (self.exploitability + doubt <= tol)
        upper = self.regrets + 2 * self.standard_errors + self.rounding
        fits = (upper <= jnp.broadcast_to(tol, upper.shape)) & jnp.isfinite(upper)
        return counts & fits.all(axis=-1)
