"""Proven bounds on one player's regret in a game over spaces."""

from typing import Any, NamedTuple

import jax
import numpy as np

from eqgames.core.checks import is_traced
from eqgames.core.types import Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.kinds import is_kind
from eqgames.metrics.proofs.distributions import piece_tree
from eqgames.metrics.proofs.domains import Domain, centres
from eqgames.metrics.proofs.expectation import Expectation
from eqgames.metrics.proofs.pieces import PieceTree
from eqgames.metrics.proofs.search import Search
from eqgames.tracing.intervals.arithmetic import Interval, point, subtract
from eqgames.tracing.intervals.graph import Graph, Unprovable
from eqgames.tracing.intervals.program import Program
from eqgames.tracing.intervals.reader import read

_OPERATIONS, _LEAST_BUDGET, _MOST_BUDGET = 1e8, 5e4, 3e6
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


class Prover:
    """A game's payoff program and spaces. It raises `Unprovable` where they allow no proof."""

    def __init__(self, game: AbstractGame, dtype: Any) -> None:
        name = type(game).__name__
        if not isinstance(game, AbstractActionGame):
            raise Unprovable(f"a {name} has neither exact regrets nor spaces to search")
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
            in_play = self._read(trees, None)
            # All are read before any is searched, since one refusal ends the proof.
            pairs = [
                (
                    self._expectation(*self._read(trees, i), i, True),
                    self._expectation(*in_play, i, False),
                )
                for i in range(len(trees))
            ]
            return [self._regret(i, trees, *pair, tols[i], budget) for i, pair in enumerate(pairs)]

    def _read(self, trees: list[PieceTree], deviator: int | None) -> tuple[Graph, list, dict]:
        """The graph, the payoffs' nodes, and the strategies that are inputs, not constants."""
        graph, mixed = Graph(), {}
        arguments, inputs = [], 0 if deviator is None else len(self._domains[deviator].widths)
        for player, (tree, shape) in enumerate(zip(trees, self._shapes, strict=True)):
            size = tree.parts.low.shape[1]
            if player == deviator:
                nodes = [graph.leaf("input", i) for i in range(size)]
            elif tree.is_atomic and len(tree.parts.mass) == 1:
                nodes = list(map(graph.constant, tree.parts.low[0]))
            else:
                nodes = [graph.leaf("input", inputs + i) for i in range(size)]
                mixed[player], inputs = tree, inputs + size
            arguments.append(np.reshape(nodes, shape))
        return graph, read(self._jaxpr, graph, arguments), mixed

    def _expectation(
        self, graph: Graph, payoffs: list, mixed: dict, player: int, deviates: bool
    ) -> Expectation:
        domain = self._domains[player]
        widths = [self._domains[i].widths for i in mixed]
        inputs = deviates * len(domain.widths) + sum(map(len, widths))
        program = Program(graph, int(payoffs[player]), inputs)
        return Expectation(program, domain if deviates else None, list(mixed.values()), widths)

    def _regret(
        self,
        player: int,
        trees: list[PieceTree],
        deviating: Expectation,
        staying: Expectation,
        tol: float | None,
        budget: float | None,
    ) -> Regret:
        domain = self._domains[player]
        if budget is None:
            budget = float(
                np.clip(_OPERATIONS / deviating.program.size, _LEAST_BUDGET, _MOST_BUDGET)
            )
        search = Search(
            deviating, domain, tol and tol / 2, self._variation(player, trees, deviating)
        )
        search.run(self._seeds(player, trees), budget * _SHARE_TO_SEARCH)
        accuracy = search.tolerance(staying.is_sum) / 2
        if not (staying.is_sum or deviating.is_sum):  # No use in going far beyond the search.
            accuracy = max(
                accuracy, float(np.nan_to_num(search.upper - search.lower, posinf=0)) / 4
            )
        work = max(budget - deviating.program.work, budget * (1 - _SHARE_TO_SEARCH))
        utility = staying.over(point(np.zeros((1, 0))), accuracy, -np.inf, work)
        most = subtract(point(search.upper), point(utility.lower)).high[0]
        least = subtract(point(search.lower), point(utility.upper)).low[0]
        upper = np.inf if np.isnan(most) else max(float(most), 0.0)
        return Regret(float(np.fmax(least, 0)), upper, search.action.reshape(self._shapes[player]))

    def _seeds(self, player: int, trees: list[PieceTree]) -> np.ndarray:
        """The likeliest actions of the player, and of any rival whom they could match."""
        seeds: list[np.ndarray] = []
        for other, tree in enumerate(trees):
            if self._shapes[other] == self._shapes[player]:
                likeliest = tree.parts.at(np.argsort(-tree.parts.mass)[:_SEEDS])
                seeds.insert(len(seeds) * (other != player), centres(Interval(*likeliest[1:3])))
        return np.concatenate(seeds)[: 2 * _SEEDS]

    def _variation(self, player: int, trees: list[PieceTree], deviating: Expectation) -> float:
        """How far apart the quartiles of the payoff lie, over scattered joint actions."""
        generator = np.random.default_rng(0)
        pure = [tree.is_atomic and len(tree.parts.mass) == 1 for tree in trees]
        players = [player, *(i for i in range(len(trees)) if i != player and not pure[i])]
        joint = np.hstack(
            [generator.permutation(self._domains[i].scattered(_PROBES)) for i in players]
        )
        payoffs = deviating.program.values(point(joint.T)).high
        payoffs = payoffs[np.isfinite(payoffs)]
        variation = float(np.ptp(np.quantile(payoffs, [0.25, 0.75]))) if payoffs.size else 0.0
        return variation or np.inf
