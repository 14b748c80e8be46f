"""The kinds of strategy that a game with continuous actions can give its players."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr

from eqgames.core.checks import checked, choice, count, is_traced, real_array
from eqgames.core.types import ArrayLike, Count, Key, Profile, Tree
from eqgames.interfaces.integers import count_actions, has_integers, refuse_fractions
from eqgames.interfaces.joint_spaces import parted, product_of
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.kinds.continuous.strategies import ImplicitDensity, Particles, Point, with_atoms
from eqgames.kinds.finite import Mixed

Family = Callable[..., Tree]
"""`family(space, key)` draws a first strategy."""

_LEEWAY = 1e-5  # In widths. An action this little outside its space is taken to be rounded.
_MOST_SUMMED = 32_768  # Joint particles: the default `exact_limit`.


def random_point(space: AbstractSpace, key: Key) -> Point:
    """A point drawn from the space."""
    return Point(space.from_unit_cube(jr.uniform(key, space.shape)), space)


class ParticleFamily(eqx.Module):
    """Configures `strategy="particles"`. They start at random actions, with equal weights.

    Args:
        size: The number of particles, and so the most actions that the player can mix. In a game
            with whole numbers, the default is cut to the player's number of actions, and to what
            keeps utilities exact.

    Raises:
        ValueError: If `size` is below 1.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.glicksberg_gross(strategy=eqg.ParticleFamily(128))
        ```
    """

    size: int = eqx.field(static=True)

    @checked
    def __init__(self, size: Count = 32) -> None:
        self.size = count("size", size)

    def __call__(self, space: AbstractSpace, key: Key) -> Particles:
        positions = space.from_unit_cube(jr.uniform(key, (self.size, *space.shape)))
        return Particles(positions, jnp.zeros(self.size, positions.dtype), space)


class DensityFamily(eqx.Module):
    """Configures `strategy="density"`. Weights start He-initialised, and biases at zero.

    Args:
        hidden: The width of the hidden layer.
        noise: The dimension of the noise; by default that of an action.

    Raises:
        ValueError: If `hidden` or `noise` is below 1.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.glicksberg_gross(strategy=eqg.DensityFamily(hidden=64, noise=2))
        ```
    """

    hidden: int = eqx.field(static=True)
    noise: int | None = eqx.field(static=True)

    @checked
    def __init__(self, *, hidden: Count = 32, noise: Count | None = None) -> None:
        self.hidden = count("hidden", hidden)
        self.noise = None if noise is None else count("noise", noise)

    def __call__(self, space: AbstractSpace, key: Key) -> ImplicitDensity:
        if has_integers([space]):
            raise ValueError(
                f'A density cannot play the whole numbers of {space}: use "particles" or "point".'
            )
        first, second = jr.split(key)
        he = jax.nn.initializers.he_normal()
        return ImplicitDensity(
            he(first, (self.noise or space.size, self.hidden), float),
            jnp.zeros(self.hidden),
            he(second, (self.hidden, space.size), float),
            jnp.zeros(space.size),
            space,
        )


_NAMED = {"point": random_point, "particles": ParticleFamily(), "density": DensityFamily()}


def families(strategy: str | Family | Sequence[str | Family], players: int) -> tuple[Family, ...]:
    """One family for each player, from what a user gave as `strategy`."""
    given = [strategy] * players if isinstance(strategy, str) or callable(strategy) else strategy
    if len(given) != players:
        raise ValueError(f"`strategy` has {len(given)} entries for {players} players.")
    if any(isinstance(entry, type) for entry in given):
        raise ValueError(
            '`strategy` must not be a class: give a name such as "point", '
            "or an object such as `ParticleFamily(64)`."
        )
    return tuple(_NAMED[choice("strategy", s, _NAMED)] if isinstance(s, str) else s for s in given)


def first_strategies(
    families: Sequence[Family], spaces: Sequence[AbstractSpace], key: Key
) -> Profile:
    """`family(space, key)` for each player with their own key; in one draw, if they are alike."""
    if has_integers(spaces):  # No solver spreads particles here, so few suffice.
        most = min(ParticleFamily().size, int(_MOST_SUMMED ** (1 / len(spaces)) + 1e-9))
        families = [
            ParticleFamily(int(min(most, count_actions(space)))) if f == ParticleFamily() else f
            for f, space in zip(families, spaces, strict=True)
        ]
    keys, first, shape = jr.split(key, len(spaces)), families[0], spaces[0].shape
    is_plain = first is random_point or type(first) is ParticleFamily
    if not is_plain or any(f != first for f in families) or any(s.shape != shape for s in spaces):
        return tuple(f(space, key) for f, space, key in zip(families, spaces, keys, strict=True))
    rows = (first.size,) if isinstance(first, ParticleFamily) else ()
    fractions = jax.vmap(lambda key: jr.uniform(key, rows + shape), out_axes=len(rows))(keys)
    joint = product_of(spaces).from_unit_cube(fractions.reshape(*rows, -1))
    if not rows:
        return tuple(map(Point, parted(spaces, joint), spaces))
    logits = jnp.zeros(rows, joint.dtype)
    return tuple(map(Particles, parted(spaces, joint), [logits] * len(spaces), spaces))


def playing(
    name: str, like: Tree, actions: ArrayLike | None, probs: ArrayLike | None
) -> Point | Particles:
    """A strategy built like `like` that plays one action, or several with these probabilities."""
    if not isinstance(like, Point | Particles):
        raise ValueError(
            f"`{name}` cannot be set in a network, or in a strategy of your own: "
            'build the game with `strategy="particles"`.'
        )
    space, room = like.space, like.logits.shape[0] if isinstance(like, Particles) else 1
    array = real_array(name, actions).astype(float)
    given = array[None] if array.shape == space.shape else array
    if not given.ndim or given.shape[1:] != space.shape or not 1 <= len(given) <= room:
        several = f", or up to {room} of them along a first axis" if room > 1 else ""
        raise ValueError(
            f"`{name}` must be an action of shape {space.shape}{several}, "
            f"but has shape {array.shape}."
        )
    refuse_fractions(name, Point(given, space))
    feasible = space.project(given)
    if not is_traced(feasible) and (abs(feasible - given) > _LEEWAY * space.widths(given)).any():
        raise ValueError(f"`{name}` lies outside the player's space, {space}.")
    mixed = Mixed(jnp.zeros(len(given)))
    logits = (mixed if probs is None else mixed.with_probs(probs)).logits
    return with_atoms(like, feasible, logits)
