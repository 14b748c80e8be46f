"""Which coordinates of a space are whole numbers, and the refusal of what cannot keep them so."""

import math
from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from eqgames.core.checks import is_traced
from eqgames.core.types import Profile, Tree
from eqgames.interfaces.joint_spaces import Product
from eqgames.interfaces.spaces import AbstractSpace, Box


def integer_mask(space: AbstractSpace) -> Bool[np.ndarray, " size"]:
    """Whether each coordinate of a flattened action is a whole number."""
    if isinstance(space, Product):
        return np.concatenate(list(map(integer_mask, space.parts)))
    return space.integer.ravel() if isinstance(space, Box) else np.zeros(space.size, bool)


def has_integers(spaces: Iterable[object]) -> bool:
    """Whether any of these is a space with such a coordinate."""
    return any(isinstance(s, AbstractSpace) and integer_mask(s).any() for s in spaces)


def count_actions(space: AbstractSpace) -> float:
    """The number of actions, which is finite only in a bounded box of whole numbers."""
    if not (isinstance(space, Box) and space.integer.all()):
        return math.inf
    return math.prod((space.high - space.low + 1).ravel().tolist())


def refuse_integers(user: str, profile: Profile) -> None:
    """Refuse a `user` of gradients, whose small steps would all be rounded away."""
    for strategy in profile:
        if has_integers([space := getattr(strategy, "space", None)]):
            raise ValueError(
                f"{user} follows gradients, which whole numbers do not have, and a player's space "
                f"is {space}. Solve a ContinuousGame with no solver, `BestReplies` or "
                "`DoubleOracle`; or leave out `integer` to relax the game."
            )


def refuse_fractions(name: str, strategy: Tree) -> None:
    """Refuse a point or particles, with any leading axes, that play a fraction they may not."""
    space: Tree = getattr(strategy, "space", None)
    actions = getattr(strategy, "positions", getattr(strategy, "action", None))
    if not has_integers([space]) or not eqx.is_array(actions) or is_traced(actions):
        return
    values = np.asarray(actions).reshape(-1, space.size)[:, integer_mask(space)]
    if (fractions := values[abs(np.modf(values)[0]) > 0]).size:
        raise ValueError(
            f"`{name}` plays {fractions[0]}, where {space} needs a whole number. "
            "To mix whole numbers, give them with their probabilities."
        )
