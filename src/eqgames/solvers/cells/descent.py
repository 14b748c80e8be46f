"""Exploitability descent on cells that move."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Int

from eqgames.core.checks import checked, count
from eqgames.core.lattice import even_sequence, shift_of
from eqgames.core.trees import replace, stop_gradient
from eqgames.core.types import Count, Index, Key, PerPlayer, Profile, Scalar
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.kinds import of_kind
from eqgames.metrics.action_scales import payoff_ranges, scattered_actions
from eqgames.solvers.base import AbstractSolver, Step
from eqgames.solvers.cells.annealing import Outcome, anneal
from eqgames.solvers.cells.mesh import blur, mesh, nodes, off_fines, scatter, spaced
from eqgames.solvers.cells.table import tabulate
from eqgames.strategies.cells import Cells, as_particles, pick
from eqgames.strategies.continuous import Particles, Point
from eqgames.strategies.finite import NEVER
from eqgames.strategies.product import parted
from eqgames.strategies.spaces import AbstractSpace

# Of the actions that place each cell, these many are played, near those, wanted, and across a
# cliff. The rest are scattered.
_PLACING, _PLAYED, _NEAR, _WANTED, _ACROSS = 32, 14, 9, 3, 2
_NEARLY_BEST = 0.02  # In ranges of the payoff.
_DRAWS, _ITERATIONS, _RIVALS = 4096, 50, 16
_PATIENCE, _PROGRESS = 8, 0.9
_FINED, _NEGLIGIBLE = 7.0, 1e-7


class CellState(NamedTuple):
    """The scale of the game, the best deviations of the last step, and the progress so far."""

    ranges: PerPlayer
    wanted: tuple[Array, ...]
    least_gap: Scalar
    stalls: Int[Array, ""]


class CellDescent(AbstractSolver):
    """Descends the exploitability over `Cells`. It needs no slope, so the payoff may jump.

    Each step lays new cells: most where the players play, some where they would like to deviate,
    and some everywhere. It tabulates what a few actions in each cell earn against the others'
    cells, and finds the weights that are least exploitable by those actions. This is ApproxED with
    a large ensemble that moves. Cells that crowd together become atoms.

    A step takes a fraction of a second, and a few usually suffice. It asks to stop after eight that
    gain little. It suits bounded spaces of a few dimensions, and has no derivative.

    Args:
        cells: How many each player has, a power of 2. The default is 128 for two players who
            choose numbers, 64 for more, and 256 where actions are vectors.

    Raises:
        ValueError: If `cells` is not a power of 2.

    Example:
        ```python
        import eqgames as eqg

        solver = eqg.CellDescent(cells=256)
        ```
    """

    cells: int | None = eqx.field(static=True)

    @checked
    def __init__(self, *, cells: Count | None = None) -> None:
        self.cells = None if cells is None else count("cells", cells, minimum=2)
        if self.cells is not None and self.cells.bit_count() != 1:
            raise ValueError(f"`cells` must be a power of 2, such as 64 or 128, not {cells}.")

    def _size(self, game: AbstractActionGame) -> int:
        on_lines = 128 if len(game.spaces) <= 2 else 64
        return self.cells or (256 if any(space.size > 1 for space in game.spaces) else on_lines)

    def first_iterate(self, game: AbstractGame, profile: Profile) -> Profile:
        size = self._size(of_kind(game, AbstractActionGame, self))
        if not all(isinstance(strategy, Point | Particles) for strategy in profile):
            raise ValueError(
                'CellDescent needs a game whose `strategy` is "particles" or "point". '
                "For other strategies, use `Discrete` with BRE."
            )
        return tuple(_as_cells(strategy, size) for strategy in profile)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> CellState:
        game = of_kind(stop_gradient(game), AbstractActionGame, self)
        each = _WANTED + _ACROSS * all(space.size == 1 for space in game.spaces)
        wanted = tuple(scatter(s, each * self._size(game), jnp.zeros(())) for s in game.spaces)
        ranges = payoff_ranges(game)
        return CellState(ranges, wanted, jnp.full((), jnp.inf, ranges.dtype), jnp.int32(0))

    def step(
        self, game: AbstractGame, profile: Profile, state: CellState, index: Index, key: Key
    ) -> Step:
        game = of_kind(stop_gradient(game), AbstractActionGame, self)
        profile = stop_gradient(profile)
        size, (shift_key, table_key) = self._size(game), jr.split(key)
        shift = shift_of(shift_key)

        def levels(n: int) -> Array:
            return (jnp.arange(n) + shift) / n

        def lay(space: AbstractSpace) -> Cells:
            # Players with one space share cells, so that the jump at a tie falls between them.
            sharing = [i for i, other in enumerate(game.spaces) if other == space]
            each = levels(-(-_PLAYED * size // len(sharing)))
            actions = [profile[i].at_levels(each)[0] for i in sharing]
            actions.append(blur(space, jnp.concatenate(actions), _NEAR * size, shift))
            actions += [state.wanted[i][:: len(sharing)] for i in sharing]
            actions.append(scatter(space, _PLACING * size - sum(map(len, actions)), shift))
            placing = spaced(space, jnp.concatenate(actions))
            for turn, player in enumerate(sharing):
                own = np.s_[turn :: len(sharing)]
                payoff = partial(_best_case, game, player, table_key)
                placing = placing.at[own].set(off_fines(payoff, placing[own], state.ranges[player]))
            return mesh(space, placing, size)

        meshes = {space: lay(space) for space in dict.fromkeys(game.spaces)}
        cells = [meshes[space] for space in game.spaces]
        on_lines = all(space.size == 1 for space in game.spaces)
        actions, shares = zip(*(nodes(own, on_lines) for own in cells), strict=True)
        draws = _DRAWS * (2 if on_lines and len(cells) <= 2 else 1)
        with jax.default_matmul_precision("highest"):
            table = tabulate(game, cells, actions, state.ranges, max(draws // size, 8), table_key)
            found = anneal(table, size, shares[0], _ITERATIONS)

        pairs = zip(actions, found.gains, strict=True)
        wanted = tuple(_wanted(*pair, levels, size, on_lines) for pair in pairs)
        stalls = jnp.where(found.gap < _PROGRESS * state.least_gap, 0, state.stalls + 1)
        state = CellState(state.ranges, wanted, jnp.minimum(found.gap, state.least_gap), stalls)
        pairs = zip(cells, _logits(found), strict=True)
        return Step([Cells(c.positions, x, c.space, c.widths) for c, x in pairs], state, 1, 0)

    def check_interval(self) -> int:
        return 1

    def should_stop(
        self, game: AbstractGame, profile: Profile, state: CellState
    ) -> Bool[Array, ""]:
        return state.stalls >= _PATIENCE


def _wanted(
    nodes: Array, gains: Array, levels: Callable[[int], Array], size: int, on_lines: bool
) -> Array:
    """Actions that would gain most; and on a line, actions across the cliffs beside good ones."""
    replies = jax.nn.softmax(3 * gains / jnp.maximum(gains.max(), 1e-6))
    best = nodes[pick(replies, levels(_WANTED * size))[0]]
    if not on_lines:
        return best
    tops = jnp.minimum(jnp.maximum(gains[:-1], gains[1:]), 0)
    cliffs = (jnp.minimum(jnp.abs(jnp.diff(gains)), 1) * jnp.exp(tops / _NEARLY_BEST)) ** 2 + 1e-20
    chosen, _ = pick(cliffs, levels(_ACROSS * size))
    fractions = jnp.asarray(even_sequence(len(chosen), 1), nodes.dtype).reshape(nodes[chosen].shape)
    return jnp.concatenate([best, nodes[chosen] + fractions * (nodes[chosen + 1] - nodes[chosen])])


def _best_case(game: AbstractActionGame, player: int, key: Key, action: Array) -> Array:
    """The most that an action earns against a few scattered rivals."""

    def payoff(joint: tuple[Array, ...]) -> Array:
        return game.action_payoffs(replace(joint, player, action), key)[player]

    return jnp.nanmax(
        jax.vmap(payoff)(parted(game.spaces, scattered_actions(game.spaces)[:_RIVALS]))
    )


def _logits(found: Outcome) -> Array:
    """The table softens fines, so no weight at all may stay on a cell that could meet one."""
    worst = found.gains.reshape(*found.probs.shape, -1).min(axis=-1)
    dropped = (worst < -_FINED) | (found.probs < _NEGLIGIBLE)
    return jnp.log(found.probs) + NEVER * dropped


def _as_cells(strategy: Point | Particles, size: int) -> Cells:
    """The same distribution in `size` cells: its heaviest, if it has more."""
    atoms = as_particles(strategy)
    widths = strategy.widths if isinstance(strategy, Cells) else jnp.zeros_like(atoms.positions)
    kept = min(len(atoms.logits), size)
    copies = np.arange(size) % kept
    chosen = jnp.sort(jax.lax.top_k(atoms.logits, kept)[1])[copies]
    shares = jnp.asarray(np.log(np.bincount(copies))[copies], atoms.logits.dtype)
    return Cells(
        atoms.positions[chosen], atoms.logits[chosen] - shares, atoms.space, widths[chosen]
    )
