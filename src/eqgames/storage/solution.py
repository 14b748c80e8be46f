"""What `solve` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqgames.core.checks import is_traced
from eqgames.core.result import Result
from eqgames.core.trees import take
from eqgames.core.types import Profile, Self, Tree
from eqgames.dynamics.base import AbstractDynamics
from eqgames.metrics.gap import Gap
from eqgames.responders.base import AbstractResponder
from eqgames.solvers.base import AbstractSolver
from eqgames.strategies.landmarks import landmarks


class Trial(eqx.Module):
    """All that is needed to go on with a trial. Arrays may have a leading trials axis."""

    number: Int[Array, "*batch"]
    iterate: Profile
    solver_state: Tree
    steps: Int[Array, "*batch"]
    time: Float[Array, "*batch"]
    time_rounding: Float[Array, "*batch"]
    """What rounding has added to `time`, which float32 would let grow to a visible error."""
    result: Int[Array, "*batch"]


class History(eqx.Module):
    """What one call of `solve` recorded: `history["exploitability"]`, for example.

    Arrays have an axis of records, after the trials axis if there is one. A trial that has ended
    repeats its last record.
    """

    steps: Int[Array, "*records"]
    """The number of steps taken at each record."""
    time: Float[Array, "*records"]
    """The time at each record: the sum of the step sizes."""
    metrics: dict[str, Any]
    """Each metric's values, by name."""
    exact: bool = eqx.field(static=True)
    """Whether recorded regrets and exploitability are exact, not estimates."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.metrics:
            raise KeyError(
                f"The history has {sorted(self.metrics)} but no {name!r}: "
                "ask for it with `solve(..., metrics=[...])`."
            )
        return self.metrics[name]

    def __contains__(self, name: str) -> bool:
        return name in self.metrics


class Solution(eqx.Module):
    """The outcome of `solve`. With `trials=n`, every array has a leading axis of length n."""

    profile: Profile
    """The solver's answer. How near it is to an equilibrium is what `gap` says."""
    history: History
    """The metrics along the way."""
    gap: Gap
    """The measured regrets of `profile`."""
    state: Trial
    """What `solve(..., init=solution)` resumes from. Its contents are not public."""
    solver: str = eqx.field(static=True)
    """Which solver ran."""
    stats: dict[str, Any]
    """What the solver counted, by name."""
    tol: Array | None = None
    """What `gap` was held to: a bound on the exploitability, or one on each player's regret."""
    _result: Int[Array, "*trials"] | None = None
    """`state.result`, with `IMPRECISE` told apart, where there was a tolerance."""

    @property
    def result(self) -> Int[Array, "*trials"]:
        """Each trial's `Result`."""
        return self.state.result if self._result is None else self._result

    @property
    def steps(self) -> Int[Array, "*trials"]:
        """The steps that each trial has taken, those before any resumption included."""
        return self.state.steps

    @property
    def exploitability(self) -> Float[Array, "*trials"]:
        """The exploitability of `profile`: an estimate of a lower bound unless `gap.exact`."""
        return self.gap.exploitability

    @property
    def multipliers(self) -> Float[Array, "*trials limits"]:
        """The prices of the shared inequalities, and then of the equalities; empty if none."""
        if "multipliers" in self.stats:
            return self.stats["multipliers"]
        return jnp.zeros((*self.result.shape, 0), self.gap.regrets.dtype)

    def trial(self, index: Any) -> Self:
        """The solution of one trial. With no trials axis, trial 0 is the solution itself."""
        trials = self.result.shape[0] if self.result.ndim else 1
        if not is_traced(index) and not -trials <= index < trials:
            raise IndexError(f"There is no trial {index}: the solution has {trials}.")
        return take(self, index) if self.result.ndim else self

    def best(self) -> Self:
        """The solution of the trial with the lowest exploitability, over all leading axes."""
        if not self.result.ndim:
            return self
        return take(self, jnp.unravel_index(best_index(self), self.result.shape))

    def equilibria(self, within: float = 0.01) -> list[tuple[Self, int]]:
        """The distinct equilibria among the converged trials, the most often found first.

        Args:
            within: How far apart two trials' strategies may be and count as one: in probability,
                or as a share of the action's range. In a tree, what a player would do where their
                own moves never lead does not count.

        Returns:
            For each, the solution of its least exploitable trial and how many trials found it.

        Example:
            ```python
            import eqgames as eqg, jax.random as jr

            battle = eqg.NormalFormGame([[[3, 0], [0, 2]], [[2, 0], [0, 3]]])
            for found, count in eqg.solve(battle, key=jr.key(0), trials=16).equilibria():
                print(count, found.profile[0].probs)
            ```
        """
        groups = equilibrium_groups(self, within)
        return [(take(self, np.unravel_index(g[0], self.result.shape)), len(g)) for g in groups]

    def __repr__(self) -> str:
        if not isinstance(self.result, jax.Array | np.ndarray) or is_traced(self):
            return f"Solution(solver={self.solver!r}, result={self.result!r})"
        codes, counts = np.unique(np.asarray(self.result), return_counts=True)
        results = [Result(code) for code in codes.tolist()]
        tally = [
            (f"{count} " if self.result.ndim else "") + result.name.lower().replace("_", " ")
            for result, count in zip(results, counts, strict=True)
        ]
        fewest, most = int(self.steps.min()), int(self.steps.max())
        lines = [
            f"Solution by {self.solver}",
            f"  result:         {', '.join(tally)}",
            f"  steps:          {most:,}"
            if fewest == most
            else f"  steps:          {fewest:,} to {most:,}",
            f"  exploitability: {_summarise(self.gap)}",
            *_describe_tolerance(self),
            *_describe_violation(self),
            *(f"  {result.message}" for result in results if result > Result.CONVERGED),
        ]
        return "\n".join(lines)


