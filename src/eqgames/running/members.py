"""Laying the members of a solver's ensembles across devices."""

from typing import Any

import equinox as eqx
import jax
from jax.sharding import NamedSharding

from eqgames.core.trees import map_arrays
from eqgames.core.types import Index, Key, Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.responders.base import AbstractResponder
from eqgames.responders.ensemble import EnsembleResponder


class _SharedOutEnsemble(AbstractResponder):
    """An ensemble whose members lie across devices. The compiler splits the work to match."""

    ensemble: EnsembleResponder
    sharding: NamedSharding = eqx.field(static=True)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        return self.ensemble.init(game, profile, key)

    def init_memory(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        return self.ensemble.init_memory(game, profile, key)

    def respond(self, game: AbstractGame, profile: Profile, learned: Tree, key: Key) -> Profile:
        return self.ensemble.respond(game, profile, self._shard(learned), key)

    def gradients(
        self, game: AbstractGame, profile: Profile, learned: Tree, key: Key
    ) -> tuple[Profile, Tree]:
        descent, ascent = self.ensemble.gradients(game, profile, self._shard(learned), key)
        return descent, self._shard(ascent)

    def gradients_with_memory(
        self, game: AbstractGame, profile: Profile, learned: Tree, memory: Tree, key: Key
    ) -> tuple[Profile, Tree, Tree]:
        step = self.ensemble.gradients_with_memory
        descent, ascent, memory = step(game, profile, self._shard(learned), memory, key)
        return descent, self._shard(ascent), memory

    def revise(
        self,
        game: AbstractGame,
        profile: Profile,
        learned: Tree,
        memory: Tree,
        index: Index,
        key: Key,
    ) -> tuple[Tree, Tree]:
        return self.ensemble.revise(game, profile, learned, memory, index, key)

    def _shard(self, members: Tree) -> Tree:
        return map_arrays(lambda x: eqx.filter_shard(x, self.sharding) if x.ndim else x, members)

    def jumps(self) -> bool:
        return self.ensemble.jumps()


def _is_ensemble(node: Any) -> bool:
    return isinstance(node, EnsembleResponder)


def has_members(tree: Tree) -> bool:
    """Whether there is an ensemble anywhere in `tree`."""
    return any(map(_is_ensemble, jax.tree.leaves(tree, is_leaf=_is_ensemble)))


def share_out_members(tree: Tree, sharding: NamedSharding) -> Tree:
    """`tree`, with the members of each ensemble in it held to `sharding`."""

    def share_out(node: Any) -> Any:
        return _SharedOutEnsemble(node, sharding) if _is_ensemble(node) else node

    return jax.tree.map(share_out, tree, is_leaf=_is_ensemble)
