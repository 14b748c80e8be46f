"""A game given by the payoffs of one joint action."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import checked, count, is_traced, real_array
from eqgames.core.display import Block
from eqgames.core.types import (
    ArrayLike,
    Count,
    Key,
    Payoff,
    PerPlayer,
    PlayerRows,
    Profile,
    Tree,
    Vector,
)
from eqgames.interfaces.game import AbstractGame, Functions
from eqgames.interfaces.joint_spaces import parted
from eqgames.interfaces.kind import is_kind
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.interfaces.validation import arguments_of, call_with_key, takes_key
from eqgames.kinds.continuous.actions import AbstractActionGame
from eqgames.kinds.continuous.constraints import (
    ConstrainedGame,
    OwnRules,
    Rule,
    check_constraints,
    count_constraints,
    own_rules,
)
from eqgames.kinds.continuous.families import (
    Family,
    families,
    first_strategies,
    playing,
    random_point,
)

StrategyChoice = str | Family | Sequence[str | Family]


class _Default(str):
    """A name that the user did not ask for."""


_PARTICLES = _Default("particles")


class ContinuousGame(AbstractActionGame):
    r"""A game with a continuum of actions, over which players may randomise.

    $$u_i(x) = \mathbb{E}_{a_1 \sim x_1, \dots, a_n \sim x_n}\,\mathrm{payoff}(a)_i$$

    With few players, have `payoff` return a tuple: each player's gradient then skips the others'
    payoffs. In one array, an infinite slope in one payoff, as of `sqrt` at 0, can make the others'
    gradients NaN. A tuple avoids that, but is then traced once for each player.

    Args:
        payoff: `payoff(actions)` or `payoff(actions, key)`. It maps a tuple with one action for
            each player to one number for each player. What it closes over is read at each `solve`,
            and a changed number compiles nothing.
        spaces: A `Box`, a `Simplex` or another `AbstractSpace` for each player.
        strategy: `"point"`, `"particles"` or `"density"`; a `ParticleFamily` or a
            `DensityFamily`, to configure the last two; a function `(space, key)` that draws any
            `AbstractContinuousStrategy`; or a list with one for each player.
        batch_size: The number of draws, where an expectation is sampled.
        exact_limit: The most payoffs to compute for one expectation over all joint particles.
            Beyond it particles are sampled, without bias. A density or a payoff with a key is
            always sampled, and its draws count towards the limit.
        stacked: Whether `payoff` gets one array whose first axis is the player, and not a tuple.
            All actions must have one shape. With many players it compiles far faster.
        constraints: `constraints(actions) <= 0` binds all players. It gets what `payoff` gets, and
            returns a number or an array, which is flattened. Strategies are then points.
        equalities: Likewise, for `equalities(actions) == 0`.
        weights: With shared constraints, a positive number for each player (Rosen, 1965). Player
            `i` pays the Lagrange multipliers over `weights[i]`, which selects an equilibrium.
        own_constraints: A function or None for each player. It is written as `constraints` is, and
            gets all the actions, but binds that player alone, as a budget does.
        own_equalities: Likewise, for equalities.

    Raises:
        ValueError: If `batch_size` or `exact_limit` is below 1; or `spaces` lists anything but
            spaces, or `stacked` actions differ in shape.

    Example:
        ```python
        import eqgames as eqg

        def payoff(actions):
            hider, seeker = actions
            return (hider - seeker) ** 2, -((hider - seeker) ** 2)

        game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1), eqg.Box(0, 1)])
        ```
    """

    payoff: Payoff
    spaces: tuple[AbstractSpace, ...] = eqx.field(static=True)
    _families: tuple[Family, ...]
    batch_size: int = eqx.field(static=True)
    exact_limit: int = eqx.field(static=True)
    stacked: bool = eqx.field(static=True)
    constraints: Callable[..., ArrayLike] | None = None
    equalities: Callable[..., ArrayLike] | None = None
    weights: Array | None = None
    _own: OwnRules | Callable[..., tuple[Array, ...]] | None = None

    @checked
    def __init__(
        self,
        payoff: Payoff,
        spaces: Sequence[AbstractSpace],
        *,
        strategy: StrategyChoice = _PARTICLES,
        batch_size: Count = 64,
        exact_limit: Count = 32_768,
        stacked: bool = False,
        constraints: Callable[..., ArrayLike] | None = None,
        equalities: Callable[..., ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        own_constraints: Sequence[Rule | None] | None = None,
        own_equalities: Sequence[Rule | None] | None = None,
    ) -> None:
        if not spaces or not all(isinstance(space, AbstractSpace) for space in spaces):
            raise ValueError(f"`spaces` must list a Box or a Simplex for each player: {spaces}.")
        if any(map(eqx.is_array, jax.tree.leaves(spaces))):
            raise ValueError("A space is a constant: give its fields Python numbers, not arrays.")
        if stacked and len(shapes := {space.shape for space in spaces}) > 1:
            raise ValueError(
                f"`stacked=True` needs one shape of action, but the spaces have {sorted(shapes)}."
            )
        self.payoff, self.stacked = payoff, stacked
        self.spaces = tuple(spaces)
        self.constraints, self.equalities = constraints, equalities
        self._own = own_rules(own_constraints, own_equalities, len(spaces))
        is_shared = constraints is not None or equalities is not None
        chosen = "point" if self._is_constrained() and strategy is _PARTICLES else strategy
        self._families = families(chosen, len(spaces))
        self.batch_size = count("batch_size", batch_size)
        self.exact_limit = count("exact_limit", exact_limit)
        self.weights = None if weights is None else _weights(weights, len(spaces), is_shared)

    def _is_constrained(self) -> bool:
        return any(rule is not None for rule in (self.constraints, self.equalities, self._own))

    def __check_init__(self) -> None:
        if not self._is_constrained():
            return
        if any(family is not random_point for family in self._families):
            raise ValueError(
                "With constraints, strategies are points: independent draws could break a "
                'constraint that their means keep. Leave `strategy` out, or give "point".'
            )
        if takes_key(self.payoff):
            raise ValueError(
                "With constraints `payoff` cannot take a key, as the gap would not be "
                "measured. Average it over a fixed sample of your own."
            )
        if not is_kind(self, AbstractActionGame):
            raise TypeError(
                f"{type(self).__name__} overrides the utilities, which constraints would not see. "
                "Override `action_payoffs` instead."
            )
        check_constraints(self)

    def unwrapped(self) -> AbstractGame:
        return ConstrainedGame(self) if self._is_constrained() else self

    def _functions(self) -> Functions:
        def actions() -> Tree:
            each = tuple(jax.ShapeDtypeStruct(s.shape, jnp.result_type(float)) for s in self.spaces)
            return each[0].update(shape=(len(each), *each[0].shape)) if self.stacked else each

        rules: list = [(name, lambda: (actions(),)) for name in ("constraints", "equalities")]
        rules.append(("_own", lambda: (actions(), actions())))
        return [("payoff", lambda: arguments_of(self.payoff, actions())), *rules]

    def _blocks(self) -> list[Block]:
        ((heading, rows),) = super()._blocks()
        if self.unwrapped() is not self:
            pairs = np.reshape(count_constraints(self), (-1, 2))
            for name, pair in {"shared": pairs[0], "own": pairs[1:].sum(axis=0)}.items():
                if pair.any():
                    rows = [*rows, (name, "inequalities: {}, equalities: {}".format(*pair))]
        return [Block(heading, rows)]

    def init(self, key: Key) -> Profile:
        return first_strategies(self._families, self.spaces, key)

    def profile(self, actions: PlayerRows, probs: PlayerRows | None = None) -> Profile:
        """The profile in which player `i` plays `actions[i]`.

        With particles `actions[i]` may be several actions, played with the probabilities
        `probs[i]`, or equally often where that is None.
        """
        players = len(self.spaces)
        probs = [None] * players if probs is None else probs
        if len(actions) != players or len(probs) != players:
            raise ValueError(
                f"`actions` and any `probs` must have an entry for each of {players} players."
            )
        return tuple(
            playing(f"actions[{i}]", like, actions[i], probs[i])
            for i, like in enumerate(eqx.filter_eval_shape(self.init, jr.key(0)))
        )

    def action_payoffs(self, actions: tuple[Array, ...], key: Key | None) -> tuple[Array, ...]:
        values = self._payoffs(jnp.stack(actions) if self.stacked else actions, key)
        # Numbers that come apart stay apart, so that those nobody reads are never computed.
        values = values if isinstance(values, tuple | list) else jnp.unstack(jnp.asarray(values))
        dtype = jnp.result_type(*actions)
        return tuple(jnp.asarray(value).astype(dtype) for value in values)

    def joint_payoffs(self, joint: Vector, key: Key | None) -> PerPlayer:
        shape = len(self.spaces), *self.spaces[0].shape
        actions = joint.reshape(shape) if self.stacked else parted(self.spaces, joint)
        values = self._payoffs(actions, key)
        if isinstance(values, tuple | list):
            values = jnp.stack([jnp.asarray(value).astype(joint.dtype) for value in values])
        return jnp.asarray(values).astype(joint.dtype)

    def _payoffs(self, actions: Array | tuple[Array, ...], key: Key | None) -> ArrayLike:
        values, players = call_with_key("payoff", self.payoff, actions, key), len(self.spaces)
        listing = isinstance(values, tuple | list)
        shape = [jnp.shape(v) for v in values] if listing else getattr(values, "shape", values)
        if shape not in ([()] * players, (players,)):
            shapes = [space.shape for space in self.spaces]
            given = (players, *shapes[0]) if self.stacked else shapes
            raise ValueError(
                f"`payoff` must return one number for each of {players} players, but the "
                f"shape of what it returned is {shape}. It gets one joint action, with shapes "
                f"{given}; for a zero-sum game return `u, -u`."
            )
        return values

    def is_random(self) -> bool:
        return takes_key(self.payoff)


def _weights(given: ArrayLike, players: int, is_shared: bool) -> Array:
    if not is_shared:
        raise ValueError("`weights` divide the cost of shared constraints, and this game has none.")
    weights = real_array("weights", given)
    if weights.shape != (players,) or not (is_traced(given) or (np.asarray(given) > 0).all()):
        raise ValueError(f"`weights` must be {players} positive numbers, one a player: {given}.")
    return weights
