"""A solution as text for a person, and as JSON for a program."""

import json
import math
from typing import Any

import equinox as eqx
import jax.random as jr
import numpy as np

from eqgames.catalog.auctions import Auction
from eqgames.catalog.registry import GAMES
from eqgames.cli.proof import proof_as_data, proof_lines, refutes
from eqgames.cli.strategies import strategies_as_data, strategy_lines
from eqgames.core.result import Result, is_failure
from eqgames.core.text import printable
from eqgames.core.types import Profile, Scalar
from eqgames.games.base import AbstractGame
from eqgames.games.bayesian.game import BayesianGame
from eqgames.games.sequential import Sequential
from eqgames.metrics.proofs.certificate import Certificate
from eqgames.storage.solution import Solution, best_index, equilibrium_groups


def as_text(
    name: str,
    game: AbstractGame,
    solution: Solution,
    has_tol: bool = True,
    certificate: Certificate | None = None,
    every: bool = False,
) -> str:
    """The best trial's strategies, then how good they are, which so stays on the screen."""
    index = best_index(solution)
    best = solution.trial(index)
    title = getattr(game.game if isinstance(game, Sequential) else game, "title", "")
    title = title or (GAMES[name.lower()][0] if name.lower() in GAMES else "")
    lines = [f"{name}: {title}" if title else name]
    if solution.result.size > 1:
        lines.append(f"Trial {index}, the best of {solution.result.size}:")
    for player in _once_for_each_group(game, strategies_as_data(game, best.profile)):
        lines += ["", *strategy_lines(player)]
    if solution.result.size > 1:
        lines += _equilibrium_lines(game, solution, every)
    lines += ["", *repr(solution).splitlines(), "", _verdict(best, has_tol, certificate)]
    if isinstance(game, Sequential):
        lines.append("The gap is sequential: it covers every information set, reached or not.")
    lines += proof_lines(certificate)
    if (distance := _distance(game, best.profile)) is not None:
        lines.append(f"The distance to the game's known equilibrium is {distance:.3g}.")
    if revenue := _revenue(game, best.profile):
        mean, error = revenue["mean"], revenue["standard_error"]
        lines.append(f"The seller's revenue is about {mean:.4f}, with standard error {error:.1g}.")
    return "\n".join(map(printable, lines))


def _once_for_each_group(game: AbstractGame, players: list[dict]) -> list[dict]:
    if not isinstance(game, BayesianGame):
        return players
    return [
        players[first]
        | ({"player": f"players {', '.join(map(str, [first, *rest]))}"} if rest else {})
        for first, *rest in game.groups
    ]


def _revenue(game: AbstractGame, profile: Profile) -> dict[str, float] | None:
    if not isinstance(game, Auction):
        return None
    mean, error = game.expectation(game.revenue, profile, jr.key(0))
    return {"mean": float(mean), "standard_error": float(error)}


def _equilibria(game: AbstractGame, solution: Solution) -> list[dict[str, Any]]:
    return [
        {
            "count": len(trials),
            "trials": trials,
            "strategies": strategies_as_data(game, solution.trial(trials[0]).profile),
        }
        for trials in equilibrium_groups(solution)
    ]


def _equilibrium_lines(game: AbstractGame, solution: Solution, every: bool) -> list[str]:
    found, lines = _equilibria(game, solution), []
    if len(found) < 2:
        return []
    kind = "equilibria" if solution.gap.exact else "estimated equilibria"
    for number, equilibrium in enumerate(found if every else [], start=1):
        share = f"{equilibrium['count']} of {solution.result.size} trials"
        lines += ["", f"Number {number} of {len(found)} {kind}, found by {share}:"]
        lines += [f"  {x}" for player in equilibrium["strategies"] for x in strategy_lines(player)]
    counts = ", ".join(str(equilibrium["count"]) for equilibrium in found)
    summary = f"The trials found {len(found)} distinct {kind}, this often: {counts}."
    return [*lines, "", summary + ("" if every else " `--all` prints them.")]


@eqx.filter_jit
def _distance(game: AbstractGame, profile: Profile) -> Scalar | None:
    return game.equilibrium_distance(profile, jr.key(0))


def _verdict(best: Solution, has_tol: bool, certificate: Certificate | None) -> str:
    result, gap = Result(int(best.result)), f"{float(best.exploitability):.3g}"
    if not best.gap.informative:
        return "No equilibrium was reached: the search for better responses found no gradient."
    measured = f"exploitability {gap} (exact)"
    if not best.gap.exact:
        measured = f"estimated exploitability {gap} (a lower bound)"
    if result == Result.CONVERGED and refutes(certificate, best.tol):
        return f"No equilibrium was reached: the {measured} missed a better deviation."
    if result == Result.CONVERGED:
        kind = "an equilibrium" if best.gap.exact else "an estimated equilibrium"
        return f"This is {kind} to within the tolerance: {measured}."
    if result == Result.IMPRECISE:
        return f"No equilibrium is claimed: rounding could hide more than the {measured}."
    if is_failure(result):
        return f"No equilibrium was reached: the run failed at {measured}."
    if has_tol:
        return f"No equilibrium was reached: the run ended at {measured}, outside the tolerance."
    return f"No equilibrium is claimed, as no --tol was set: the run ended at {measured}."


def as_json(
    name: str, game: AbstractGame, solution: Solution, certificate: Certificate | None = None
) -> str:
    """One object of strict JSON. Lists have an entry for each trial, even if there is but one."""
    index, gap = best_index(solution), solution.gap

    def each(values: Any) -> list:
        return np.asarray(values if solution.result.ndim else values[None]).tolist()

    results = [Result(code).name.lower() for code in each(solution.result)]
    if results[index] == "converged" and refutes(certificate, solution.trial(index).tol):
        results[index] = "refuted"
    measure = eqx.filter_vmap(_distance, in_axes=(None, eqx.if_array(0)))
    distances = (measure if solution.result.ndim else _distance)(game, solution.profile)
    report = {
        "game": name,
        "solver": solution.solver,
        "result": results,
        "steps": each(solution.steps),
        "exploitability": each(gap.exploitability),
        "tolerance": None if solution.tol is None else each(solution.tol),
        "exact": gap.exact,
        "standard_error": each(gap.standard_error),
        "informative": each(gap.informative),
        "regrets": each(gap.regrets),
        "distance": None if distances is None else each(distances),
        "revenue": _revenue(game, solution.trial(index).profile),
        "best_trial": int(index),
        "certificate": proof_as_data(certificate),
        "strategies": strategies_as_data(game, solution.trial(index).profile),
        "equilibria": _equilibria(game, solution) if "refuted" not in results else [],
        "sequential": isinstance(game, Sequential),
    }
    return json.dumps(_finite_or_null(report), allow_nan=False)


def _finite_or_null(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite_or_null(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_finite_or_null(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
