"""A user's own parts, on public names alone. `docs/extending.md` includes the marked sections."""

# --8<-- [start:imports]
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

import eqgames as eqg

# --8<-- [end:imports]


# --8<-- [start:space]
class Disc(eqg.AbstractSpace):
    """The points of the plane within `radius` of the origin."""

    radius: float

    @property
    def shape(self):
        return (2,)

    def project(self, actions):
        squared = (actions**2).sum(axis=-1, keepdims=True)
        return actions * self.radius / jnp.sqrt(jnp.maximum(squared, self.radius**2))

    def tangent(self, actions, direction):
        squared = (actions**2).sum(axis=-1, keepdims=True)
        outward = jnp.maximum((actions * direction).sum(axis=-1, keepdims=True), 0)
        on_rim = squared > 0.99999 * self.radius**2
        return direction - on_rim * outward * actions / self.radius**2

    def from_unit_cube(self, fractions):
        length, angle = jnp.sqrt(fractions[..., :1]), 2 * jnp.pi * fractions[..., 1:]
        return self.radius * length * jnp.concatenate([jnp.cos(angle), jnp.sin(angle)], axis=-1)

    # --8<-- [end:space]


# --8<-- [start:strategy]
class GaussianMixture(eqg.AbstractContinuousStrategy):
    """A mixture of normal distributions over numbers, clipped to the space."""

    logits: jax.Array
    means: jax.Array
    log_scales: jax.Array
    space: eqg.AbstractSpace = eqx.field(static=True)

    @property
    def batch_shape(self):
        return self.logits.shape[:-1]

    def draw(self, key, n):
        choice_key, noise_key = jr.split(key)
        chosen = jr.categorical(choice_key, self.logits, shape=(n,))
        noise = jnp.exp(self.log_scales[chosen]) * jr.normal(noise_key, (n,))
        actions = self.space.project(self.means[chosen] + noise)
        return actions, jax.nn.log_softmax(self.logits)[chosen]


def two_gaussians(space, key):
    means = space.from_unit_cube(jr.uniform(key, (2,)))
    return GaussianMixture(jnp.zeros(2), means, jnp.full(2, -2.0), space)
    # --8<-- [end:strategy]


# --8<-- [start:estimator]
class GridEstimator(eqg.AbstractEstimator):
    """Tries evenly spaced actions, where each action is a number and utilities are exact."""

    points: int = 1001

    def measure(self, game, profile, key):
        utilities = game.against(profile, key)

        def deviate(fraction):
            points = (eqg.Point(space.from_unit_cube(fraction), space) for space in game.spaces)
            return utilities(tuple(points))

        best = jax.vmap(deviate)(jnp.linspace(0, 1, self.points)).max(axis=0)
        return eqg.Gap(best - utilities(profile))

    # --8<-- [end:estimator]


# --8<-- [start:solver]
class TakingTurns(eqg.AbstractSolver):
    """One player after another moves to a best response, until nobody has for a whole round."""

    def init(self, game, profile, key):
        return {"switches": jnp.array(0), "quiet": jnp.array(0)}

    def step(self, game, profile, state, index, key):
        responses = game.best_responses(profile)
        gains = game.deviation_utilities(profile, responses) - game.utilities(profile)
        moving = (jnp.arange(len(profile)) == index % len(profile)) & (gains > 1e-6)
        moved = [own.mix(best, 1.0 * go) for own, best, go in zip(profile, responses, moving)]
        state = {
            "switches": state["switches"] + moving.any(),
            "quiet": jnp.where(moving.any(), 0, state["quiet"] + 1),
        }
        return eqg.Step(moved, state, elapsed=1, result=0)

    def should_stop(self, game, profile, state):
        return state["quiet"] >= len(profile)

    def stats(self, game, profile, state):
        return {"switches": state["switches"]}

    # --8<-- [end:solver]


# --8<-- [start:kind]
class Congestion(eqg.AbstractFiniteGame):
    """Each driver picks a road, and waits its delay once for every car on it."""

    delays: jax.Array
    player_names: tuple[str, ...] = eqx.field(static=True)

    def uniform(self):
        return tuple(eqg.Mixed(jnp.zeros_like(self.delays)) for _ in self.player_names)

    def plan_payoffs(self, plans):
        cars = sum(plans)
        return tuple(-self.delays * (1 + cars - own) for own in plans)

    def payoff_bounds(self):
        each = jnp.ones(len(self.player_names))
        return -len(each) * self.delays.max() * each, -self.delays.min() * each


eqg.register_kind(Congestion, solver=TakingTurns(), steps=1000)
# --8<-- [end:kind]
