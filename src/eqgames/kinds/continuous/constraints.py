"""Shared constraints as a user states them, and the game that they make."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from eqgames.compile.modes import with_forward_mode
from eqgames.core.checks import is_traced, is_tracing
from eqgames.core.types import Key, PerPlayer, Profile, Scalar, Tree, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.spaces import AbstractSpace, Box, Simplex, joined, parted, product_of
from eqgames.kinds.continuous.actions import AbstractActionGame
from eqgames.numerics.interior_point import lengths, violations_of

_Rows = Float[Array, " constraints"]  # The inequalities, and then the equalities.
_NAMES = "constraints", "equalities"
_PROBES = 16  # Joint actions, from tiny to large, at which a new constraint is tried.


class ConstrainedGame(AbstractGame):
    """What a `ContinuousGame` with constraints unwraps to.

    It is no `AbstractActionGame`, so the solvers and estimators that search whole spaces refuse it.
    """

    game: Any  # A `ContinuousGame`, whose module imports this one.

    def init(self, key: Key) -> Profile:
        return self.game.init(key)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        return self.game.utilities(profile, key)

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        return self.game.deviation_utilities(profile, deviations, key)

    def equilibrium_distance(self, profile: Profile, key: Key | None = None) -> Scalar | None:
        return self.game.equilibrium_distance(profile, key)

    def joint(self, profile: Profile) -> Vector:
        """The players' actions as one vector."""
        return joined(self.game.spaces, [strategy.action for strategy in profile])

    def constraint_values(self, joint: Vector) -> _Rows:
        """g(x), which must be at most 0, and then h(x), which must be 0."""
        return jnp.concatenate(_evaluate(self.game, joint))

    @property
    def is_equality(self) -> np.ndarray:
        """Which of the constraints are equalities."""
        return np.repeat([False, True], count_constraints(self.game))

    @property
    def weights(self) -> Array | np.ndarray:
        """Each player's weight."""
        return np.ones(len(self.game.spaces)) if self.game.weights is None else self.game.weights

    def constraint_scales(self, joint: Vector) -> _Rows:
        """The size of each constraint's terms, against which its rounding is judged."""
        scale = lengths(joint, *(end.astype(joint.dtype) for end in bounds_of(self.game.spaces)))
        return jnp.nan_to_num(self.constraint_slopes(joint), posinf=0) @ scale

    def constraint_slopes(self, joint: Vector) -> Array:
        """The absolute values of the constraints' Jacobian."""
        return jnp.abs(jax.jacfwd(with_forward_mode(self.constraint_values))(joint))

    def violation(self, joint: Vector) -> tuple[Scalar, Bool[Array, ""]]:
        """The largest violation of a constraint, and whether all are within their rounding."""
        violations, scales = _violations_and_scales(self, joint)
        return violations.max(initial=0), (violations <= leeway(joint.dtype) * scales).all()


@game_jit  # So that its trace is cached.
def _violations_and_scales(game: ConstrainedGame, joint: Vector) -> tuple[_Rows, _Rows]:
    violations = violations_of(game.constraint_values(joint), game.is_equality)
    return violations, game.constraint_scales(joint)


def leeway(dtype: DTypeLike) -> float:
    """The feasibility tolerance, as a share of a constraint's scale: some roundings of a sum."""
    return max(1e-12, 16 * float(jnp.finfo(dtype).eps))


def constrained(game: AbstractGame) -> ConstrainedGame | None:
    """The game's shared constraints, under any wrapper; None if it has none."""
    return inner if isinstance(inner := game.unwrapped(), ConstrainedGame) else None


def bounds_of(spaces: Sequence[AbstractSpace]) -> np.ndarray:
    """The lower and the upper bound of each coordinate of a joint action, as two rows."""

    def bounds(player: int, space: Any) -> list[np.ndarray]:
        if type(space).project is Box.project:
            return [space.low.ravel(), space.high.ravel()]
        if type(space).project is Simplex.project:
            return [np.zeros(space.size), np.full(space.size, np.inf)]
        raise ValueError(
            f"With constraints each space must be a Box or a Simplex, but player {player} has a "
            f"{type(space).__name__}. Give a Box around it, and its shape as further constraints."
        )

    return np.concatenate([bounds(*pair) for pair in enumerate(spaces)], axis=1)


@game_jit  # So that its trace is cached.
def _evaluate(game: Any, joint: Vector) -> tuple[Array, Array]:
    """The values of the game's inequalities and of its equalities, each as a vector."""
    shape = len(game.spaces), *game.spaces[0].shape
    actions = joint.reshape(shape) if game.stacked else parted(game.spaces, joint)
    below, zero = (_values(name, getattr(game, name), actions, joint.dtype) for name in _NAMES)
    return jnp.where(below == -jnp.inf, -1, below), zero  # An infinite cap never binds.


def _values(name: str, function: Callable | None, actions: Tree, dtype: DTypeLike) -> Array:
    if function is None:
        return jnp.zeros(0, dtype)
    try:
        values = function(actions)
    except (TypeError, ValueError, IndexError) as error:
        shapes = jax.tree.map(lambda action: str(action.shape), actions)
        raise ValueError(
            f"`{name}` failed on one joint action, which it gets as `payoff` does, with shapes "
            f"{shapes}: {error}"
        ) from error
    parts = jax.tree.leaves(values, is_leaf=lambda node: node is None or isinstance(node, dict))
    for part in parts:
        kind = jnp.result_type(part) if eqx.is_array_like(part) else type(part).__name__
        is_number = not isinstance(kind, str) and kind != np.dtype(bool)
        if not is_number or jnp.issubdtype(kind, jnp.complexfloating):
            raise ValueError(
                f"`{name}` must return a real number or an array of them, but returned {kind}. "
                f"For `a {'<=' if name == _NAMES[0] else '=='} b`, return `a - b`."
            )
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(x).astype(dtype) for x in parts)])


def count_constraints(game: AbstractActionGame) -> list[int]:
    """The numbers of inequalities and of equalities."""
    joint = jax.ShapeDtypeStruct(product_of(game.spaces).shape, jnp.result_type(float))
    return [values.size for values in eqx.filter_eval_shape(_evaluate, game, joint)]


def check_constraints(game: AbstractActionGame) -> None:
    """Refuse constraints that give no numbers, or NaN wherever they are tried."""
    low, high = bounds_of(game.spaces)
    if not sum(count_constraints(game)):
        raise ValueError("`constraints` and `equalities` returned no number: leave them out.")
    if is_tracing():
        return
    generator, shape = np.random.default_rng(0), (_PROBES, len(low))
    spread = generator.uniform(-1, 1, shape) * np.geomspace(1e-2, 1e3, _PROBES)[:, None]
    inward = np.where(np.isfinite(low), low + abs(spread), high - abs(spread))
    probes = np.clip(np.where(np.isfinite(inward), inward, spread), low, high)
    found = _at_probes(game, probes.astype(jnp.result_type(float)))
    for name, values in zip(_NAMES, () if is_traced(found) else found, strict=False):
        if (entries := np.flatnonzero(~np.isfinite(values).any(axis=0))).size:
            raise ValueError(
                f"Entry {entries[0]} of `{name}` is NaN or infinite at each of {_PROBES} joint "
                "actions that were tried. Check its data, and its logarithms and roots."
            )


@game_jit
def _at_probes(game: AbstractActionGame, probes: Array | np.ndarray) -> tuple[Array, Array]:
    return jax.vmap(lambda joint: _evaluate(game, joint))(probes)
