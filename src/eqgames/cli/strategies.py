"""What each player does, with the game's names: first as plain data, then as lines."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from eqgames.core.text import printable
from eqgames.core.trees import trained
from eqgames.core.types import Profile, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame
from eqgames.strategies.cells import Cells
from eqgames.strategies.continuous import AbstractContinuousStrategy
from eqgames.strategies.policies import NetworkPolicy, TablePolicy

_SAMPLES = 4096
_MOST_SHOWN, _SIGNALS_SHOWN = 8, 9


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
        signals = strategy.knots.signals()
        levels = np.tile(np.arange(1, 10) / 10, len(signals))
        actions = strategy.at(signals.repeat(9, axis=0), jnp.asarray(levels, float))
        rows = actions.reshape(len(signals), 9, *actions.shape[1:])
        return {"signals": signals.tolist(), "deciles": rows.tolist()}
    if isinstance(strategy, Cells):
        data = {"actions": strategy.positions, "probs": strategy.probs, "widths": strategy.widths}
        if strategy.space.size == 1:
            data["deciles"] = strategy.quantile(np.arange(1, 10) / 10)
        return {name: x.tolist() for name, x in (data | {"mean": strategy.mean()}).items()}
    if isinstance(strategy, AbstractContinuousStrategy) and (support := strategy.support()):
        return {"actions": support[0].tolist(), "probs": support[1].tolist()}
    if hasattr(strategy, "sample"):
        samples = np.asarray(strategy.sample(jr.key(0), _SAMPLES), float)
        return {"mean": samples.mean(axis=0).tolist(), "std": samples.std(axis=0).tolist()}
    return {"parameters": sum(leaf.size for leaf in jax.tree.leaves(trained(strategy)))}


def strategy_lines(player: dict[str, Any]) -> Iterator[str]:
    """One entry of `strategies_as_data`, for the terminal."""
    yield player["player"] or "(unnamed player)"
    if "infosets" in player:
        yield from _infoset_lines(player["infosets"])
    elif "action" in player:
        yield f"  action {_numbers(player['action'])}"
    elif "signals" in player:
        yield from _policy_lines(np.array(player["signals"]), np.array(player["deciles"]))
    elif "widths" in player:
        yield f"  {len(player['probs'])} cells, with mean {_numbers(player['mean'])}"
        if "deciles" in player:
            yield "  deciles " + "  ".join(map(_numbers, player["deciles"]))
    elif "actions" in player:
        yield from _support_lines(np.array(player["actions"]), np.array(player["probs"]))
    elif "mean" in player:
        yield f"  mean {_numbers(player['mean'])}, standard deviation {_numbers(player['std'])}"
    else:
        yield f"  {player['parameters']:,} parameters"


def _infoset_lines(infosets: list[dict[str, Any]]) -> Iterator[str]:
    if not infosets:
        yield "  never moves"
    names = [printable(infoset["name"]) for infoset in infosets]
    if len(names) > 1:
        names = [name or f"#{number}" for number, name in enumerate(names)]
    width = min(max(map(len, names), default=0), 32)
    for name, infoset in zip(names, infosets, strict=True):
        pairs = enumerate(zip(infoset["actions"], infoset["probs"], strict=True))
        moves = [(action or f"#{number}", f"{prob:.4f}") for number, (action, prob) in pairs]
        shown = [move for move in moves if len(moves) <= _MOST_SHOWN or move[1] != "0.0000"]
        cells = [f"{action}: {prob}" for action, prob in shown]
        if len(shown) < len(moves):
            cells.append(f"({len(moves) - len(shown)} more: 0.0000)")
        yield "  " + "  ".join([name.ljust(width), *cells] if name else cells)


def _policy_lines(signals: np.ndarray, deciles: np.ndarray) -> Iterator[str]:
    """The median action at some of the signals, and the spread where the player mixes."""
    shown = np.unique(np.linspace(0, len(signals) - 1, _SIGNALS_SHOWN).round().astype(int))
    width = max(len(_numbers(signal)) for signal in signals[shown])
    for signal, row in zip(signals[shown], deciles[shown], strict=True):
        line = f"  signal {_numbers(signal):{width}}  action {_numbers(row[4])}"
        if np.ptp(row, axis=0).max() > 0.01 * np.ptp(deciles):
            line += f", mixed: deciles from {_numbers(row[0])} to {_numbers(row[-1])}"
        yield line


def _support_lines(actions: np.ndarray, probs: np.ndarray) -> Iterator[str]:
    """The actions in order, with those that print alike as one."""
    totals: dict[str, float] = defaultdict(float)
    for index in np.lexsort(actions.reshape(len(probs), -1).T[::-1]):
        totals[_numbers(actions[index])] += float(probs[index])
    shown = {action: prob for action, prob in totals.items() if f"{prob:.4f}" != "0.0000"}
    width = max(map(len, shown), default=0)
    yield from (f"  {action:{width}}  with probability {p:.4f}" for action, p in shown.items())


def _numbers(values: Any) -> str:
    flat = np.ravel(values)
    text = ", ".join(f"{value:.4g}" for value in flat[:_MOST_SHOWN])
    if flat.size > _MOST_SHOWN:
        text += f", and {flat.size - _MOST_SHOWN:,} more"
    return f"({text})" if flat.size > 1 else text
