r"""Mirror-prox (Nemirovski, 2004) on particles: entropic in weights, Euclidean in positions.

$$\log p_k \mathrel{+}= \eta c (V(a_k) - u), \qquad a_k \gets \Pi(a_k + \eta s_k \nabla V(a_k))$$

This step is taken once to look ahead, and again from the same start with the gradients found there:
the conic particle mirror-prox of Wang and Chizat (2025), who treat two-player zero-sum games. The
adaptive $\eta$ and $s_k$, the clipping, the anchors and the relocation are our own heuristics.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count
from eqgames.core.names import stored_as, tagged
from eqgames.core.result import no_failure
from eqgames.core.trees import select, stop_gradient
from eqgames.core.types import Count, Index, Key, PerPlayer, Profile, Scalar, Tree, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.integers import refuse_integers
from eqgames.interfaces.joint_spaces import parted
from eqgames.interfaces.solver import AbstractSolver, Step
from eqgames.kinds.continuous.actions import AbstractActionGame, needs_spaces
from eqgames.kinds.continuous.probing import payoff_ranges
from eqgames.kinds.continuous.search import best_actions, gradients_at_support, points
from eqgames.kinds.continuous.strategies import Particles, as_particles, is_listed, with_atoms
from eqgames.kinds.continuous.windows import Window, joint_window

# Payoffs are in units of their ranges, and positions in widths. The values are empirical.
_WEIGHT_STEP = 2.0  # c: the log-weights' step size.
_SHORTEST_STEP, _LONGEST_STEP = 1e-9, 0.1  # Bounds on s_k, which starts at the longest.
_NEWCOMER_STEP = 1e-5  # A long one would throw a particle off the narrow peak it was put on.
_LEAST_SCALE, _MOST_SCALE = 0.01, 10.0  # Bounds on η.
# s_k shrinks where looking ahead leaves less than a quarter of its gradient; η, where that changes
# the step by over a quarter in squared length. Both grow more slowly, so as to stay mostly stable.
_OVERSHOOT, _STEP_FACTORS, _SCALE_FACTORS = 0.25, (0.7, 1.05), (0.8, 1.02)
_STEPS_TO_HALVE_NOISE = 200  # Where utilities are sampled, η falls like 1/t to average out noise.
_LONGEST_MOVE = 0.1  # A trust region.
_STEEPEST = 1e12  # Stands for an infinite gradient, such as a square root's at 0.
_LOWEST_LOGIT = -16.0  # Too light to matter, yet able to come back.
_TRAILING = 0.04  # The share of the way to the particles that the anchors go in a step.
# Light damping is faster. Firm damping also settles on an equilibrium that repels, as in a cycle of
# three players, so they take turns for as long as the run lasts.
_LIGHT_DAMPING, _FIRM_DAMPING, _STEPS_PER_DAMPING = 0.04, 0.3, 10_000
_LEAST_GAIN = 1e-6  # A smaller one could be rounding in float32.
_HEAVIEST_NEWCOMER = 0.1  # Its weight is its gain, capped so as not to upset the others.
_DRAWS_TO_SCORE = 4096  # Fresh ones, since the search overfits its own.
_SEARCHES_PER_CHECK = 5  # Measuring the gap is a search too, and a dearer one.


class Gradient(NamedTuple):
    """The gradient in each particle's log-weight and position."""

    advantages: Float[Array, " particles"]
    spatial: Array


def _dot(a: Array, b: Array) -> Float[Array, " particles"]:
    return (a * b).sum(axis=tuple(range(1, a.ndim)))


