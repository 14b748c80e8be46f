"""Proven bounds on one player's regret in a game over spaces, by branch and bound.

It is the Moore–Skelboe scheme with the midpoint and monotonicity tests: see Hansen and Walster,
"Global Optimization Using Interval Analysis" (2004). It has no interval Newton step, and bisects
many boxes at a time, each across the side with the largest width × |partial derivative|.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqgames.compile.equations import constants_of
from eqgames.compile.facts import walk
from eqgames.core.checks import is_traced, is_tracing
from eqgames.core.types import Profile, Tree
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.kind import is_kind
from eqgames.kinds.continuous.actions import AbstractActionGame
from eqgames.kinds.continuous.constraints import ConstrainedGame
from eqgames.kinds.continuous.proofs.domains import Constraints, Domain, centres, cuts
from eqgames.kinds.continuous.proofs.expectation import Bounds, Integrand, expectation
from eqgames.kinds.continuous.proofs.pieces import PieceTree, piece_tree
from eqgames.kinds.continuous.strategies import Cells, ImplicitDensity
from eqgames.numerics.intervals.arithmetic import Interval, indexed, joined, point, subtract, unless
from eqgames.numerics.intervals.graph import Graph, Meter, Unprovable
from eqgames.numerics.intervals.program import Program
from eqgames.numerics.intervals.reader import read

# All are empirical. They decide how soon the bounds close, and never whether they hold.
_FEWEST_BOXES, _MOST_BOXES = 64, 8192  # In a round. Few waste a pass, and many put off pruning.
_TRIED = 16  # Boxes whose centres are tried as the best action, in each of two rankings.
_SHARE_FOR_SUMS, _SHARE_FOR_INTEGRALS = 1e-7, 1e-4  # Default tolerances. Integrals close slowly.
_SHARE_OF_ROUNDING = 2e-11  # The least tolerance, some 20 times the margin on `exp` and the like.
_OPERATIONS, _LEAST_BUDGET, _MOST_BUDGET, _FEW_PLAYERS = 1e8, 5e4, 3e6, 3  # See `_default_budget`.
_SHARE_TO_SEARCH, _SHARE_TO_TRY = 0.7, 1 / 64  # Of the budget: to search, and to try some actions.
_PROBES, _SEEDS = 256, 32  # Random actions for the payoff's scale, and played ones to try first.
# On a `Meter`: all of a quick proof; to compile the test of feasibility; to take in a strategy; and
# the least for each player of a number that the actions reach.
_QUICK_WORK, _CHECK_COST, _PLAYER_COST, _NUMBER_COST = 300_000, 100_000, 300, 100
_MOST_SHARES = 3  # A quick search may take a third of what is left, since most need far less.
_ROOM_TO_ROUND = 1e-6  # Of a tolerance, for rounding the bound up to float32.
_NO_ACTION = point(np.zeros((1, 0)))
_NEAR, _NEAR_IF_QUICK = 16, 2.0**-12  # Of the actions played: the `near` of `cuts`.
_TINY = 1e-200  # Keeps a tolerance or a score above 0, even once multiplied by a narrow width.


class _Cover(NamedTuple):
    """Boxes outside which no action beats the best one known."""

    low: np.ndarray
    high: np.ndarray
    upper: np.ndarray
    gradient_low: np.ndarray
    gradient_high: np.ndarray
    accuracy: np.ndarray
    at = indexed


class _Deviating(NamedTuple):
    """What one player faces."""

    integrand: Integrand
    domain: Domain
    constraints: Constraints
    seeds: np.ndarray
    """The actions to try first, starting with their own."""


class _BranchAndBound:
    """The search for one player's best action, whose earnings lie between `lower` and `upper`.

    With no `tol`, it aims for a share of the payoffs that are at stake at the best action, or of
    `variation` if that is less. So neither a penalty nor an offset loosens it. Given what is
    `enough`, it only asks whether an action earns more, until it finds one.
    """

    def __init__(
        self, task: _Deviating, tol: float | None, variation: float, enough: float | None = None
    ) -> None:
        self._integrand, self._domain, self._constraints, self._seeds = task
        self._tol, self._variation, self._at_stake, self._enough = tol, variation, 0.0, enough
        programs = [task.integrand.program, *task.constraints.programs]
        self._reads = np.any([p.reads[: len(task.domain.widths)] for p in programs], axis=0)
        # A number that is likely the best is soonest proven so by cuts that crowd around it.
        share = _NEAR if enough is None or self._reads.sum() > 1 else _NEAR_IF_QUICK
        self._near = share * (float(np.abs(task.seeds).max()) or 1.0)
        self.action = task.domain.actions_near(task.seeds[:1])[0]
        """The best action found, which earns at least `lower`."""
        self.lower, self.upper = -np.inf, np.inf

    def tolerance(self, is_sum: bool) -> float:
        """The distance between the bounds at which a sum, or else an integral, is close enough."""
        if self._tol is not None:
            return self._tol
        share = _SHARE_FOR_SUMS if is_sum else _SHARE_FOR_INTEGRALS
        least = max(_SHARE_OF_ROUNDING * self._at_stake, _TINY)
        if self._enough is None:
            return max(share * min(self._at_stake, self._variation), least)
        if self.lower <= self._enough:
            return max(self._enough - self.lower, least) if self.lower > -np.inf else least
        return max(share * min(self._at_stake, self.lower - self._enough), least)

    def run(self, budget: float) -> None:
        """Narrow the bounds until they are close enough, or `budget` is spent."""
        integrand, program = self._integrand, self._integrand.program
        self._try(self._seeds, 0.0, budget * _SHARE_TO_TRY)
        whole, beyond = self._domain.whole(self._reads), self._most_beyond()
        first = self._bounds(whole, np.inf, -np.inf, 0.0)
        cover = _Cover(*whole, first.upper, *first.gradient, np.full(1, np.inf))
        cost_of_a_box, is_undefined = 1.0, False
        while True:
            cover = cover.at(cover.upper > self.lower)
            self.upper = float(cover.upper.max(initial=max(self.lower, beyond)))
            tol, left = self.tolerance(integrand.is_sum), budget - program.work
            is_open = cover.upper > self.lower + tol
            can_halve = self._domain.relative_widths(Interval(cover.low, cover.high)).any(axis=1)
            slack = np.fmax(cover.upper[is_open & can_halve].max(initial=-np.inf) - self.lower, 0)
            # Integrate only to a fraction of the slack that is left, or of the tolerance.
            accuracy = float(max(tol / 4, min(slack, self._variation, 1e300) / 8))
            is_open &= can_halve | (cover.accuracy > 2 * accuracy)
            if left <= 0 or is_undefined or not is_open.any():
                return
            chosen = self._most_promising(cover.upper, is_open, slack, left / cost_of_a_box / 3)
            boxes, inherited = self._divided(cover.at(chosen))
            if not inherited.size:  # They only grazed the simplex, through rounding.
                cover = cover.at(~chosen)
                continue
            bounds = self._bounds(boxes, accuracy, self.lower + tol, left)
            upper = np.minimum(bounds.upper, inherited)
            new = _Cover(*boxes, upper, *bounds.gradient, np.full(len(upper), accuracy))
            cover = joined([cover.at(~chosen), new])
            spent = left - (budget - program.work)
            cost_of_a_box = spent / max(len(upper), _FEWEST_BOXES)
            work = max(min(spent / 2, left - spent), budget * _SHARE_TO_TRY)
            if self._enough is None or cover.upper.max() > self._enough:
                is_undefined = self._try(_candidates(boxes, bounds), accuracy / 2, work)

    def _bounds(self, boxes: Interval, accuracy: float, floor: float, work: float) -> Bounds:
        """Bounds on the best that each box offers within the constraints."""
        bounds = expectation(self._integrand, boxes, accuracy, floor, work)
        if not self._constraints.programs:
            return bounds
        surely, maybe = self._constraints.kept(boxes)
        self._integrand.program.work += len(surely) * len(self._constraints.programs)
        return bounds._replace(
            lower=np.where(surely, bounds.lower, -np.inf),
            upper=np.where(maybe, bounds.upper, -np.inf),
            at_centre=np.where(surely, bounds.at_centre, -np.inf),
            gradient=unless(~surely[:, None], bounds.gradient),  # The uphill face may be barred.
        )

    def _most_beyond(self) -> float:
        """An upper bound on what is earned where open sides go on beyond the boxes."""
        faces, grows = self._domain.faces(self._reads)
        if not grows.any():
            return -np.inf
        _, maybe = self._constraints.kept(faces, grows)
        return float(self._integrand.most_beyond(faces, grows)[maybe].max(initial=-np.inf))

    def _most_promising(
        self, upper: np.ndarray, is_open: np.ndarray, slack: float, affordable: float
    ) -> np.ndarray:
        """Whether each box is among the highest, which must be divided to halve the slack."""
        (numbers,) = np.nonzero(is_open)
        needed = (upper[numbers] >= np.fmin(self.lower + slack / 2, np.inf)).sum()
        count = int(max(min(needed, affordable, _MOST_BOXES), _FEWEST_BOXES // 2))
        chosen = np.zeros(len(upper), bool)
        chosen[numbers[np.argsort(-upper[numbers], kind="stable")[:count]]] = True
        return chosen

    def _divided(self, cover: _Cover) -> tuple[Interval, np.ndarray]:
        """Smaller boxes that hold the maximum of each, and the bounds that they inherit."""
        domain, gradient = self._domain, Interval(cover.gradient_low, cover.gradient_high)
        boxes = domain.monotonicity_test(Interval(cover.low, cover.high), gradient)
        upper, shift = cover.upper, domain.multiplier(gradient, boxes)
        steepness = np.maximum(gradient.high - shift, shift - gradient.low) * domain.widths
        usable = np.isfinite(steepness).all(axis=1, keepdims=True)
        steepness = np.where(usable, steepness + _TINY, 1)
        while True:
            scores = domain.relative_widths(boxes) * steepness
            wide = scores.any(axis=1)
            places = cuts(boxes.at(wide), self.action, self._near)
            halves, parents = domain.bisect(boxes.at(wide), scores[wide].argmax(axis=1), places)
            boxes = joined([boxes.at(~wide), halves])
            parents = np.concatenate([np.flatnonzero(~wide), np.flatnonzero(wide)[parents]])
            upper, steepness = upper[parents], steepness[parents]
            if not wide.any() or len(upper) >= _FEWEST_BOXES:
                return boxes, upper

    def _try(self, places: np.ndarray, accuracy: float, work: float) -> bool:
        """Keep the best action near these places. True if the payoff is undefined at many."""
        actions = np.unique(self._domain.actions_near(places), axis=0)
        bounds = self._bounds(point(actions), accuracy, self.lower, work)
        best = bounds.lower.argmax()
        if bounds.lower[best] > self.lower:
            self.action, self.lower = actions[best], float(bounds.lower[best])
            self._at_stake = float(np.nan_to_num(bounds.size[best], posinf=0))
        return bool((bounds.upper == np.inf).sum() >= _TRIED and self.lower > -np.inf)


def _candidates(boxes: Interval, bounds: Bounds) -> np.ndarray:
    """The centres that look best, and points of the boxes that may hold the most."""
    guess = np.fmax(bounds.at_centre, -np.inf)
    likely = boxes.at(np.argsort(-guess)[:_TRIED])
    hopeful = boxes.at(np.lexsort((-guess, -bounds.upper))[:_TRIED])
    corners = [end[: _TRIED // 4] for end in hopeful]
    return np.concatenate([centres(likely), centres(hopeful), *corners])


class Regret(NamedTuple):
    """Bounds on a regret, and an action that gains at least the lower."""

    lower: float
    upper: float
    action: np.ndarray


class Outside(ValueError):
    """A strategy plays an action that is not in the player's space."""


