"""Extragradient on particles' weights and positions, with a search for better actions."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from eqgames.core.checks import checked, count
from eqgames.core.result import no_failure
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Count, Index, Key, PerPlayer, Profile, Scalar
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.kinds import of_kind
from eqgames.metrics.action_scales import payoff_ranges
from eqgames.metrics.action_search import best_actions, points, slopes_at_support
from eqgames.solvers.base import AbstractSolver, Step
from eqgames.solvers.particles.swarm import Gradient, Swarm
from eqgames.strategies.cells import as_particles, with_atoms
from eqgames.strategies.continuous import Particles, Point

_SLOWEST_PACE, _FASTEST_PACE = 0.01, 10.0
_STEPS_TO_HALVE_NOISE = 200
_LIGHT_DAMPING, _FIRM_DAMPING = 0.04, 0.3
_STEPS_PER_DAMPING = 10_000
_SEARCHES_PER_CHECK = 5
_DRAWS_TO_SCORE = 4096


class ParticleState(NamedTuple):
    """The scale of the game, and the step sizes learned so far."""

    ranges: PerPlayer
    anchors: tuple[Particles, ...]
    strides: tuple[Array, ...]
    pace: Scalar
    """A factor on all steps, which follows how strongly the players react to one another."""


class ParticleExtragradient(AbstractSolver):
    r"""The default solver for a `ContinuousGame` of particles or points. It has no learning rate.

    With $V_i(a) = u_i(a, x_{-i})$, it takes extragradient steps on each particle's weight $p_k$
    and position $a_k$ along

    $$\frac{d}{dt} \log p_k = V_i(a_k) - u_i(x), \qquad \dot a_k = \nabla V_i(a_k)$$

    Step sizes start from the ranges of the payoffs and the widths of the spaces, and adapt. A pull
    towards a trailing average damps cycles, and is firmer in every second stretch of 10,000 steps.
    At intervals, each player's idlest particle moves to the best response that a search finds, so
    that a local equilibrium does not hold.

    Args:
        search_every: The steps between searches. The tolerance is tested at every fifth.

    Raises:
        ValueError: If `search_every` is below 1.

    Example:
        ```python
        import eqgames as eqg

        solver = eqg.ParticleExtragradient(search_every=100)
        ```
    """

    search_every: int = eqx.field(static=True)

    @checked
    def __init__(self, *, search_every: Count = 200) -> None:
        self.search_every = count("search_every", search_every)

    def check_interval(self) -> int:
        return _SEARCHES_PER_CHECK * self.search_every

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> ParticleState:
        if not all(isinstance(strategy, Point | Particles) for strategy in profile):
            raise ValueError(
                'ParticleExtragradient needs a ContinuousGame whose `strategy` is "particles" or '
                '"point". For other games and strategies, use `Discrete` with BRE.'
            )
        ranges = payoff_ranges(stop_gradient(of_kind(game, AbstractActionGame, self)))
        _, anchors, strides = zip(*(Swarm.start(as_particles(s)) for s in profile), strict=True)
        return ParticleState(ranges, anchors, strides, jnp.ones((), ranges.dtype))

    def step(
        self, game: AbstractGame, profile: Profile, state: ParticleState, index: Index, key: Key
    ) -> Step:
        game = of_kind(game, AbstractActionGame, self)
        swarms = list(map(Swarm, map(as_particles, profile), state.anchors, state.strides))
        pace = state.pace
        if game.is_sampled(profile):
            pace = jnp.minimum(pace, 1 / (1 + index.astype(pace.dtype) / _STEPS_TO_HALVE_NOISE))

        # Light damping is faster. Firm damping also settles on an equilibrium that repels, as in a
        # cycle of three players, so they take turns for as long as the run lasts.
        damping = jnp.where(index // _STEPS_PER_DAMPING % 2, _FIRM_DAMPING, _LIGHT_DAMPING)

        here = _gradients(game, swarms, state.ranges, key)
        scouts = [
            s._replace(particles=s.moved(p, pace, damping))
            for s, p in zip(swarms, here, strict=True)
        ]
        ahead = _gradients(game, scouts, state.ranges, key)
        length, change = jnp.stack(list(map(Swarm.squared_lengths, swarms, here, ahead))).sum(0)
        next_pace = jnp.where(change > 0.25 * length, 0.8 * pace, 1.02 * pace)
        swarms = [
            s.stepped(a, b, pace, damping) for s, a, b in zip(swarms, here, ahead, strict=True)
        ]

        # Halfway through each interval, so that the players adjust before they are measured.
        swarms = jax.lax.cond(
            index % self.search_every == self.search_every // 2,
            lambda: _relocate(game, swarms, ahead, state.ranges, key),
            lambda: swarms,
        )
        moved, anchors, strides = zip(*swarms, strict=True)
        profile = tuple(
            with_atoms(old, new.positions, new.logits)
            for old, new in zip(profile, moved, strict=True)
        )
        next_pace = jnp.clip(next_pace, _SLOWEST_PACE, _FASTEST_PACE)
        state = ParticleState(state.ranges, anchors, strides, next_pace)
        return Step(profile, state, pace, no_failure())


def _gradients(
    game: AbstractActionGame, swarms: list[Swarm], ranges: PerPlayer, key: Key
) -> list[Gradient]:
    profile = tuple(swarm.particles for swarm in swarms)
    parts = zip(swarms, slopes_at_support(game, profile, key), ranges, strict=True)
    return [swarm.gradient(values / unit, slopes / unit) for swarm, (values, slopes), unit in parts]


def _relocate(
    game: AbstractActionGame,
    swarms: list[Swarm],
    gradients: list[Gradient],
    ranges: PerPlayer,
    key: Key,
) -> list[Swarm]:
    search_key, score_key = jr.split(jr.fold_in(key, 1))
    game, profile = stop_gradient((game, tuple(swarm.particles for swarm in swarms)))
    best = points(game, best_actions(game, profile, jr.split(search_key, 4)))
    utilities = game.against(profile, score_key, _DRAWS_TO_SCORE)
    gains = (utilities(best) - utilities(profile)) / ranges
    return list(map(Swarm.joined_by, swarms, (point.action for point in best), gains, gradients))
