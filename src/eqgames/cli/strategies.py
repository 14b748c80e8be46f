"""What each player does, with the game's names, as plain data for JSON."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from eqgames.core.trees import trained
from eqgames.core.types import Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.strategies.cells import Cells
from eqgames.strategies.policies import NetworkPolicy, TablePolicy
from eqgames.strategies.rows import DECILES
from eqgames.strategies.showing import atoms_of, samples_of, signals_and_deciles


def strategies_as_data(game: AbstractGame, profile: Profile) -> list[dict[str, Any]]:
    """One entry a player. Names may repeat, so they are values and never keys."""
    if not isinstance(game, AbstractFiniteGame):
        return [{"player": f"player {i}", **_summary(s)} for i, s in enumerate(profile)]
    return [
        {"player": name, "infosets": _infosets(game, player, profile[player].probs)}
        for player, name in enumerate(game.player_names)
    ]


def _infosets(game: AbstractFiniteGame, player: int, probs: Any) -> list[dict[str, Any]]:
    rows = np.atleast_2d(probs).tolist()
    return [
        {"name": name, "actions": list(actions), "probs": row[: len(actions)]}
        for (name, actions), row in zip(game.infosets(player), rows, strict=True)
    ]


def _summary(strategy: Tree) -> dict[str, Any]:
    if eqx.is_array(strategy):
        return {"action": strategy.tolist()}
    if isinstance(strategy, TablePolicy | NetworkPolicy):
        signals, deciles = signals_and_deciles(strategy)
        return {"signals": signals.tolist(), "deciles": deciles.tolist()}
    if isinstance(strategy, Cells):
        data = {"actions": strategy.positions, "probs": strategy.probs, "widths": strategy.widths}
        if strategy.space.size == 1:
            data["deciles"] = strategy.quantile(DECILES)
        return {name: x.tolist() for name, x in (data | {"mean": strategy.mean()}).items()}
    if (atoms := atoms_of(strategy)) is not None:
        actions, probs = atoms
        mean = np.tensordot(probs, actions, 1)
        std = np.sqrt(np.tensordot(probs, (actions - mean) ** 2, 1))
        data = {"actions": actions, "probs": probs, "mean": mean, "std": std}
        return {name: x.tolist() for name, x in data.items()}
    if hasattr(strategy, "sample"):
        samples = np.asarray(samples_of(strategy), float)
        return {"mean": samples.mean(axis=0).tolist(), "std": samples.std(axis=0).tolist()}
    return {"parameters": sum(leaf.size for leaf in jax.tree.leaves(trained(strategy)))}