class NotOnHost(TypeError):
    """A proof is asked for under a JAX transformation."""


def require_host(*values: Tree) -> None:
    """Refuse to run under a JAX transformation."""
    if is_traced(values) or is_tracing():
        raise NotOnHost(
            "`certify` runs on the host, so call it outside `jit`, `vmap` and `grad`. It takes a "
            "profile with a trials axis as it is, and `measure_gap` works inside them."
        )


def _default_budget(program: Program, players: int) -> float:
    """A few seconds' worth of boxes, and fewer each if the players are many."""
    boxes = min(_OPERATIONS / program.size, _MOST_BUDGET) * min(1, _FEW_PLAYERS / players)
    return max(boxes, min(_LEAST_BUDGET, 5 * _OPERATIONS / program.size))


class Prover:
    """A game's programs and spaces. It raises `Unprovable` where they allow no proof."""

    def __init__(self, game: AbstractGame, dtype: np.dtype) -> None:
        shared = game if isinstance(game, ConstrainedGame) else None
        game = game if shared is None else shared.game
        name = type(game).__name__
        if not isinstance(game, AbstractActionGame):
            raise Unprovable(f"this {name} has neither exact regrets nor spaces to search")
        if not is_kind(game, AbstractActionGame):
            raise Unprovable(f"{name} overrides the utilities that its payoff would give")
        if game.is_random():
            raise Unprovable("the payoff is sampled: it takes a key")
        self.spaces, self._domains = game.spaces, [Domain(space, dtype) for space in game.spaces]
        self._shapes, self._meter = [space.shape for space in game.spaces], Meter()

        def results(actions: tuple) -> tuple:
            """Each player's payoff, and then all that must be at most 0."""
            payoffs = tuple(game.action_payoffs(actions, None))
            if shared is None:
                return payoffs
            rows = jnp.unstack(
                shared.constraint_values(jnp.concatenate([*map(jnp.ravel, actions)]))
            )
            return *payoffs, *rows, *(-rows[j] for j in np.flatnonzero(shared.is_equality))

        actions = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in self._shapes)
        self._jaxpr = jax.make_jaxpr(results)(actions)
        require_host(constants_of(self._jaxpr))

    def regrets(
        self, profile: Profile, is_feasible: bool, tols: list, budget: int | None
    ) -> list[Regret]:
        """Each player's regret at one profile."""
        with np.errstate(all="ignore"):
            trees = [self._tree(*pair) for pair in enumerate(profile)]
            players = range(len(trees))
            # All are read before any is searched, since one refusal ends the proof.
            staying = self._staying(trees)
            tasks = [self._deviating(trees, i, is_feasible) for i in players]
            return [self._regret(i, trees, tasks[i], staying[i], tols[i], budget) for i in players]

    def _tree(self, player: int, strategy: Tree) -> PieceTree:
        tree = piece_tree(strategy)
        if not isinstance(strategy, Cells | ImplicitDensity):  # Those project what they draw.
            for action in tree.parts.low[~self._domains[player].holds(tree.parts.low)]:
                raise Outside(
                    f"`profile[{player}]` plays {action.reshape(self._shapes[player])}, which lies "
                    f"outside the space of player {player}, {self.spaces[player]}."
                )
        return tree

    def _read(
        self, trees: list[PieceTree], deviator: int | None
    ) -> tuple[Callable[[int], Program], list, list]:
        """What makes a node's program, the results' nodes, and the strategies that are mixed.

        The inputs are the deviator's action and the mixed ones. Pure strategies are constants.
        """
        graph, mixed, arguments = Graph(self._meter), [], []
        inputs = 0 if deviator is None else self.spaces[deviator].size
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
        results = list(map(int, read(self._jaxpr, graph, arguments)))
        return lambda node: Program(graph, node, inputs), results, mixed

    def _staying(self, trees: list[PieceTree]) -> list[Integrand]:
        program, results, mixed = self._read(trees, None)
        return [Integrand(program(node), None, mixed) for node in results[: len(trees)]]

    def _deviating(self, trees: list[PieceTree], player: int, is_feasible: bool) -> _Deviating:
        (program, results, mixed), domain = self._read(trees, player), self._domains[player]
        seeds = self._seeds(player, trees)
        limits = list(map(program, results[len(trees) :]))
        constraints = Constraints(limits, seeds[0] if is_feasible else None)
        return _Deviating(
            Integrand(program(results[player]), domain, mixed), domain, constraints, seeds
        )

    def _regret(
        self,
        player: int,
        trees: list[PieceTree],
        task: _Deviating,
        staying: Integrand,
        tol: float | None,
        budget: int | None,
    ) -> Regret:
        program = task.integrand.program
        work = budget or _default_budget(program, len(trees))
        search = _BranchAndBound(task, tol and tol / 2, self._variation(player, trees, program))
        search.run(work * _SHARE_TO_SEARCH)

        accuracy = search.tolerance(staying.is_sum) / 2
        if not task.integrand.is_sum and np.isfinite(slack := search.upper - search.lower):
            accuracy = max(accuracy, slack / 4)  # No use in going far beyond the search.
        work = max(work - program.work, work * (1 - _SHARE_TO_SEARCH))
        return _gain(search, expectation(staying, _NO_ACTION, accuracy, -np.inf, work))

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


