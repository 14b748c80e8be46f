"""Finding, at each knot of a player's signal, a deviation that gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.lattice import even_sequence
from eqgames.games.bayesian.game import BayesianGame
from eqgames.games.bayesian.play import WORST, Play, payoffs_of_options
from eqgames.games.bayesian.windows import FEW_KNOTS, Windows, cell_centres, reach_of, whole_space

_STEPS = np.array([0.004, 0.012, 0.035, 0.11, 0.33])  # Shares of the range in which play lies.
_SIGMAS, _QUANTILES, _NUDGE = 3, 17, 1e-5


class Sums(NamedTuple):
    """Over the draws at each knot: their number, and each option's gains and squared gains."""

    counts: Array
    gains: Array
    squares: Array

    def means(self) -> Array:
        return self.gains / jnp.maximum(self.counts, 1)

    def errors(self) -> Array:
        """The standard errors of the means."""
        counts = jnp.maximum(self.counts, 1)
        return jnp.sqrt(jnp.maximum(self.squares / counts - self.means() ** 2, 0) / counts)


class Options:
    """A player's options at each knot: to stay, shift, pass a rival, or play a cell."""

    def __init__(self, game: BayesianGame, group: int, play: Play) -> None:
        self._game, self.knots, self.player = game, game.knots[group], game.groups[group][0]
        self._space = space = game.spaces[self.player]
        self._centres = jnp.asarray(cell_centres(space, self.knots)[0], float)
        ways = np.eye(space.size) if space.size <= 3 else 2 * even_sequence(4, space.size) - 1
        ways = np.concatenate([ways, np.ones((int(space.size > 1), space.size))])
        moves = (_STEPS[:, None, None] * np.concatenate([ways, -ways])[None]).reshape(
            -1, space.size
        )
        self.longest = slice(1 + len(moves) - 2 * len(ways), 1 + len(moves))
        reach = reach_of(space, play.actions[self.player])
        self._shifts = jnp.pad(jnp.asarray(moves, float), ((1, 0), (0, 0))) * reach[None]
        self._brinks = _brinks(play, self.player, reach, self.knots.count <= FEW_KNOTS)

    def first_windows(self) -> Windows:
        return whole_space(self._space, self.knots)

    def actions(self, play: Play, knots: Array, windows: Windows) -> Array:
        """Every option in every draw."""
        own = play.actions[self.player].reshape(len(knots), 1, -1)
        cells = Windows(windows.low[knots], windows.high[knots]).at(self._centres)
        brinks = jnp.broadcast_to(self._brinks, (len(knots), *self._brinks.shape))
        return jnp.concatenate([own + self._shifts[None], brinks, cells], axis=1)

    def payoffs(self, play: Play, actions: Array) -> Array:
        return payoffs_of_options(self._game, play, self.player, actions)

    def sums(self, play: Play, knots: Array, windows: Windows) -> Sums:
        """The gains over staying. An option that gives NaN loses."""
        earned = self.payoffs(play, self.actions(play, knots, windows))
        own = earned[:, :1]
        gains = jnp.where(jnp.isnan(earned) & ~jnp.isnan(own), WORST, earned - own)
        gains = jnp.clip(jnp.where(earned == own, 0, gains), WORST, -WORST)
        parts = jnp.ones_like(own), gains, gains**2
        return Sums(*(jax.ops.segment_sum(part, knots, self.knots.count) for part in parts))

    def narrowed(self, windows: Windows, sums: Sums) -> Windows:
        """The windows around the cells that may yet be the best."""
        means, errors = (x[:, -len(self._centres) :] for x in (sums.means(), sums.errors()))
        floor = (means - _SIGMAS * errors).max(axis=1, keepdims=True)
        return windows.around(self._space, self.knots, means + _SIGMAS * errors >= floor, 1.0)


def _brinks(play: Play, player: int, reach: Array, is_thorough: bool) -> Array:
    """Just past the ends of the rivals' play, and perhaps past its quantiles.

    A payoff has its sharp peaks there. A player who mixes is indifferent over too wide a range for
    the cells to close in on them.
    """
    shape = play.actions[player].shape
    rivals = [x for i, x in enumerate(play.actions) if i != player and x.shape == shape]
    if not rivals:
        return reach[None][:0]
    pool = jnp.concatenate(rivals).reshape(-1, len(reach))
    below, above = pool.min(axis=0, keepdims=True), pool.max(axis=0, keepdims=True)
    if is_thorough:
        rows = np.linspace(0, len(pool) - 1, _QUANTILES).astype(int)
        below = above = jnp.sort(pool, axis=0)[rows]
    nudge = _NUDGE * jnp.maximum(reach, jnp.abs(pool).max(axis=0))[None]
    return jnp.concatenate([below - nudge, above + nudge])
