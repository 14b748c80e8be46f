"""Candidates for a game's equilibria, from enumeration or from many starts, each one judged."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.analysis.deflation import Agents, stationary_points
from eqgames.core.checks import refuse_if_huge
from eqgames.core.result import Result
from eqgames.core.types import Key, Profile, Tree
from eqgames.interfaces.distributions import NEVER
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import Gap, explained
from eqgames.interfaces.integers import has_integers, integer_mask
from eqgames.interfaces.joint_spaces import Product, joined
from eqgames.interfaces.kind import default_for
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.solver import AbstractSolver
from eqgames.interfaces.spaces import AbstractSpace
from eqgames.interfaces.validation import template_of
from eqgames.judge import Judge, judge_of
from eqgames.kinds.continuous import Point, constrained, has_jumps, replying
from eqgames.kinds.continuous.actions import AbstractActionGame
from eqgames.kinds.continuous.joint import JointGame
from eqgames.kinds.continuous.probing import is_differentiable
from eqgames.kinds.finite.enumeration import extreme_equilibria, pure_equilibria
from eqgames.kinds.finite.game import count_moves
from eqgames.kinds.finite.polymatrix import PolymatrixGame
from eqgames.kinds.finite.tables import has_table, table_of
from eqgames.running.arguments import tolerance
from eqgames.running.solve import solve

INSTEAD = "Sample equilibria with `solve(..., trials=n)`"

_MOST_UNKNOWNS = 100  # Each of some ten thousand steps factorises a matrix with this side.
_MOST_OUTCOMES = 10**5  # Of a table, which each of those steps reads for each unknown.
_MOST_LISTED = 10**4  # Equilibria, since each is measured.
_NEAR = 0.01  # In widths of the spaces. Equilibria that are farther apart are never merged.
_DUST = 100  # Roundings of the largest coordinate. A smaller one is tried at 0 too.
_BETWEEN = 0.382  # The golden section, since a third equilibrium often lies halfway.


class Candidate(NamedTuple):
    """A profile on the host, and what the judge made of it."""

    profile: Profile
    gap: Gap
    result: int


@game_jit
def _verdict(game: AbstractGame, judge: Judge, profile: Profile) -> tuple[Gap, Array]:
    gap = judge.measure(game, profile, jr.key(0))
    result, limit = judge.verdict(gap, jnp.int32(Result.OUT_OF_STEPS)), judge.limit(gap)
    return gap, result if limit is None else explained(result, gap, limit)


def _judging(game: AbstractGame, players: int) -> Callable[[Profile], Candidate]:
    judge = Judge(judge_of(game).estimator, tolerance(default_for(game, "tol"), players))

    def judged(profile: Profile) -> Candidate:
        gap, result = jax.device_get(_verdict(game, judge, profile))
        return Candidate(profile, gap, int(result))

    return judged


def of_finite(game: Tree, key: Key, starts: int) -> tuple[list[Candidate], bool]:
    """The candidates in a table or a tree, and whether they are all its extreme equilibria."""
    template = template_of(game)
    judge, dtype = _judging(game, len(template)), template[0].logits.dtype
    structure, sizes = jax.tree.structure(template), [s.logits.size for s in template]

    def judged(logits: list | tuple) -> Candidate:
        return judge(structure.unflatten([x.astype(dtype) for x in logits]))

    def listed(every: list) -> list[Candidate]:
        refuse_if_huge("Listing equilibria", len(every), _MOST_LISTED, instead=INSTEAD)
        # These are exact, so a gap that is all rounding does not count against them.
        found = map(judged, every)
        return [c._replace(result=Result.CONVERGED) if _may_pass(c) else c for c in found]

    if len(template) == 2:
        return listed(extreme_equilibria(game)), True
    is_alone, pure = len(template) == 1 and has_table(game), np.zeros((0, len(sizes)), int)
    if not is_alone:
        refuse_if_huge(
            "A search for equilibria", count_moves(game), _MOST_UNKNOWNS, instead=INSTEAD
        )
    outcomes = math.prod(sizes)
    if has_table(game) and not (isinstance(game, PolymatrixGame) and outcomes > _MOST_OUTCOMES):
        refuse_if_huge("A search of a table", outcomes, _MOST_OUTCOMES, instead=INSTEAD)
        pure = pure_equilibria(table_of(game))
    corners = [[np.arange(n) == a for n, a in zip(sizes, row, strict=True)] for row in pure]
    exact = listed([[np.where(x, 0, NEVER) for x in corner] for corner in corners])
    if is_alone:
        return exact, True

    agents = Agents(game)
    space = agents.space()

    def at(joint: np.ndarray) -> Candidate:
        with np.errstate(divide="ignore"):
            return judged([np.maximum(np.log(p), NEVER) for p in agents.probs(joint)])

    # Larger scales put starts on the faces of the simplices.
    roots = stationary_points(agents, space, _scattered(space, key, starts, [(0, 0), (0, 0.7)]))
    known = [np.concatenate(corner) for corner in corners]
    return exact + _distinct(agents.on_path(roots), space, at, known), False


def of_continuous(game: AbstractActionGame, key: Key, starts: int) -> list[Candidate]:
    """The candidates in pure strategies, in the order of their actions."""
    joint, template, space = JointGame(game), template_of(game), Product(game.spaces)
    refuse_if_huge("A search for equilibria", space.size, _MOST_UNKNOWNS, instead=INSTEAD)
    # A box says what is allowed and not what is typical, so starts come at every scale.
    points = _scattered(space, key, starts, [(0, 0), (-1, 1.5), (0, 0), (-9, 9)])

    def own(action: np.ndarray) -> Profile:
        return joint.scattered(jax.device_get((Point(jnp.asarray(action), space),)), template)

    def run(solver: AbstractSolver, steps: int | None) -> np.ndarray:
        ran = solve(game, solver, key=key, init=own(points), steps=steps, estimator=False)
        actions = [s.action if isinstance(s, Point) else s.positions[:, 0] for s in ran.profile]
        return np.asarray(joined(game.spaces, actions))

    if constrained(game):
        ends, judge = run(default_for(game, "plan")[-1].solver, 1), _judging(game, len(template))
        # A multiple root at 0 is only ever neared, and a payoff may vanish there alone.
        is_dust = abs(ends) < _DUST * np.finfo(ends.dtype).eps * abs(ends).max(1, keepdims=True)
        ends = np.concatenate([np.where(is_dust, 0, ends), ends])
        return _sorted(_distinct(ends, space, lambda x: judge(own(x)), []))

    ends, is_smooth = points[:0], not has_integers(game.spaces) and is_differentiable(game, order=2)
    if is_smooth:
        ends = stationary_points(joint, space, points)
    if not is_smooth or has_jumps(game, or_kinks=True):  # No gradient vanishes at a kink.
        sweeps = replying(is_smooth=False)
        ends = np.concatenate([ends, run(sweeps.solver, sweeps.steps)])
    judge = _judging(joint, len(template))

    def at(action: np.ndarray) -> Candidate:
        return judge((Point(jnp.asarray(action), space),))._replace(profile=own(action))

    return _sorted(_distinct(ends, space, at, []))


def _sorted(found: list[Candidate]) -> list[Candidate]:
    def actions(candidate: Candidate) -> list[float]:
        leaves = jax.tree.leaves(candidate.profile)
        return [float(f"{x:.4g}") for leaf in leaves for x in np.ravel(leaf).tolist()]

    return sorted(found, key=actions)


def _may_pass(candidate: Candidate) -> bool:
    return candidate.result in (Result.CONVERGED, Result.IMPRECISE)


def _scattered(space: AbstractSpace, key: Key, starts: int, decades: list[tuple]) -> np.ndarray:
    """Random points, stretched about the origin by powers of ten from each range in turn."""
    generator, dtype = np.random.default_rng(np.asarray(jr.key_data(key))), jnp.result_type(float)
    scales = 10 ** generator.uniform(*np.resize(decades, (starts, 2)).T)[:, None]
    fractions = generator.random((starts, space.size))
    return np.asarray(_stretched(space, fractions.astype(dtype), scales.astype(dtype)))


@game_jit
def _stretched(space: AbstractSpace, fractions: Tree, scales: Tree) -> Array:
    origin = space.project(jnp.zeros_like(fractions))
    return space.project(origin + scales * (space.from_unit_cube(fractions) - origin))


def _distinct(
    points: np.ndarray, space: AbstractSpace, at: Callable[[np.ndarray], Candidate], known: list
) -> list[Candidate]:
    """The points that may pass, less those which repeat a `known` or an earlier one.

    Two are the same if they are near and a point between them passes too, which needs no scale.
    """
    found, kept, seen = [], list(known), list(known)
    rounding = 100 * np.finfo(points.dtype).eps
    for x, widths in zip(points, np.asarray(space.widths(jnp.asarray(points))), strict=True):
        if (abs(np.reshape(seen, (-1, len(x))) - x[None]) <= rounding * abs(x)).all(axis=1).any():
            continue
        seen.append(x)
        if not _may_pass(candidate := at(x)):
            continue
        near = (y for y in kept if (abs(y - x) <= _NEAR * widths * ~integer_mask(space)).all())
        if not any(_may_pass(at(x + _BETWEEN * (y.astype(x.dtype) - x))) for y in near):
            found.append(candidate)
            kept.append(x)
    return found
