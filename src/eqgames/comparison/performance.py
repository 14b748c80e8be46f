"""How one solver did in a comparison."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from eqgames.core.result import is_failure
from eqgames.core.types import Profile


class Performance(eqx.Module):
    """How one solver did in a comparison. Arrays are NumPy's, and empty if it refused the game.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        comparison = eqg.compare(eqg.saddle(), ["SG", "EG"], key=jr.key(0), steps=100)
        print(comparison["EG"].mean[-1], comparison["EG"].seconds[-1])
        ```
    """

    steps: Int[np.ndarray, " records"]
    """The number of steps taken at each record."""
    seconds: Float[np.ndarray, " records"]
    """The wall time of those steps, for all trials together, without compiling or measuring.

    It stops growing once every trial has diverged.
    """
    values: Float[np.ndarray, "trials records"]
    """The metric; NaN once a trial has diverged, and where the gap's search found no gradient."""
    result: Int[np.ndarray, " trials"]
    """Each trial's `Result`. A metric that is not finite counts as `NOT_FINITE`."""
    compile_seconds: float
    """The wall time of tracing, compiling and starting."""
    profile: Profile | None = None
    """Each trial's last finite profile, along a leading axis."""
    refusal: str | None = None
    """Why the solver refused the game, if it did."""

    @property
    def diverged(self) -> Bool[np.ndarray, " trials"]:
        """Whether each trial ended in a failure."""
        return is_failure(self.result)

    @property
    def mean(self) -> Float[np.ndarray, " records"]:
        """The metric's mean over the trials that had not diverged by each record."""
        return mean_and_error(self.values)[0]

    @property
    def standard_error(self) -> Float[np.ndarray, " records"]:
        """The standard error of `mean`; NaN with fewer than two such trials."""
        return mean_and_error(self.values)[1]


def refused(reason: str) -> Performance:
    """The performance of a solver that cannot run on the game."""
    none = np.zeros(0, int)
    return Performance(none, np.zeros(0), np.zeros((0, 0)), none, 0.0, refusal=reason)


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean along the first axis and its standard error, leaving out what is not finite."""
    usable = np.isfinite(values)
    trials = usable.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = np.sum(values, axis=0, where=usable, dtype=float) / trials
        squares = np.sum((values - mean) ** 2, axis=0, where=usable)
        error = np.sqrt(squares / (trials * (trials - 1)))
    return mean, error


def metric_label(metric: str, exact: bool) -> str:
    """What a table or an axis calls a metric."""
    if metric == "wasserstein":
        return "Wasserstein distance (estimate)"
    if metric == "exploitability":
        return metric if exact else "exploitability (lower-bound estimate)"
    name = "distance to equilibrium" if metric == "distance" else metric
    return name if exact else f"{name} (estimate)"
