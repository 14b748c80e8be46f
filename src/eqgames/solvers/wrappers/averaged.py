"""The running average of a solver's answers."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from eqgames.core.checks import checked, count, hyperparameter
from eqgames.core.control import branch
from eqgames.core.trees import float_dtype
from eqgames.core.types import Count, Index, Key, Number, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame
from eqgames.solvers.base import AbstractSolver, AbstractWrapper, Step
from eqgames.strategies.base import mix

# Late steps change an average by less than float32 can hold, so they are gathered in blocks.
_BLOCK = 512


class AveragedState(eqx.Module):
    """The wrapped solver's state, and the average of its answers in two parts."""

    inner: Tree
    settled: Profile
    recent: Profile
    share: Scalar
    """The weight of `recent`, the average over the current block."""


class Averaged(AbstractWrapper):
    r"""Answers with the average of the profiles that a solver gives, one for each step.

    $$\bar x_k = \bar x_{k-1} + \frac{p + 1}{k + p} (x_k - \bar x_{k-1})$$

    On finite games it averages probabilities, and in a tree realisation plans, never logits. A
    strategy with no `mix` of its own, such as a network, is averaged leaf by leaf. The solver
    itself runs undisturbed.

    Args:
        solver: Any solver.
        after: How many steps to leave out at the start. Through them the answer is the solver's.
        power: $p$, which weighs step $k$ about as $k^p$: 0 is the plain mean, and 1 is exactly
            linear weighting.

    Raises:
        ValueError: If `after` or `power` is negative.

    Example:
        ```python
        import eqgames as eqg, optax

        solver = eqg.Averaged(eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(0.1)), after=100)
        ```
    """

    solver: AbstractSolver
    after: Int[Array, ""]
    power: Scalar

    @checked
    def __init__(self, solver: AbstractSolver, *, after: Count = 0, power: Number = 0.0) -> None:
        self.solver = solver
        self.after = jnp.asarray(count("after", after, minimum=0), jnp.int32)
        self.power = hyperparameter("power", power, sign="non-negative")

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> AveragedState:
        inner = self.solver.init(game, profile, key)
        start = self.solver.answer(game, profile, inner)
        return AveragedState(inner, start, start, jnp.zeros((), float_dtype(profile)))

    def step(
        self, game: AbstractGame, profile: Profile, state: AveragedState, index: Index, key: Key
    ) -> Step:
        step = self.solver.step(game, profile, state.inner, index, key)
        latest = self.solver.answer(game, step.profile, step.state)
        terms = jnp.maximum(index + 1 - self.after, 1)
        weight = ((self.power + 1) / (terms + self.power)).astype(state.share.dtype)
        settled, share = branch(
            index % _BLOCK == 0,
            lambda: (self.answer(game, profile, state), jnp.zeros_like(state.share)),
            lambda: (state.settled, state.share),
        )
        share += weight * (1 - share)
        state = AveragedState(step.state, settled, mix(state.recent, latest, weight / share), share)
        return Step(step.profile, state, step.elapsed, step.result)

    def answer(self, game: AbstractGame, profile: Profile, state: AveragedState) -> Profile:
        return mix(state.settled, state.recent, state.share)
