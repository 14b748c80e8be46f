"""Discrete time: one step is one Optax update."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from eqgames.core.checks import checked
from eqgames.core.trees import trained
from eqgames.core.types import Index, Key, Profile, Tree
from eqgames.dynamics.base import AbstractDynamics, Variables
from eqgames.games.base import AbstractGame
from eqgames.solvers.base import AbstractSolver, Step
from eqgames.solvers.optimizers import Clock, Optimizer, ascend
from eqgames.strategies.base import project
from eqgames.tracing.closures import ByValue


class DiscreteState(eqx.Module):
    """The dynamics' other variables and the optimisers' states."""

    learned: Tree
    memory: Tree
    profile_optimizers: tuple[Tree, ...]
    learned_optimizers: tuple[Tree, ...]
    clocks: tuple[Clock, ...]


class Discrete(AbstractSolver):
    r"""Steps a dynamics with an Optax optimiser; `optax.sgd(η)` gives $x + \eta \dot x$.

    Each step advances the time axis by the learning rate; by the mean, if players have their own.

    Args:
        dynamics: The method.
        optimizer: One optimiser, or a list with one for each player.
        responder_optimizer: For what the responder learns, if not `optimizer`. A list needs
            a responder that learns one thing for each player, as an ensemble does.

    Example:
        ```python
        import eqgames as eqg, optax

        solver = eqg.Discrete(eqg.get_dynamics("BRE"), optax.adam(1e-3))
        ```
    """

    dynamics: AbstractDynamics
    _optimizer: ByValue = eqx.field(static=True)
    _responder_optimizer: ByValue = eqx.field(static=True)

    @checked
    def __init__(
        self,
        dynamics: AbstractDynamics,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        responder_optimizer: Optimizer | Sequence[Optimizer] | None = None,
    ) -> None:
        self.dynamics = dynamics
        self._optimizer = ByValue(optimizer)
        self._responder_optimizer = ByValue(
            optimizer if responder_optimizer is None else responder_optimizer
        )

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> DiscreteState:
        variables = self.dynamics.init(game, profile, key)
        players = _share_out("optimizer", self._optimizer.value, profile)
        responders = _share_out(
            "responder_optimizer", self._responder_optimizer.value, variables.learned
        )
        return DiscreteState(
            variables.learned,
            variables.memory,
            tuple(optimizer.init(trained(part)) for optimizer, part in players),
            tuple(optimizer.init(trained(part)) for optimizer, part in responders),
            tuple(Clock.start(optimizer, part) for optimizer, part in players),
        )

    def step(
        self, game: AbstractGame, profile: Profile, state: DiscreteState, index: Index, key: Key
    ) -> Step:
        players = _share_out("optimizer", self._optimizer.value, profile)
        ticks = [c.tick(optimizer) for c, (optimizer, _) in zip(state.clocks, players, strict=True)]
        sizes = jnp.stack([size for size, _ in ticks])
        variables = Variables(profile, state.learned, state.memory)
        direction, result = self.dynamics.direction(
            game, variables, key, jnp.broadcast_to(sizes, (len(profile),))
        )
        profile, profile_states = _update(
            self._optimizer.value, profile, direction.profile, state.profile_optimizers
        )
        learned, learned_states = _update(
            self._responder_optimizer.value,
            state.learned,
            direction.learned,
            state.learned_optimizers,
        )
        clocks = tuple(clock for _, clock in ticks)
        state = DiscreteState(learned, direction.memory, profile_states, learned_states, clocks)
        return Step(profile, state, sizes.mean(), result)

    def may_overrun(self) -> bool:
        return type(self) is Discrete  # A subclass may read its state.


def _share_out(name: str, optimizers: Tree, tree: Tree) -> list[tuple[Optimizer, Tree]]:
    """Pair each optimiser with the part of `tree` that it trains."""
    if not jax.tree.leaves(tree):
        return []
    if isinstance(optimizers, Optimizer):
        return [(optimizers, tree)]
    if not isinstance(tree, tuple):
        raise ValueError(
            "This responder learns one thing for all players: give `responder_optimizer` "
            "a single optimiser."
        )
    if len(optimizers) != len(tree):
        raise ValueError(f"`{name}` lists {len(optimizers)} optimisers for {len(tree)} players.")
    return list(zip(optimizers, tree, strict=True))


def _update(optimizers: Tree, tree: Tree, direction: Tree, states: tuple) -> tuple[Tree, tuple]:
    if not states:
        return tree, states
    if isinstance(optimizers, Optimizer):
        moved, state = ascend(optimizers, tree, direction, states[0])
        return project(moved), (state,)
    parts, states = zip(*map(ascend, optimizers, tree, direction, states), strict=True)
    return project(parts), states
