"""Constraints as a user states them, shared or each player's own, and the game that they make."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from eqgames.compile.modes import with_forward_mode
from eqgames.compile.vectorising import vectorised
from eqgames.core.checks import is_traced, is_tracing
from eqgames.core.trees import replace
from eqgames.core.types import ArrayLike, Key, PerPlayer, Profile, Scalar, Tree, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.integers import has_integers
from eqgames.interfaces.joint_spaces import joined, parted, product_of
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.spaces import AbstractSpace, Box, Simplex
from eqgames.kinds.continuous.actions import AbstractActionGame
from eqgames.numerics.interior_point import lengths, violations_of, with_jacobian

Rule = Callable[..., ArrayLike]
# The shared inequalities and equalities, and then those of each player in turn.
_Rows = Float[Array, " constraints"]
_NAMES = "constraints", "equalities"
SHARED = -1
"""The owner of a constraint that binds all players."""
_PROBES = 16  # Joint actions, from tiny to large, at which a new constraint is tried.


class OwnRules(eqx.Module):
    """Each player's inequalities and equalities as one function, so that like ones compile once."""

    constraints: tuple[Rule | None, ...]
    equalities: tuple[Rule | None, ...]

    def __call__(self, own: Tree, actions: Tree) -> tuple[Array, ...]:
        """Their values if that player alone changes from `actions` to their part of `own`."""

        def seen_by(player: int) -> Tree:
            if isinstance(actions, tuple):
                return replace(actions, player, own[player])
            is_own = np.arange(len(actions)).reshape(-1, *[1] * (actions.ndim - 1)) == player
            return jnp.where(is_own, own, actions)

        return tuple(
            rule_values(f"own_{name}[{player}]", function, seen_by(player))
            for player, pair in enumerate(zip(self.constraints, self.equalities, strict=True))
            for name, function in zip(_NAMES, pair, strict=True)
        )


def own_rules(
    constraints: Sequence[Rule | None] | None, equalities: Sequence[Rule | None] | None, n: int
) -> OwnRules | None:
    """The rules of `n` players; None if no player has any."""
    lists = [(None,) * n if given is None else tuple(given) for given in (constraints, equalities)]
    for name, each in zip(_NAMES, lists, strict=True):
        if len(each) != n or not all(rule is None or callable(rule) for rule in each):
            raise ValueError(
                f"`own_{name}` must list a function or None for each of {n} players, but is "
                f"{list(each)}. One function may return several numbers."
            )
    return None if all(rule is None for each in lists for rule in each) else OwnRules(*lists)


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

    def joint(self, profile: Profile) -> Array:
        """The players' actions as one vector, after any axis of trials."""
        return joined(self.game.spaces, [strategy.action for strategy in profile])

    def constraint_values(self, joint: Vector, own: Vector | None = None) -> _Rows:
        """g(x), which must be at most 0, and h(x), which must be 0.

        A shared row is taken at `own`, and a player's own row where they alone change to it.
        """
        return _rows(self.game, joint, joint if own is None else own)

    @property
    def is_equality(self) -> np.ndarray:
        """Which of the constraints are equalities."""
        counts = count_constraints(self.game)
        return np.repeat(np.arange(len(counts)) % 2 == 1, counts)

    @property
    def owners(self) -> np.ndarray:
        """The player whom each constraint binds, or `SHARED`."""
        counts = count_constraints(self.game)
        return np.repeat(np.arange(len(counts)) // 2 + SHARED, counts)

    @property
    def binds(self) -> Bool[np.ndarray, "constraints players"]:
        """Whether each constraint binds each player."""
        owners = self.owners[:, None]
        return (owners == SHARED) | (owners == np.arange(len(self.game.spaces)))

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
        values = with_forward_mode(self.constraint_values)
        return jnp.abs(with_jacobian(values, joint, jnp.ones_like(joint))[1])

    def violation(self, joint: Vector, share: float = 0.0) -> tuple[Scalar, Bool[Array, ""]]:
        """The largest violation, and whether all are within rounding or this share of scale."""
        violations, scales = _violations_and_scales(self, joint)
        share = max(share, leeway(joint.dtype))
        return violations.max(initial=0), (violations <= share * scales).all()


@game_jit  # So that its trace is cached.
def _violations_and_scales(game: ConstrainedGame, joint: Vector) -> tuple[_Rows, _Rows]:
    violations = violations_of(game.constraint_values(joint), game.is_equality)
    return violations, game.constraint_scales(joint)


def leeway(dtype: DTypeLike) -> float:
    """The feasibility tolerance, as a share of a constraint's scale: some roundings of a sum."""
    return max(1e-12, 16 * float(jnp.finfo(dtype).eps))


def constrained(game: AbstractGame) -> ConstrainedGame | None:
    """The game with its constraints, under any wrapper; None if it has none."""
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
def _rows(game: Any, joint: Vector, own: Vector) -> _Rows:
    def rows(joint: Vector, own: Vector) -> _Rows:
        return jnp.concatenate([part for part in _evaluate(game, joint, own) if part.size])

    return vectorised(rows, joint, own)


def _evaluate(game: Any, joint: Vector, own: Vector) -> tuple[Array, ...]:
    """A vector of inequalities and one of equalities, for all players and then for each."""
    shape = len(game.spaces), *game.spaces[0].shape
    mine, actions = (
        x.reshape(shape) if game.stacked else parted(game.spaces, x) for x in (own, joint)
    )
    shared = (rule_values(name, getattr(game, name), mine) for name in _NAMES)
    rules = game._own  # noqa: SLF001 (A `ContinuousGame` keeps them for this function.)
    return *shared, *(() if rules is None else rules(mine, actions))


def rule_values(name: str, function: Callable | None, actions: Tree) -> Array:
    """What a function of constraints returns, checked, as a vector."""
    dtype, is_equality = jnp.result_type(*jax.tree.leaves(actions)), _NAMES[1] in name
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
                f"For `a {'==' if is_equality else '<='} b`, return `a - b`."
            )
    rows = jnp.concatenate([jnp.ravel(x).astype(dtype) for x in parts] or [jnp.zeros(0, dtype)])
    # An infinite cap never binds.
    return rows if is_equality else jnp.where(rows == -jnp.inf, -1, rows)