class Swarm(NamedTuple):
    """Particles, with what the solver remembers of each."""

    particles: Particles
    anchors: Particles
    """A trailing average. Drawing the particles towards it damps slow cycles."""
    step_sizes: Float[Array, " particles"]
    """s_k: each position's own step size."""
    factors: Array
    """Of the window, in whose widths the positions move."""

    def widths(self, positions: Array) -> Array:
        """The length of a large move."""
        return Window(self.particles.space, self.factors).widths(positions)

    def _feasible(self, gradient: Gradient) -> Array:
        return self.particles.space.tangent(self.particles.positions, gradient.spatial)

    def moved(self, gradient: Gradient, scale: Scalar, damping: Scalar) -> Particles:
        """The particles after one step, which also goes `damping` of the way to the anchors."""
        now, space = self.particles, self.particles.space
        damped, widths = _towards(now, self.anchors, damping), self.widths(now.positions)
        within = tuple(range(1, widths.ndim))
        moves = scale * jnp.expand_dims(self.step_sizes, within) * gradient.spatial
        moves = space.tangent(now.positions, moves + (damped.positions - now.positions) / widths)
        moves /= jnp.maximum(jnp.abs(moves).max(axis=within, keepdims=True) / _LONGEST_MOVE, 1)
        positions = space.project(now.positions + moves * widths)
        logits = damped.logits + jnp.clip(scale * _WEIGHT_STEP * gradient.advantages, -1, 1)
        return Particles(positions, jnp.maximum(jax.nn.log_softmax(logits), _LOWEST_LOGIT), space)

    def stepped(self, here: Gradient, ahead: Gradient, scale: Scalar, damping: Scalar) -> "Swarm":
        """The swarm after following `ahead`, with shorter steps where looking ahead overshot."""
        first, second = self._feasible(here), self._feasible(ahead)
        overshot = _dot(first, second) < _OVERSHOOT * _dot(first, first)
        step_sizes = jnp.where(overshot, *(f * self.step_sizes for f in _STEP_FACTORS))
        return Swarm(
            self.moved(ahead, scale, damping),
            _towards(self.anchors, self.particles, _TRAILING),
            jnp.clip(step_sizes, _SHORTEST_STEP, _LONGEST_STEP),
            self.factors,
        )

    def squared_lengths(self, here: Gradient, ahead: Gradient) -> Float[Array, " 2"]:
        """Of a step along `here`, and of the change that `ahead` makes to it."""
        probs, sizes = self.particles.probs, self.step_sizes

        def squared_length(advantages: Array, spatial: Array) -> Scalar:
            centred = advantages - (probs * advantages).sum()
            return (probs * (_WEIGHT_STEP * centred**2 + sizes * _dot(spatial, spatial))).sum()

        first, second = self._feasible(here), self._feasible(ahead)
        change = squared_length(ahead.advantages - here.advantages, second - first)
        return jnp.stack([squared_length(here.advantages, first), change])

    def joined_by(self, action: Array, gain: Scalar, gradient: Gradient) -> "Swarm":
        """The swarm with its idlest particle moved to `action`, if that has something to gain.

        The idlest is the one that is least missed when its weight goes to its nearest neighbour.
        """
        positions, space = self.particles.positions, self.particles.space
        probs, widths = self.particles.probs, self.widths(positions)
        if len(probs) == 1:
            # A lone particle jumps only for a gain that its gradient does not lead to.
            foreseen = _dot(gradient.spatial, (action[None] - positions) / widths)[0]
            moved = Particles(action[None], self.particles.logits, space)
            jumped = Swarm(
                moved, moved, jnp.full_like(self.step_sizes, _NEWCOMER_STEP), self.factors
            )
            return select(gain > _LEAST_GAIN + 2 * jnp.abs(foreseen), jumped, self)
        apart = (positions[:, None] - positions[None]) / widths[None]
        distances = jax.vmap(_dot)(apart, apart)
        distances = jnp.where(jnp.eye(len(probs), dtype=bool), jnp.inf, distances)
        idlest = (probs * distances.min(axis=1)).argmin()
        probs = probs.at[distances[idlest].argmin()].add(probs[idlest])
        probs = probs.at[idlest].set(jnp.clip(gain, _LEAST_GAIN, _HEAVIEST_NEWCOMER))
        particles = Particles(positions.at[idlest].set(action), jnp.log(probs), space)
        joined = Swarm(
            particles, particles, self.step_sizes.at[idlest].set(_NEWCOMER_STEP), self.factors
        )
        return select(gain > _LEAST_GAIN, joined, self)


def _towards(start: Particles, end: Particles, share: Scalar | float) -> Particles:
    return jax.tree.map(lambda a, b: a + jnp.asarray(share, a.dtype) * (b - a), start, end)


@stored_as(step_sizes="strides", step_scale="pace")
class ParticleState(NamedTuple):
    """The scale of the game, and the step sizes learned so far."""

    ranges: PerPlayer
    anchors: tuple[Particles, ...]
    step_sizes: tuple[Array, ...]
    step_scale: Scalar
    """η: a factor on all steps, which follows how strongly the players react to one another."""
    windows: Vector
    """The factors of the joint window."""


