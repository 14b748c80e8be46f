"""Proven bounds on one player's regret in a game over spaces."""

from typing import Any, NamedTuple

import jax
import numpy as np

from eqgames.core.checks import is_traced
from eqgames.core.types import Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.constrained import ConstrainedGame
from eqgames.games.kinds import is_kind
from eqgames.metrics.proofs.distributions import piece_tree
from eqgames.metrics.proofs.domains import Domain, centres
from eqgames.metrics.proofs.expectation import expectation
from eqgames.metrics.proofs.pieces import PieceTree
from eqgames.metrics.proofs.search import Search
from eqgames.metrics.proofs.terms import Integrand
from eqgames.tracing.intervals.arithmetic import Interval, point, subtract
from eqgames.tracing.intervals.graph import Graph, Unprovable
from eqgames.tracing.intervals.program import Program
from eqgames.tracing.intervals.reader import read

_OPERATIONS, _LEAST_BUDGET, _MOST_BUDGET = 1e8, 5e4, 3e6
_FEW_PLAYERS = 3
_SHARE_TO_SEARCH = 0.7
_PROBES, _SEEDS = 256, 32


class Regret(NamedTuple):
    """Bounds on a regret, and an action that gains at least the lower."""

    lower: float
    upper: float
    action: np.ndarray


def require_host(*values: Any) -> None:
    """Refuse to run under a JAX transformation."""
    if is_traced((values, jax.lax.neg(0.0))):  # Under `jit`, even this is traced.
        raise TypeError(
            "`certify` runs on the host, so call it outside `jit`, `vmap` and `grad`. It takes a "
            "profile with a trials axis as it is, and `measure_gap` works inside them."
        )


def _default_budget(program: Program, players: int) -> float:
    """A few seconds' worth of boxes, and fewer each if the players are many."""
    boxes = min(_OPERATIONS / program.size, _MOST_BUDGET) * min(1, _FEW_PLAYERS / players)
    return max(boxes, min(_LEAST_BUDGET, 5 * _OPERATIONS / program.size))


class Prover:
    """A game's payoff program and spaces. It raises `Unprovable` where they allow no proof."""

    def __init__(self, game: AbstractGame, dtype: Any) -> None:
        name = type(game).__name__
        if isinstance(game, ConstrainedGame):
            raise Unprovable("bounds over whole spaces would ignore the shared constraints")
        if not isinstance(game, AbstractActionGame):
            raise Unprovable(f"this {name} has neither exact regrets nor spaces to search")
        if not is_kind(game, AbstractActionGame):
            raise Unprovable(f"{name} overrides the utilities that its payoff would give")
        if game.is_random():
            raise Unprovable("the payoff is sampled: it takes a key")
        self._domains = [Domain(space, dtype) for space in game.spaces]
        self._shapes = [space.shape for space in game.spaces]
        actions = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in self._shapes)
        self._jaxpr = jax.make_jaxpr(lambda joint: tuple(game.action_payoffs(joint, None)))(actions)
        require_host(self._jaxpr.consts)

    def regrets(self, profile: Profile, tols: list, budget: int | None) -> list[Regret]:
        """Each player's regret at one profile."""
        with np.errstate(all="ignore"):
            trees = list(map(piece_tree, profile))
            players = range(len(trees))
            # All are read before any is searched, since one refusal ends the proof.
            staying = self._integrands(trees, None)
            deviating = [self._integrands(trees, i)[0] for i in players]
            return [
                self._regret(i, trees, deviating[i], staying[i], tols[i], budget) for i in players
            ]

    def _integrands(self, trees: list[PieceTree], deviator: int | None) -> list[Integrand]:
        """The deviator's payoff, or else everyone's. Pure strategies enter as constants."""
        domain = None if deviator is None else self._domains[deviator]
        graph, mixed, arguments = Graph(), [], []
        inputs = 0 if domain is None else len(domain.widths)
        for player, (tree, shape) in enumerate(zip(trees, self._shapes, strict=True)):
            size = tree.parts.low.shape[1]
            if player == deviator:
                nodes = [graph.leaf("input", i) for i in range(size)]
            elif tree.is_pure:
                nodes = list(map(graph.constant, tree.parts.low[0]))
            else:
                nodes = [graph.leaf("input", inputs + i) for i in range(size)]
                mixed.append((tree, self._domains[player]))
                inputs += size
            arguments.append(np.reshape(nodes, shape))
        payoffs = read(self._jaxpr, graph, arguments)
        wanted = payoffs if deviator is None else [payoffs[deviator]]
        return [Integrand(Program(graph, int(node), inputs), domain, mixed) for node in wanted]

    def _regret(
        self,
        player: int,
        trees: list[PieceTree],
        deviating: Integrand,
        staying: Integrand,
        tol: float | None,
        budget: int | None,
    ) -> Regret:
        program = deviating.program
        work = budget or _default_budget(program, len(trees))
        variation = self._variation(player, trees, program)
        search = Search(deviating, self._domains[player], tol and tol / 2, variation)
        search.run(self._seeds(player, trees), work * _SHARE_TO_SEARCH)

        accuracy = search.tolerance(staying.is_sum) / 2
        if not deviating.is_sum and np.isfinite(slack := search.upper - search.lower):
            accuracy = max(accuracy, slack / 4)  # No use in going far beyond the search.
        work = max(work - program.work, work * (1 - _SHARE_TO_SEARCH))
        utility = expectation(staying, point(np.zeros((1, 0))), accuracy, -np.inf, work)
        most = subtract(point(search.upper), point(utility.lower)).high[0]
        least = subtract(point(search.lower), point(utility.upper)).low[0]
        upper = np.inf if np.isnan(most) else max(float(most), 0.0)
        return Regret(float(np.fmax(least, 0)), upper, search.action.reshape(self._shapes[player]))

    def _seeds(self, player: int, trees: list[PieceTree]) -> np.ndarray:
        """The likeliest actions of the player, then of any rival whom they could match."""
        alike = [i for i, shape in enumerate(self._shapes) if shape == self._shapes[player]]
        parts = [trees[i].parts for i in sorted(alike, key=lambda i: i != player)]
        seeds = [centres(Interval(p.low, p.high).at(np.argsort(-p.mass)[:_SEEDS])) for p in parts]
        return np.concatenate(seeds)[: 2 * _SEEDS]

    def _variation(self, player: int, trees: list[PieceTree], program: Program) -> float:
        """How far apart the quartiles of the payoff lie, over scattered joint actions."""
        generator = np.random.default_rng(0)
        players = [player, *(i for i, t in enumerate(trees) if i != player and not t.is_pure)]
        joint = np.hstack([self._domains[i].scattered(generator, _PROBES) for i in players])
        payoffs = program.values(point(joint.T)).high
        payoffs = payoffs[np.isfinite(payoffs)]
        variation = float(np.ptp(np.quantile(payoffs, [0.25, 0.75]))) if payoffs.size else 0.0
        return variation or np.inf