_parts = game_jit(_evaluate)


def count_constraints(game: AbstractActionGame) -> list[int]:
    """The numbers of inequalities and of equalities: shared, and then of each player."""
    joint = jax.ShapeDtypeStruct(product_of(game.spaces).shape, jnp.result_type(float))
    return [values.size for values in eqx.filter_eval_shape(_parts, game, joint, joint)]


def check_constraints(game: AbstractActionGame) -> None:
    """Refuse constraints that give no numbers, or NaN wherever they are tried."""
    if has_integers(game.spaces):
        raise ValueError(
            "Constraints are solved by gradients, which the whole numbers of `integer` do not "
            "have. Let `payoff` give -inf to a player who breaks theirs."
        )
    low, high = bounds_of(game.spaces)
    if not sum(counts := count_constraints(game)):
        raise ValueError("The constraints and equalities returned no number: leave them out.")
    if is_tracing():
        return
    generator, shape = np.random.default_rng(0), (_PROBES, len(low))
    spread = generator.uniform(-1, 1, shape) * np.geomspace(1e-2, 1e3, _PROBES)[:, None]
    inward = np.where(np.isfinite(low), low + abs(spread), high - abs(spread))
    probes = np.clip(np.where(np.isfinite(inward), inward, spread), low, high)
    found = _at_probes(game, probes.astype(jnp.result_type(float)))
    own = (f"own_{name}[{i}]" for i in range(len(game.spaces)) for name in _NAMES)
    parts = () if is_traced(found) else np.split(np.asarray(found), np.cumsum(counts), axis=1)
    for name, values in zip((*_NAMES, *own), parts, strict=False):
        if (entries := np.flatnonzero(~np.isfinite(values).any(axis=0))).size:
            raise ValueError(
                f"Entry {entries[0]} of `{name}` is NaN or infinite at each of {_PROBES} joint "
                "actions that were tried. Check its data, and its logarithms and roots."
            )


@game_jit
def _at_probes(game: AbstractActionGame, probes: Array | np.ndarray) -> Array:
    return jax.vmap(lambda joint: _rows(game, joint, joint))(probes)
