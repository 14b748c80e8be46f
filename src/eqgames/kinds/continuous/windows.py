"""The part of a generous space in which play can happen, for solvers that spread over all of it.

It is the iterated deletion of actions that are no best reply, on a ladder of distances from zero.
That is a heuristic, and no verdict rests on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.interfaces.joint_spaces import columns_of_rivals, parted, product_of
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.spaces import AbstractSpace, Box
from eqgames.kinds.continuous.actions import AbstractActionGame, deviation_payoffs, fixed_key
from eqgames.search.climber import Blocks
from eqgames.search.lines import ABSOLUTE
from eqgames.search.terrain import usable

_ROOM = 1.5  # Beyond the farthest best reply: one more rung.
_GENEROUS = 4  # A space is left whole unless it is this many times as wide as is needed.


class Window(NamedTuple):
    """A space, stretched about the action nearest to zero by a factor for each coordinate."""

    space: AbstractSpace
    factors: Array

    def drawn_in(self, actions: Array) -> Array:
        """The actions that stand in the window where these do in the space."""
        origin = self.space.project(jnp.zeros_like(actions))
        factors = jnp.broadcast_to(self.factors.astype(actions.dtype), actions.shape)
        return jnp.where(
            factors == 1, actions, self.space.project(origin + factors * (actions - origin))
        )

    def gathered(self, actions: Array) -> Array:
        """The actions, with those beyond the window drawn in, as a game's first ones may be."""
        offsets = actions - self.space.project(jnp.zeros_like(actions))
        return jnp.where(jnp.abs(offsets) > self.widths(actions), self.drawn_in(actions), actions)

    def widths(self, actions: Array) -> Array:
        """The length of a large move."""
        factors = jnp.broadcast_to(self.factors.astype(actions.dtype), actions.shape)
        return factors * self.space.widths(jnp.where(factors == 1, actions, 0))


@game_jit  # So that its trace is cached.
def _factors(game: AbstractActionGame) -> Array:
    space = product_of(game.spaces)
    is_box = np.repeat([isinstance(part, Box) for part in space.parts], space.sizes)
    if not is_box.any():
        return jnp.ones(space.size)
    origin = space.project(jnp.zeros(space.size))
    lengths = jnp.asarray(np.stack([ABSOLUTE, -ABSOLUTE], axis=1).reshape(-1, 1), origin.dtype)
    rungs = space.project(origin[None] + lengths)
    earned = jax.vmap(
        lambda joint, own: deviation_payoffs(game, joint, own, fixed_key(game)), (None, 0)
    )
    replies = jax.lax.map(lambda joint: usable(earned(joint, rungs)).argmax(axis=0), rungs)
    farthest = jax.lax.cummax(replies)
    # The widest range of rivals' actions to which somebody replies at its edge or beyond.
    numbers = jnp.arange(len(rungs))
    edge = jnp.where(farthest.max(axis=1) // 2 >= numbers // 2, numbers, 0).max()
    reach = _ROOM * Blocks(space.sizes).spread(jnp.abs(lengths[farthest[edge], 0]))
    reach = reach[columns_of_rivals(space)].max(axis=0)
    factors = reach / space.widths(origin)
    is_open = jnp.abs(rungs[-2:] - origin[None]).max(axis=0) > ABSOLUTE[-1] / 2
    return jnp.where(is_box & (reach > 0) & (is_open | (factors < 1 / _GENEROUS)), factors, 1)


def joint_window(game: AbstractActionGame) -> Window:
    """The window on joint actions."""
    return Window(product_of(game.spaces), _factors(game))


def windows(game: AbstractActionGame) -> list[Window]:
    """Each player's window."""
    return list(map(Window, game.spaces, parted(game.spaces, _factors(game))))
