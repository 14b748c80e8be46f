"""Which conditions describe a game's equilibria."""

from collections.abc import Callable
from typing import Any

import jax

from eqgames.core.trees import is_shaped
from eqgames.core.types import Profile
from eqgames.derivatives.continuous import atom_equations, point_equations
from eqgames.derivatives.finite import finite_equations
from eqgames.derivatives.implicit import Equations
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.constrained import constrained
from eqgames.games.finite import AbstractFiniteGame, count_moves
from eqgames.games.kinds import is_kind
from eqgames.games.validation import template_of
from eqgames.metrics.action_scales import is_differentiable
from eqgames.solvers.newton.newton import suits_plain_game
from eqgames.strategies.continuous import Particles, Point

_MOST_UNKNOWNS = 4096


def equations_for(game: Any) -> Callable[[Any, Profile], Equations] | str:
    """What gives the equations at an answer; or else the reason why nothing does.

    With shared constraints it takes the `PricedGame` and its profile.
    """
    template = template_of(game)
    size = sum(leaf.size for leaf in jax.tree.leaves(template) if is_shaped(leaf))
    if is_kind(game, AbstractFiniteGame):
        builder, size = finite_equations, count_moves(game)
    elif constrained(game) is not None:
        builder = point_equations
    elif reason := _unsuited(game, template):
        return reason
    elif any(isinstance(strategy, Particles) for strategy in template):
        builder, size = atom_equations, sum(space.size + 1 for space in game.spaces)
    else:
        builder = point_equations
    if size > _MOST_UNKNOWNS:
        return f"they have {size:,} unknowns, and a dense matrix suits at most {_MOST_UNKNOWNS:,}"
    return builder


def _unsuited(game: AbstractGame, template: Profile) -> str | None:
    if isinstance(game, AbstractActionGame) and is_kind(game, AbstractActionGame):
        if not all(isinstance(strategy, Point | Particles) for strategy in template):
            return "its strategies are neither points nor particles"
        is_smooth = not game.is_random() and is_differentiable(game, order=2)
    elif not all(is_shaped(strategy) or isinstance(strategy, Point) for strategy in template):
        return "its strategies are not arrays"
    else:
        is_smooth = suits_plain_game(game)
    return None if is_smooth else "its payoffs are sampled, or JAX cannot differentiate them twice"