@tagged("ParticleExtragradient")
class ParticleExtragradient(AbstractSolver):
    r"""The default solver for a `ContinuousGame` of particles or points. It has no learning rate.

    With $V_i(a) = u_i(a, x_{-i})$, it takes extragradient (mirror-prox) steps on each particle's
    weight $p_k$ and position $a_k$ along

    $$\frac{d}{dt} \log p_k = V_i(a_k) - u_i(x), \qquad \dot a_k = \nabla V_i(a_k)$$

    Step sizes start from the ranges of the payoffs and the widths of the play, and adapt. A pull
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
        refuse_integers(type(self).__name__, profile)
        if not is_listed(profile):
            raise ValueError(
                'ParticleExtragradient needs a ContinuousGame whose `strategy` is "particles" or '
                '"point". For other games and strategies, use `Discrete` with BRE.'
            )
        fixed: AbstractActionGame = stop_gradient(needs_spaces(game, self))
        ranges, factors = payoff_ranges(fixed), joint_window(fixed).factors
        anchors = tuple(map(_gathered, profile, parted(fixed.spaces, factors)))
        step_sizes = tuple(jnp.full_like(anchor.logits, _LONGEST_STEP) for anchor in anchors)
        return ParticleState(ranges, anchors, step_sizes, jnp.ones((), ranges.dtype), factors)

    def step(
        self, game: AbstractGame, profile: Profile, state: ParticleState, index: Index, key: Key
    ) -> Step:
        game = needs_spaces(game, self)
        factors = parted(game.spaces, state.windows)
        now = select(
            index == 0, tuple(map(_gathered, profile, factors)), tuple(map(as_particles, profile))
        )
        swarms = list(map(Swarm, now, state.anchors, state.step_sizes, factors))
        scale = state.step_scale
        if game.is_sampled(profile):
            scale = jnp.minimum(scale, 1 / (1 + index.astype(scale.dtype) / _STEPS_TO_HALVE_NOISE))
        damping = jnp.where(index // _STEPS_PER_DAMPING % 2, _FIRM_DAMPING, _LIGHT_DAMPING)

        here = _gradients(game, now, swarms, state.ranges, key)
        lookahead = tuple(s.moved(g, scale, damping) for s, g in zip(swarms, here, strict=True))
        ahead = _gradients(game, lookahead, swarms, state.ranges, key)
        length, change = jnp.stack(list(map(Swarm.squared_lengths, swarms, here, ahead))).sum(0)
        next_scale = jnp.where(change > _OVERSHOOT * length, *(f * scale for f in _SCALE_FACTORS))
        swarms = [
            s.stepped(a, b, scale, damping) for s, a, b in zip(swarms, here, ahead, strict=True)
        ]

        # Halfway through each interval, so that the players adjust before they are measured.
        swarms = jax.lax.cond(
            index % self.search_every == self.search_every // 2,
            lambda: _relocate(game, swarms, ahead, state.ranges, key),
            lambda: swarms,
        )
        moved, anchors, step_sizes, _ = zip(*swarms, strict=True)
        pairs = zip(profile, moved, strict=True)
        profile = tuple(with_atoms(old, new.positions, new.logits) for old, new in pairs)
        next_scale = jnp.clip(next_scale, _LEAST_SCALE, _MOST_SCALE)
        state = ParticleState(state.ranges, anchors, step_sizes, next_scale, state.windows)
        return Step(profile, state, scale, no_failure())


def _gathered(strategy: Tree, factors: Array) -> Particles:
    own = as_particles(strategy)
    return Particles(Window(own.space, factors).gathered(own.positions), own.logits, own.space)


def _gradient(particles: Particles, swarm: Swarm, values: Array, gradients: Array) -> Gradient:
    """The gradient, from what each particle earns and from the derivative of that."""
    spatial = gradients * swarm.widths(particles.positions)
    spatial = jnp.where(jnp.isnan(spatial), 0, jnp.clip(spatial, -_STEEPEST, _STEEPEST))
    ruined = values == -jnp.inf  # As on the boundary, under a logarithm.
    values = jnp.where(ruined, 0, values - values.max())
    values = jnp.where(ruined, values.min() - 1, values)
    return Gradient(values - (particles.probs * values).sum(), spatial)


def _gradients(
    game: AbstractActionGame, profile: Profile, swarms: list[Swarm], ranges: PerPlayer, key: Key
) -> list[Gradient]:
    parts = zip(profile, swarms, gradients_at_support(game, profile, key), ranges, strict=True)
    return [
        _gradient(own, swarm, values / unit, spatial / unit)
        for own, swarm, (values, spatial), unit in parts
    ]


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
