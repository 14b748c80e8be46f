"""Gauss–Seidel best responses, each found by the search that the judge uses."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool

from eqgames.compile.facts import has_derivative
from eqgames.core.names import tagged
from eqgames.core.trees import float_dtype, stop_gradient
from eqgames.core.types import Index, Key, Profile, Tree, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.solver import AbstractSolver, Step
from eqgames.interfaces.spaces import product_of
from eqgames.kinds.continuous.actions import AbstractActionGame
from eqgames.kinds.continuous.joint import JointGame
from eqgames.kinds.continuous.probing import at_every_scale, has_jumps
from eqgames.kinds.continuous.strategies import Particles, Point, as_particles, with_atoms
from eqgames.numerics.scales import FORBIDDEN, LEAP, beyond_rounding, ordinary_size
from eqgames.search.climber import Layout, flatten
from eqgames.search.lines import beats
from eqgames.search.pipeline import Starts, climb, explore
from eqgames.search.terrain import Terrain, terrain_of, terrain_of_parameters

_DRAWS = 256  # First profiles that stand for a space, in a game that has none.
_TINY = 1e-30  # Keeps a divisor above 0, in float32 too.


_MARGIN = 2  # In roundings of an action. Beside a jump, a try scores the worse of its two sides.
_SWEEPS_PER_CHECK, _STEPS_TO_CLIMB = 10, 30  # Empirical.
_MOST = 16  # Players, and coordinates of each. Past that, sweeps cost too much to be a polisher.


def suits_replies(sizes: Sequence[int]) -> bool:
    """Whether players with these numbers of coordinates are few enough to polish by sweeps."""
    return max(len(sizes), *sizes) <= _MOST


class ReplyState(NamedTuple):
    """The pure strategies, and whether nobody has moved."""

    pure: Profile
    is_settled: Bool[Array, ""]


@tagged("BestReplies")
class BestReplies(AbstractSolver):
    """The players move in turn to their best pure strategy, by the search that measures regrets.

    That looks at every distance and along each coordinate, so neither units nor a generous space
    matter. It needs no gradient, so it finds an equilibrium at the discontinuity where a penalty
    begins, and keeps a rounding's margin from that. It may cycle. Particles start from their mean,
    and a penalised start gives way to one that is not. It asks to stop once nobody moves, and has
    no derivative.

    Example:
        ```python
        import eqgames as eqg

        solver = eqg.Polished(eqg.BestReplies(), [eqg.Newton()])
        ```
    """

    def first_iterate(self, game: AbstractGame, profile: Profile) -> Profile:
        if any(isinstance(strategy, Particles) for strategy in profile):
            return profile
        return _off_penalties(stop_gradient(game.unwrapped()), profile)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> ReplyState:
        game, pure = stop_gradient((game.unwrapped(), tuple(map(_as_pure, profile))))
        has_moved = any(isinstance(strategy, Particles) for strategy in profile)
        return ReplyState(_off_penalties(game, pure) if has_moved else pure, jnp.array(False))

    def step(
        self, game: AbstractGame, profile: Profile, state: ReplyState, index: Index, key: Key
    ) -> Step:
        game = stop_gradient(game.unwrapped())
        layout, start = Layout(state.pure), flatten(state.pure)
        owners = np.repeat(np.arange(len(layout.sizes)), layout.sizes)
        has_margin = not isinstance(game, AbstractActionGame) or has_jumps(game)
        margins = 1 + _MARGIN * jnp.finfo(start.dtype).eps * np.array([-1.0, 1])
        whole = _terrain(game, state.pure)

        def strategies(x: Vector) -> Profile:
            return eqx.combine(layout.unflatten(x), state.pure)

        def turn(player: Array, x: Vector) -> Vector:
            def earned(own: Vector) -> Array:
                if isinstance(game, JointGame):  # It need not compute the others' deviations.
                    return game.joint_payoffs(own, None)[player]
                return game.deviation_utilities(strategies(x), strategies(own), key)[player]

            def feasible(own: Vector) -> Vector:
                return jnp.where(owners == player, whole.project(own), x)

            def values(own: Vector) -> Array:
                if not has_margin:
                    return jnp.full(len(layout.sizes), earned(own))
                sides = own[None] * margins.astype(own.dtype)[:, None]
                return jnp.full(
                    len(layout.sizes), jax.vmap(earned)(jax.vmap(feasible)(sides)).min()
                )

            terrain, is_vector = (
                whole._replace(values=values, project=feasible),
                layout.sizes.max() > 1,
            )
            rows, heights = explore(terrain, x[None], x[None][:0], Starts() if is_vector else None)
            if not is_vector:
                return rows[0]
            ends, tops = climb(terrain, rows, _STEPS_TO_CLIMB, has_derivative(jax.grad(earned), x))
            best = tops[:, 0].argmax()
            return jnp.where(beats(tops[best, 0], heights[0, 0]), ends[best], rows[0])

        end = jax.lax.fori_loop(0, len(layout.sizes), turn, start)
        state = ReplyState(strategies(end), (end == start).all())
        return Step(tuple(map(_like, profile, state.pure)), state, 1, 0)

    def check_interval(self) -> int:
        return _SWEEPS_PER_CHECK

    def should_stop(
        self, game: AbstractGame, profile: Profile, state: ReplyState
    ) -> Bool[Array, ""]:
        return state.is_settled


def _terrain(game: AbstractGame, pure: Profile) -> Terrain:
    """With no values yet."""
    dtype = float_dtype(pure)
    if all(isinstance(strategy, Point) for strategy in pure):
        return terrain_of(product_of([point.space for point in pure]), jnp.sum, dtype)
    return terrain_of_parameters(jnp.sum, pure, _scattered(game, pure).astype(dtype))


def _scattered(game: AbstractGame, pure: Profile) -> Array:
    """Pure profiles from all over the game, as vectors. They are always the same."""
    if all(isinstance(strategy, Point) for strategy in pure):
        return at_every_scale([point.space for point in pure])
    keys = jr.split(jr.key(0), _DRAWS)
    return jax.vmap(lambda key: flatten(tuple(map(_as_pure, game.init(key)))))(keys)


def _off_penalties(game: AbstractGame, pure: Profile) -> Profile:
    """`pure`; or if it is penalised, which no player alone may be able to undo, a safe draw."""

    def profile(x: Vector) -> Profile:
        return eqx.combine(Layout(pure).unflatten(x), pure)

    start, key = flatten(pure), jr.key(0)
    points = jnp.concatenate([start[None], _scattered(game, pure).astype(start.dtype)])
    values = jax.vmap(lambda x: game.utilities(profile(x), key), out_axes=1)(points)
    values = jnp.nan_to_num(values, nan=-FORBIDDEN, neginf=-FORBIDDEN, posinf=FORBIDDEN)
    shortfalls = values.max(axis=1, keepdims=True) - values
    shortfalls /= shortfalls.max(axis=1, keepdims=True) + _TINY
    safest = shortfalls.max(axis=0).argmin()
    ordinary = ordinary_size(beyond_rounding(values[:, safest, None], values))
    is_penalised = (values[:, safest] - values[:, 0] > LEAP * ordinary).any()
    return profile(points[safest * is_penalised])


def _as_pure(strategy: Tree) -> Tree:
    if isinstance(strategy, Particles):
        return Point(as_particles(strategy).mean(), strategy.space)
    return strategy


def _like(strategy: Tree, pure: Tree) -> Tree:
    if isinstance(strategy, Particles):
        return with_atoms(strategy, pure.action[None], jnp.zeros(1, pure.action.dtype))
    return pure
