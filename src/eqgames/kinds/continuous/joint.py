"""A game over spaces in pure strategies, with the whole profile held as one vector."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.types import Key, PerPlayer, Profile, Scalar, Vector
from eqgames.interfaces.integers import has_integers
from eqgames.interfaces.joint_spaces import Product, joined
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.interfaces.validation import template_of
from eqgames.kinds.continuous.actions import (
    AbstractActionGame,
    differentiable_deviations,
    payoffs_at,
)
from eqgames.kinds.continuous.strategies import Particles, Point, purely


class JointGame(AbstractActionGame):
    """`game` with one `Point` for a profile, so that nothing is traced for each player."""

    game: AbstractActionGame
    spaces: tuple[AbstractSpace, ...] = eqx.field(static=True)

    def __init__(self, game: AbstractActionGame) -> None:
        self.game, self.spaces = game, (Product(game.spaces),)

    def gathered(self, profile: Profile) -> Profile:
        """The mean actions of one of the game's profiles of points or particles."""
        point = Point(self._means(profile), self.spaces[0])
        return (point.project() if has_integers(self.spaces) else point,)

    def _means(self, profile: Profile) -> Vector:
        spaces = self.game.spaces
        shapes = {s.logits.shape if isinstance(s, Particles) else None for s in profile}
        if len(shapes) > 1 or None in shapes:
            actions = [s.action if isinstance(s, Point) else s.mean() for s in profile]
            return joined(spaces, actions)
        probs = jax.nn.softmax(jnp.stack([strategy.logits for strategy in profile], 1), axis=0)
        weights = probs[:, np.repeat(np.arange(len(spaces)), Product(spaces).sizes)]
        positions = joined(spaces, [strategy.positions for strategy in profile])
        return (weights * positions).sum(axis=0)

    def scattered(self, profile: Profile, template: Profile) -> Profile:
        """The game's own profile, built like `template`. NumPy's arrays compile nothing."""
        joint, ends = profile[0].action, np.cumsum(Product(self.game.spaces).sizes).tolist()
        return tuple(
            purely(like, joint[..., start:end].reshape(joint.shape[:-1] + like.space.shape))
            for like, start, end in zip(template, [0, *ends], ends, strict=False)
        )

    @game_jit  # So that its trace is cached.
    def init(self, key: Key) -> Profile:
        return self.gathered(self.game.init(key))

    def action_payoffs(self, actions: tuple[Array, ...], key: Key | None) -> tuple[Array, ...]:
        return tuple(jnp.unstack(self.joint_payoffs(actions[0], key)))

    def joint_payoffs(self, joint: Vector, key: Key | None) -> PerPlayer:
        return payoffs_at(self.game, joint, key)

    def equilibrium_distance(self, profile: Profile, key: Key | None = None) -> Scalar | None:
        if type(self.game).equilibrium_distance is AbstractActionGame.equilibrium_distance:
            return None
        return self.game.equilibrium_distance(self.scattered(profile, template_of(self.game)), key)

    def against(
        self, profile: Profile, key: Key | None, batch_size: int | None = None
    ) -> Callable[[Profile], PerPlayer]:
        return lambda deviations: differentiable_deviations(
            self.game, profile[0].action, deviations[0].action
        )
