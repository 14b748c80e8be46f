"""The conditions of an equilibrium in points, or in a few atoms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.trees import stop_gradient
from eqgames.core.types import Profile, Tree
from eqgames.derivatives.implicit import Equations, resolution
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.metrics.action_search import slopes_at_support
from eqgames.metrics.climber import Layout, flatten
from eqgames.solvers.newton.atoms import Atoms, merged
from eqgames.solvers.newton.conditions import Conditions
from eqgames.strategies.cells import Cells, as_particles
from eqgames.strategies.continuous import Particles, Point

_MOST_ATOMS, _MOST_JOINT_ATOMS = 8, 4096
_TWINS, _STRAYS = 0.03, 1e-3


def _local(widths: Array, x: Array) -> Array:
    """Units for `x`: a wide space says little of the size of what matters."""
    return jnp.clip(jnp.abs(x), 0.1 * jnp.minimum(widths, 1), widths)


def point_equations(game: AbstractGame, answer: Profile) -> Equations:
    """No player can move uphill within their space."""
    moving, x = Conditions(game, answer, jr.key(0)), flatten(answer)
    fixed = Conditions(stop_gradient(game), answer, jr.key(0))
    units = _local(fixed.units(x), x)
    rates = stop_gradient(fixed.rates(x, units))
    return Equations(
        lambda z: moving.residual(x + units * z, units, rates),
        lambda z: moving.profile(x + units * z),
        lambda z: jnp.array(True),
        len(x),
    )


def atom_equations(game: AbstractActionGame, answer: Profile) -> Equations:
    """Each atom is at a top of what its player earns, and all are equally high."""
    most = min(
        _MOST_ATOMS, int(min(_MOST_JOINT_ATOMS, game.exact_limit) ** (1 / len(answer)) + 1e-9)
    )
    particles = tuple(map(as_particles, answer))
    gathered = [merged(strategy, max(most, 1)) for strategy in particles]
    played = [atoms.probs > _STRAYS for atoms in gathered]
    layout, x = Layout(tuple(gathered)), flatten(tuple(gathered))
    masks = (
        flatten(tuple(_each(a, mask, mask) for a, mask in zip(gathered, played, strict=True))) > 0
    )
    is_place = flatten(tuple(_each(a, 1 + 0 * a.probs, 0 * a.probs) for a in gathered)) > 0
    widths = flatten(tuple((a.space.widths(a.positions), 0 * a.probs) for a in gathered))
    units, x = jnp.where(is_place, _local(widths, x), 1), jnp.where(is_place | masks, x, 0)

    def atoms_at(z: Array) -> Profile:
        return layout.unflatten(x + jnp.where(masks, units * z, 0))

    def uphill(z: Array) -> Array:
        """The slope at each atom, and what it earns beyond the heaviest."""
        parts = slopes_at_support(game, atoms_at(z), jr.key(0))
        return jnp.where(masks, units * flatten(tuple((s, v - v[0]) for v, s in parts)), 0)

    nudge = np.random.default_rng(0).uniform(0.5, 1, len(x)) * (-1) ** np.arange(len(x))
    slopes, changes = stop_gradient(jax.jvp(uphill, (0 * x,), (nudge.astype(x.dtype),)))
    steepness = layout.largest(jnp.maximum(abs(changes), 1e-3 * abs(slopes)))
    rates = 1 / jnp.where(steepness > 0, steepness, 1)

    def residual(z: Array) -> Array:
        moves = layout.unflatten(units * rates * uphill(z))
        errors = tuple(
            (a.positions - a.space.project(a.positions + m.positions), m.probs + a.probs.sum() - 1)
            for a, m in zip(atoms_at(z), moves, strict=True)
        )
        return jnp.where(masks, flatten(errors) / units, z)

    homes = [_homes(*triple) for triple in zip(particles, gathered, played, strict=True)]

    def profile(z: Array) -> Profile:
        return tuple(map(_following, answer, gathered, atoms_at(z), (home for home, _ in homes)))

    def is_strict(z: Array) -> Array:
        chances = jnp.where(masks & ~is_place, x + z, 1)
        spread = [
            (s.probs @ s.widths.reshape(len(s.probs), -1)).max()
            for s in answer
            if isinstance(s, Cells)
        ]
        strays = jnp.stack([stray for _, stray in homes] + spread)
        return (chances > resolution(x.dtype)).all() & (strays <= _STRAYS).all()

    return Equations(residual, profile, is_strict, len(x))


def _each(atoms: Atoms, for_place: Array, for_chance: Array) -> tuple[Array, Array]:
    """Numbers for each atom, laid out as its place and its chance are."""
    return jnp.repeat(for_place, atoms.space.size).astype(float), for_chance.astype(float)


def _homes(particles: Particles, atoms: Atoms, is_played: Array) -> tuple[Array, Array]:
    """The nearest played atom to each particle, and the chance of those that are near none."""
    offsets = particles.positions[:, None] - atoms.positions[None]
    offsets /= atoms.space.widths(atoms.positions)[None]
    apart = jnp.abs(offsets).reshape(*offsets.shape[:2], -1).max(axis=-1)
    apart = jnp.where(is_played[None], apart, jnp.inf)
    return apart.argmin(axis=1), particles.probs @ (apart.min(axis=1) > _TWINS).astype(apart.dtype)


def _following(strategy: Point | Particles, before: Atoms, after: Atoms, home: Array) -> Tree:
    """The strategy, with each particle at its atom and its chance changed in proportion."""
    if isinstance(strategy, Point):
        return eqx.tree_at(lambda s: s.action, strategy, after.positions[0])
    logits = strategy.logits + jnp.log(after.probs[home] / before.probs[home])
    return eqx.tree_at(lambda s: (s.positions, s.logits), strategy, (after.positions[home], logits))