def best_index(solution: Solution) -> Int[Array, ""]:
    """The flat index of the lowest exploitability, of those whose gap shows anything."""
    usable = solution.gap.informative & ~jnp.isnan(solution.exploitability)
    gap = solution.gap
    # An infeasible profile may have no regret, so it is chosen only if all are, by its violation.
    values = jnp.where(gap.feasible, gap.exploitability, jnp.inf)
    values = jnp.where(gap.feasible.any(), values, gap.exploitability + gap.violation)
    return jnp.where(usable, values, jnp.inf).argmin()


def equilibrium_groups(solution: Solution, within: float = 0.01) -> list[list[int]]:
    """The flat indices of the trials that found each equilibrium, the least exploitable first."""
    if is_traced(solution):
        raise ValueError("The solution is traced: list its equilibria outside jit, vmap and grad.")
    if not within >= 0:
        raise ValueError(f"`within` must be a number of at least 0, not {within}.")
    order = np.argsort(np.ravel(solution.exploitability), kind="stable")
    converged = order[np.ravel(solution.result)[order] == Result.CONVERGED]
    if not converged.size:
        return []
    marks = landmarks(solution.profile, solution.result.shape)[converged]
    groups, left = [], np.ones(len(converged), bool)
    while left.any():
        alike = left & (np.abs(marks - marks[left.argmax()][None]).max(axis=1, initial=0) <= within)
        groups.append(converged[alike].tolist())
        left &= ~alike
    return sorted(groups, key=len, reverse=True)


def _summarise(gap: Gap) -> str:
    values = np.asarray(gap.exploitability)
    text = f"{values.mean():.3g}"
    if values.size > 1:
        text = f"mean {text}, best {np.fmin.reduce(values, None):.3g}, worst {values.max():.3g}"
    if gap.exact:
        return f"{text} (exact)"
    if not np.all(gap.informative):
        return f"{text} (an estimate from a search that found no gradient: it shows nothing)"
    return f"{text} (a lower-bound estimate, standard error {np.mean(gap.standard_error):.1g})"


def _describe_tolerance(solution: Solution) -> list[str]:
    if solution.tol is None:
        return []
    tol = np.asarray(solution.tol)
    low, high = (f"{end:.3g}" for end in (tol.min(), tol.max()))
    each = " on each regret" if tol.ndim > solution.state.result.ndim else ""
    return [f"  tolerance:      {low if low == high else f'{low} to {high}'}{each}"]


def _describe_violation(solution: Solution) -> list[str]:
    if "multipliers" not in solution.stats:
        return []
    verdict = "within rounding" if np.all(solution.gap.feasible) else "infeasible"
    return [f"  violation:      {np.max(np.asarray(solution.gap.violation)):.3g} ({verdict})"]


def describe(part: Any) -> str:
    """A solver's composition, such as `Discrete(ExploitabilityDescent(EnsembleResponder))`."""

    def is_part(node: Any) -> bool:
        return isinstance(node, AbstractSolver | AbstractDynamics | AbstractResponder)

    fields = [getattr(part, field.name) for field in dataclasses.fields(part)]
    inner = ", ".join(describe(x) for x in jax.tree.leaves(fields, is_leaf=is_part) if is_part(x))
    return type(part).__name__ + (f"({inner})" if inner else "")
