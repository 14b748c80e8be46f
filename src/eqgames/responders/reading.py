"""Best-response functions that read what the others do, and not their weights."""

import abc
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from eqgames.core.overrides import bypasses
from eqgames.core.trees import trained
from eqgames.core.types import Key, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.bayesian.roles import Roles, bayesian
from eqgames.responders.base import AbstractResponder
from eqgames.responders.proposals import gradients_of_proposal
from eqgames.strategies.base import project

_READING = 0x5EAD  # Folded into the key, or a response could answer the very draws that score it.


class Layer(eqx.Module):
    """`tanh(x W + b)` along the last axis."""

    weight: Array
    bias: Array

    def __init__(self, inputs: int, outputs: int, dtype: Any, key: Key) -> None:
        self.weight = jr.normal(key, (inputs, outputs), dtype) / max(inputs, 1) ** 0.5
        self.bias = jnp.zeros(outputs, dtype)

    def __call__(self, x: Array) -> Array:
        return jnp.tanh(x @ self.weight + jnp.expand_dims(self.bias, range(x.ndim - 1)))


class Reply(eqx.Module):
    """One player's function: its readers' numbers go through a layer, and shift its own weights."""

    readers: dict[int, Any]
    """By rival, a function `(strategy, key) -> vector`."""
    layer: Layer
    start: Float[Array, " size"]
    shifts: Float[Array, "features size"]

    def __call__(self, profile: Profile, key: Key) -> Float[Array, " size"]:
        seen = [read(profile[i], jr.fold_in(key, i)) for i, read in self.readers.items()]
        features = self.layer(jnp.concatenate([self.start[:0], *seen]))
        return self.start + features.astype(self.start.dtype) @ self.shifts


class ReadingResponder(AbstractResponder):
    """A `Reply` for each player. It starts as the player's own strategy, whatever it reads."""

    features: eqx.AbstractVar[int]
    alpha: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def _reader(self, game: AbstractGame, profile: Profile, rival: int, key: Key) -> Any:
        """An untrained reader of this player."""

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        """One network for each player."""

        def reply(player: int, key: Key) -> Reply:
            last, *keys = jr.split(key, 1 + len(profile))
            readers = {
                i: self._reader(game, profile, i, keys[i]) for i in _rivals(game, profile, player)
            }
            seen = [eqx.filter_eval_shape(read, profile[i], key) for i, read in readers.items()]
            start, _ = ravel_pytree(trained(profile[player]))
            layer = Layer(sum(x.size for x in seen), self.features, start.dtype, last)
            return Reply(readers, layer, start, jnp.zeros((self.features, start.size), start.dtype))

        return tuple(map(reply, range(len(profile)), jr.split(key, len(profile))))

    def respond(self, game: AbstractGame, profile: Profile, learned: Tree, key: Key) -> Profile:
        return eqx.combine(project(_propose(key, profile, learned)), profile)

    def gradients(
        self, game: AbstractGame, profile: Profile, learned: Tree, key: Key
    ) -> tuple[Profile, Tree]:
        if bypasses(type(self), "gradients", "respond"):
            return super().gradients(game, profile, learned, key)
        return gradients_of_proposal(
            partial(_propose, key), game, profile, learned, key, self.alpha
        )


def _rivals(game: AbstractGame, profile: Profile, player: int) -> list[int]:
    """All others; and the player too, where their strategy is also that of someone alike."""
    rules = bayesian(game) if isinstance(game, Roles) else None
    is_shared = rules is not None and len(rules.groups[player]) > 1
    return [i for i in range(len(profile)) if i != player or is_shared]


def _propose(key: Key, profile: Profile, replies: Tree) -> Profile:
    key = jr.fold_in(key, _READING)
    return tuple(
        ravel_pytree(trained(own))[1](reply(profile, key))
        for own, reply in zip(profile, replies, strict=True)
    )
