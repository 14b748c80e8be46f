"""What a call of `solve` holds fixed, and what it does to all trials at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqgames.core.types import Key, Profile
from eqgames.games.base import AbstractGame
from eqgames.metrics.gap import Gap
from eqgames.metrics.judge import Judge
from eqgames.metrics.registry import Metric
from eqgames.running.schedule import Schedule
from eqgames.running.trial import each_trial, measuring_key
from eqgames.solvers.base import AbstractSolver
from eqgames.storage.solution import History, Trial


class Job(eqx.Module):
    """What stays fixed through one call of `solve`."""

    game: AbstractGame
    solver: AbstractSolver
    judge: Judge
    key: Key
    metrics: dict[str, Metric | str]
    """A string is an attribute of the gap."""
    schedule: Schedule = eqx.field(static=True)

    def answer(self, trial: Trial) -> Profile:
        """The solver's answer in one trial."""
        return self.solver.answer(self.game, trial.iterate, trial.solver_state)

    def stats(self, trial: Trial) -> dict[str, Array]:
        """What the solver has counted in one trial."""
        stats = self.solver.stats(self.game, trial.iterate, trial.solver_state)
        if not (isinstance(stats, dict) and all(isinstance(name, str) for name in stats)):
            raise ValueError(f"`{type(self.solver).__name__}.stats` must return a dict by name.")
        return _as_arrays(stats)

    def _key(self, trial: Trial) -> Key:
        return measuring_key(self.key, trial.number, trial.steps)

    @eqx.filter_jit
    def measure(self, trials: Trial) -> Gap:
        """The gap of each trial's answer."""
        measure = self.judge.measure
        return each_trial(lambda t: measure(self.game, self.answer(t), self._key(t)), trials)

    @eqx.filter_jit
    def observe(self, trials: Trial, gap: Gap) -> History:
        """One row of the history."""

        def observe(trial: Trial, gap: Gap) -> History:
            profile, key = self.answer(trial), self._key(trial)
            values = {
                name: getattr(gap, m) if isinstance(m, str) else m(self.game, profile, key)
                for name, m in self.metrics.items()
            }
            return History(trial.steps, trial.time, _as_arrays(values), gap.exact)

        return each_trial(observe, trials, gap)


def _as_arrays(values: dict) -> dict:
    return jax.tree.map(lambda v: jnp.asarray(v) if eqx.is_array_like(v) else v, values)
