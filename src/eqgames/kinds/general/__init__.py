"""Any game at all. Its record is the one that every other kind falls back on."""

from functools import partial

import jax
import jax.random as jr

from eqgames.compile.facts import has_derivative, may_jump
from eqgames.core.trees import is_shaped
from eqgames.core.types import Tree
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import share_of_stakes
from eqgames.interfaces.kind import Kind, Stage, register_kind
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.reduction import Itself
from eqgames.interfaces.validation import template_of
from eqgames.kinds import continuous
from eqgames.kinds.finite import exact_or
from eqgames.kinds.general.estimator import AscentEstimator, stakes, uses_key
from eqgames.numerics.implicit import too_many_unknowns
from eqgames.solvers.polished import Polished

_SHARE = 5e-4  # Of the stakes: what Adam reaches once its rate has decayed.


def _plan(game: AbstractGame) -> list[Stage]:
    from eqgames.solvers.annealed import annealed

    # Adam's rate and its decay are empirical, for parameters of order 1.
    last, profile = annealed("BRE", 1e-2, last_share=1e-3, checks=20), template_of(game)
    if not (all(map(is_shaped, profile)) and _is_smooth(game)):
        return [last]
    has_kinks = continuous.suits_replies([x.size for x in profile]) and may_jump(
        lambda x: game.utilities(x, jr.key(0)), profile, or_kinks=True
    )
    polishers = (
        [continuous.Newton(), continuous.BestReplies()] if has_kinks else [continuous.Newton()]
    )
    polished = Polished(last.solver, polishers, every=last.check_every)
    last = Stage(polished, steps=last.steps, check_every=last.check_every)
    may_sweep = continuous.suits_replies([x.size for x in profile])
    return [continuous.replying(is_smooth=True) if may_sweep else Stage(continuous.Newton()), last]


def _obstacle(game: AbstractGame) -> str | None:
    template = template_of(game)
    if not all(
        is_shaped(strategy) or isinstance(strategy, continuous.Point) for strategy in template
    ):
        return "its strategies are not arrays"
    size = sum(leaf.size for leaf in jax.tree.leaves(template) if is_shaped(leaf))
    return too_many_unknowns(size) if _is_smooth(game) else continuous.NOT_SMOOTH


def _is_smooth(game: AbstractGame) -> bool:
    """Whether the utilities use no key, and have second derivatives."""
    return not uses_key(game) and has_derivative(_start_newton, game)


@game_jit  # So that its trace is cached.
def _start_newton(game: AbstractGame) -> Tree:
    return continuous.Newton(atoms=1).init(game, game.init(jr.key(0)), jr.key(0))


register_kind(
    Kind(
        AbstractGame,
        estimator=partial(exact_or, AscentEstimator()),
        tol=lambda game: share_of_stakes(_SHARE),
        stakes=stakes,
        plan=_plan,
        shortcut=Itself(),
        checks_start=True,
        conditions=lambda game, solution: continuous.point_conditions(game, solution.profile),
        obstacle=_obstacle,
    )
)
