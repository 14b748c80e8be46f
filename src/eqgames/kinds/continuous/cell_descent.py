"""Exploitability descent on an adaptive mesh of cells. The meshing is our own heuristic."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Int

from eqgames.core.checks import checked, count
from eqgames.core.names import stored_as, tagged
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Count, Index, Key, PerPlayer, Profile, Scalar
from eqgames.interfaces.distributions import NEVER
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.integers import refuse_integers
from eqgames.interfaces.joint_spaces import parted
from eqgames.interfaces.solver import AbstractSolver, Step
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.kinds.continuous.actions import AbstractActionGame, needs_spaces, own_payoff
from eqgames.kinds.continuous.cell_weights import Outcome, anneal, tabulate
from eqgames.kinds.continuous.probing import payoff_ranges, scattered_actions
from eqgames.kinds.continuous.strategies import (
    Cells,
    Particles,
    Point,
    as_particles,
    cell_fractions,
    inverse_cdf,
    is_listed,
    within,
)
from eqgames.kinds.continuous.windows import Window, windows
from eqgames.numerics.qmc import lattice, low_discrepancy, shift_of
from eqgames.numerics.scales import LEAP

# The values are empirical. Payoffs are in units of their ranges, and lengths in widths.
_FOR_DUELS, _ON_LINES, _FOR_VECTORS = 128, 64, 256  # Cells. Each solve is cubic in their total.
# Of the actions that place each cell, these many are played, near those, deviations, and across a
# discontinuity. The rest are scattered.
_PLACING, _PLAYED, _NEAR, _DEVIATIONS, _ACROSS = 32, 14, 9, 3, 2
_GREED, _LEAST_GAIN = 3, 1e-6  # The best deviation's logit; and a floor on the gain that earns it.
_NEARLY_BEST = 0.02  # A discontinuity matters less by a factor e² for each such loss on its top.
_EVEN = 1e-20  # Spreads the actions evenly where there is no discontinuity at all.
_DRAWS, _FEWEST_EACH = 4096, 8  # In the table (twice as many in a duel), and in each cell.
_RIVALS = 16  # An action that is penalised against all of these is taken to be so always.
_PROGRESS, _PATIENCE = 0.9, 8  # Stop after 8 steps that leave this share of the least gap.
_PENALISED, _NEGLIGIBLE = 7.0, 1e-7  # A loss near the table's cap, and a weight near its floor.
_MARGIN = 0.07  # The share of a scatter that lands on each bound, where atoms are common.
_FARTHEST, _NEAREST = 0.1, 0.01  # A blur's longest move, and its shortest as a share of that.
_FURTHER_HALVINGS = 12  # Past the mantissa's bits, as floats lie closer together near 0.
_ROOM = 16  # Roundings between two actions.
_INSET = 1e-3  # A node just inside an edge sees the cell's own side of a jump there.
# Quadrature within a cell, as nodes and weights: the trapezoid rule on a line, else midpoints.
_TRAPEZOID = np.array([_INSET, 0.25, 0.5, 0.75, 1 - _INSET]), np.array([1, 2, 2, 2, 1])
_MIDPOINTS = (np.arange(8) + 0.5) / 8, np.ones(8)


@stored_as(deviations="wanted")
class CellState(NamedTuple):
    """The scale of the game, the best deviations of the last step, and the progress so far."""

    ranges: PerPlayer
    deviations: tuple[Array, ...]
    least_gap: Scalar
    stalls: Int[Array, ""]


@tagged("CellDescent")
class CellDescent(AbstractSolver):
    """Descends the exploitability over `Cells`. It needs no gradient, so the payoff may jump.

    Each step lays new cells: most where the players play, some where they would like to deviate,
    and some everywhere. It tabulates what a few actions in each cell earn against the others'
    cells, and finds the weights that are least exploitable by those actions. This is ApproxED with
    a large ensemble that moves. Cells that crowd together become atoms.

    A step takes a fraction of a second, and a few usually suffice. It asks to stop after eight that
    gain little. It suits spaces of a few dimensions, and has no derivative.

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
        on_lines = _FOR_DUELS if len(game.spaces) <= 2 else _ON_LINES
        return self.cells or (on_lines if _on_lines(game) else _FOR_VECTORS)

    def first_iterate(self, game: AbstractGame, profile: Profile) -> Profile:
        size = self._size(needs_spaces(game, self))
        refuse_integers(type(self).__name__, profile)
        if not is_listed(profile):
            raise ValueError(
                'CellDescent needs a game whose `strategy` is "particles" or "point". '
                "For other strategies, use `Discrete` with BRE."
            )
        return tuple(_as_cells(strategy, size) for strategy in profile)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> CellState:
        game = needs_spaces(stop_gradient(game), self)
        each = _DEVIATIONS + _ACROSS * _on_lines(game)
        deviations = tuple(
            _scatter(w, each * self._size(game), jnp.zeros(())) for w in windows(game)
        )
        ranges = payoff_ranges(game)
        return CellState(ranges, deviations, jnp.full((), jnp.inf, ranges.dtype), jnp.int32(0))

    def step(
        self, game: AbstractGame, profile: Profile, state: CellState, index: Index, key: Key
    ) -> Step:
        game = needs_spaces(stop_gradient(game), self)
        profile = stop_gradient(profile)
        size, (shift_key, table_key) = self._size(game), jr.split(key)
        shift = shift_of(shift_key)

        def variates(n: int) -> Array:
            return (jnp.arange(n) + shift) / n

        frames = windows(game)
        rivals = parted(game.spaces, scattered_actions(game.spaces)[:_RIVALS])
        rivals = tuple(map(Window.drawn_in, frames, rivals))

        def lay(space: AbstractSpace) -> Cells:
            # Players with one space share cells, so that the jump at a tie falls between them.
            sharing = [i for i, other in enumerate(game.spaces) if other == space]
            window = frames[sharing[0]]
            each = variates(-(-_PLAYED * size // len(sharing)))
            actions = [profile[i].at_levels(each)[0] for i in sharing]
            actions = [jnp.where(index == 0, window.gathered(x), x) for x in actions]
            actions.append(_blur(window, jnp.concatenate(actions), _NEAR * size, shift))
            actions += [state.deviations[i][:: len(sharing)] for i in sharing]
            actions.append(_scatter(window, _PLACING * size - sum(map(len, actions)), shift))
            placing = _spaced(window, jnp.concatenate(actions))
            for turn, player in enumerate(sharing):
                own = np.s_[turn :: len(sharing)]
                safe = _off_penalties(
                    game, rivals, player, placing[own], state.ranges[player], table_key
                )
                placing = placing.at[own].set(safe)
            return _mesh(space, placing, size)

        meshes = {space: lay(space) for space in dict.fromkeys(game.spaces)}
        cells = [meshes[space] for space in game.spaces]
        on_lines = _on_lines(game)
        actions, shares = zip(*(_nodes(own, on_lines) for own in cells), strict=True)
        draws = _DRAWS * (2 if on_lines and len(cells) <= 2 else 1)
        each = max(draws // size, _FEWEST_EACH)
        with jax.default_matmul_precision("highest"):
            table = tabulate(game, cells, actions, state.ranges, each, table_key)
            found = anneal(table, size, shares[0])

        pairs = zip(actions, found.gains, strict=True)
        deviations = tuple(_deviations(*pair, variates, size, on_lines) for pair in pairs)
        stalls = jnp.where(found.gap < _PROGRESS * state.least_gap, 0, state.stalls + 1)
        state = CellState(state.ranges, deviations, jnp.minimum(found.gap, state.least_gap), stalls)
        pairs = zip(cells, _logits(found), strict=True)
        return Step([Cells(c.positions, x, c.space, c.widths) for c, x in pairs], state, 1, 0)

    def check_interval(self) -> int:
        return 1

    def should_stop(
        self, game: AbstractGame, profile: Profile, state: CellState
    ) -> Bool[Array, ""]:
        return state.stalls >= _PATIENCE


def _on_lines(game: AbstractActionGame) -> bool:
    return all(space.size == 1 for space in game.spaces)


def _deviations(
    nodes: Array, gains: Array, variates: Callable[[int], Array], size: int, on_lines: bool
) -> Array:
    """Actions that would gain most; and on a line, actions across the jumps beside good ones."""
    replies = jax.nn.softmax(_GREED * gains / jnp.maximum(gains.max(), _LEAST_GAIN))
    best = nodes[inverse_cdf(replies, variates(_DEVIATIONS * size))[0]]
    if not on_lines:
        return best
    tops = jnp.minimum(jnp.maximum(gains[:-1], gains[1:]), 0)
    jumps = (jnp.minimum(jnp.abs(jnp.diff(gains)), 1) * jnp.exp(tops / _NEARLY_BEST)) ** 2 + _EVEN
    chosen, _ = inverse_cdf(jumps, variates(_ACROSS * size))
    fractions = jnp.asarray(low_discrepancy(len(chosen), 1), nodes.dtype)
    fractions = fractions.reshape(nodes[chosen].shape)
    return jnp.concatenate([best, nodes[chosen] + fractions * (nodes[chosen + 1] - nodes[chosen])])


def _logits(found: Outcome) -> Array:
    """The table softens penalties, so no weight at all may stay on a cell that could meet one."""
    worst = found.gains.reshape(*found.probs.shape, -1).min(axis=-1)
    dropped = (worst < -_PENALISED) | (found.probs < _NEGLIGIBLE)
    return jnp.log(found.probs) + NEVER * dropped


def _as_cells(strategy: Point | Particles, size: int) -> Cells:
    """The same distribution in `size` cells: its heaviest, if it has more."""
    atoms = as_particles(strategy)
    widths = strategy.widths if isinstance(strategy, Cells) else jnp.zeros_like(atoms.positions)
    kept = min(len(atoms.logits), size)
    copies = np.arange(size) % kept
    chosen = jnp.sort(jax.lax.top_k(atoms.logits, kept)[1])[copies]
    shares = jnp.asarray(np.log(np.bincount(copies))[copies], atoms.logits.dtype)
    positions, logits = atoms.positions[chosen], atoms.logits[chosen] - shares
    return Cells(positions, logits, atoms.space, widths[chosen])


def _scatter(window: Window, n: int, shift: Array) -> Array:
    """Actions spread evenly over the space and its boundary."""
    points = lattice(n, window.space.size).T / n + shift
    fractions = jnp.clip(((points % 1) - _MARGIN) / (1 - 2 * _MARGIN), 0, 1)
    return window.drawn_in(window.space.from_unit_cube(fractions.reshape(n, *window.space.shape)))


def _blur(window: Window, actions: Array, n: int, shift: Array) -> Array:
    """Some of the actions, moved by lengths of every scale, so that a support has room to shift."""
    uniforms = (lattice(n, window.space.size + 2).T / n + shift) % 1
    chosen = actions[(uniforms[:, 0] * (len(actions) - 1)).astype(int)]
    moves = (2 * uniforms[:, 2:] - 1) * _FARTHEST * _NEAREST ** uniforms[:, 1:2]
    return window.space.project(chosen + moves.reshape(chosen.shape) * window.widths(chosen))


def _spaced(window: Window, actions: Array) -> Array:
    """Actions on a line, rounded so that there are many floating-point numbers between any two.

    Atoms at neighbouring numbers would leave no room for the deviation that beats them in real
    numbers, and so could pass for an equilibrium of a game that has none. Bounds stay as they are.
    """
    if (space := window.space).size > 1:
        return actions
    size = jnp.maximum(jnp.abs(actions), window.widths(actions))
    step = _ROOM * jnp.finfo(actions.dtype).eps * jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1])
    is_bound = space.project(actions - step) == actions
    is_bound |= space.project(actions + step) == actions
    return jnp.where(is_bound, actions, space.project(jnp.round(actions / step) * step))


def _off_penalties(
    game: AbstractActionGame, rivals: tuple, player: int, actions: Array, unit: Array, key: Key
) -> Array:
    """The actions, with each penalised one bisected to the penalty's edge, where atoms lie."""

    def best_case(action: Array) -> Array:
        return jnp.nanmax(jax.vmap(lambda x: own_payoff(game, player, x, action, key))(rivals))

    def earned(actions: Array) -> Array:
        return jnp.nan_to_num(jax.vmap(best_case)(actions), nan=-jnp.inf, neginf=-jnp.inf)

    values = earned(actions)
    least, axes = values.max() - LEAP * unit, tuple(range(1, actions.ndim))

    def halve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        safe, penalised = pair
        middle = (safe + penalised) / 2
        is_safe = jnp.expand_dims(earned(middle) >= least, axes)
        return jnp.where(is_safe, middle, safe), jnp.where(is_safe, penalised, middle)

    is_penalised = jnp.expand_dims(values < least, axes)
    start = jnp.where(is_penalised, actions[values.argmax()][None], actions), actions
    halvings = is_penalised.any() * (jnp.finfo(actions.dtype).nmant + _FURTHER_HALVINGS)
    return jax.lax.fori_loop(0, halvings, halve, start)[0]


def _mesh(space: AbstractSpace, actions: Array, size: int) -> Cells:
    """`size` cells of equal weight, each around an equal share of the `actions`."""
    points = actions.reshape(len(actions), space.size)
    if space.size == 1:
        groups = jnp.sort(points, axis=0).reshape(size, -1, 1)
        low, high = groups[:, 0], jnp.concatenate([groups[1:, 0], groups[-1:, -1]])
    else:
        groups = _halve(points, space.widths(actions).reshape(points.shape).mean(axis=0), size)
        low, high = groups.min(axis=1), groups.max(axis=1)
    low, high = low.reshape(size, *space.shape), high.reshape(size, *space.shape)
    return Cells(space.project((low + high) / 2), jnp.zeros(size, low.dtype), space, high - low)


def _halve(points: Array, units: Array, size: int) -> Array:
    """The `size` leaves of a k-d tree: each group is split at the median of its longest side."""

    def split(level: Array, points: Array) -> Array:
        groups = jnp.arange(len(points)) // (len(points) >> level)
        spans = jax.ops.segment_max(points, groups, size)
        spans -= jax.ops.segment_min(points, groups, size)
        along = jnp.take_along_axis(points, (spans / units[None]).argmax(1)[groups, None], axis=1)
        return points[jnp.lexsort((along[:, 0], groups))]

    return jax.lax.fori_loop(0, size.bit_length() - 1, split, points).reshape(size, -1, len(units))


def _nodes(cells: Cells, on_lines: bool) -> tuple[Array, np.ndarray]:
    """The same few actions within every cell, cell by cell, and their weights in its average."""
    size, shape = len(cells.logits), cells.space.shape
    first, weights = _TRAPEZOID if on_lines else _MIDPOINTS
    counts = jnp.arange(size * len(first))
    fractions = cell_fractions(jnp.asarray(np.tile(first, size), float), 1.0 * counts, shape)
    return within(cells, counts // len(first), fractions), weights / weights.sum()