class QuickProver(Prover):
    """Asks only whether each regret is within its `tol`, with a fixed amount of work in all."""

    def __init__(self, game: AbstractGame, dtype: np.dtype) -> None:
        super().__init__(game, dtype)
        self._meter = Meter(_QUICK_WORK - _CHECK_COST * isinstance(game, ConstrainedGame))
        visits = walk(self._jaxpr.jaxpr, [1] * len(self.spaces))
        sizes = [
            (v.is_reached, sum(getattr(x.aval, "size", 1) for x in v.equation.outvars))
            for v in visits
        ]
        costs = (size * (_NUMBER_COST if is_reached else 0.01) for is_reached, size in sizes)
        if sum(costs) * len(self.spaces) > self._meter.left:
            raise Unprovable("the payoff is too large for a quick proof")

    def _tree(self, player: int, strategy: Tree) -> PieceTree:
        is_density = isinstance(strategy, Cells) and np.any(strategy.widths)
        if is_density or isinstance(strategy, ImplicitDensity):
            raise Unprovable("a density takes long to integrate")
        self._meter.spend(_PLAYER_COST)
        tree = super()._tree(player, strategy)
        self._meter.spend(_PLAYER_COST * (len(tree.levels) - 1))
        return tree

    def _regret(
        self,
        player: int,
        trees: list[PieceTree],
        task: _Deviating,
        staying: Integrand,
        tol: float | None,
        budget: int | None,
    ) -> Regret:
        meter, tol = self._meter, (tol or 0.0) * (1 - _ROOM_TO_ROUND)
        kept = meter.left * (1 - 1 / min(len(trees) - player + 0.25, _MOST_SHARES))
        meter.left -= kept
        search = utility = None
        with contextlib.suppress(Unprovable):  # The work ran out, and the bounds so far hold.
            utility = expectation(
                staying, _NO_ACTION, tol / 4, -np.inf, staying.program.affordable() / 4
            )
            search = _BranchAndBound(task, None, np.inf, float(utility.lower[0]) + tol)
            search.run(task.integrand.program.affordable())
        meter.left += kept
        if search is None or utility is None:
            return Regret(0.0, np.inf, task.seeds[0])
        return _gain(search, utility)


def _gain(search: _BranchAndBound, utility: Bounds) -> Regret:
    most = subtract(point(search.upper), point(utility.lower)).high[0]
    least = subtract(point(search.lower), point(utility.upper)).low[0]
    upper = np.inf if np.isnan(most) else max(float(most), 0.0)
    return Regret(float(np.fmax(least, 0)), upper, search.action)
