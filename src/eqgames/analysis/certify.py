"""`certify`: regrets between proven bounds."""

import equinox as eqx
import numpy as np

from eqgames.core.checks import checked, count, real_array
from eqgames.core.overrides import bypasses
from eqgames.core.types import ArrayLike, Count, Profile
from eqgames.interfaces.certificate import Certificate
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.validation import check_game, fit_profile
from eqgames.judge import measure_gap
from eqgames.kinds.continuous.proofs.certificates import proof
from eqgames.kinds.continuous.proofs.regret import (
    require_host,
)
from eqgames.kinds.finite.game import ExactEstimator, has_exact_regrets
from eqgames.numerics.intervals.graph import Unprovable


@checked
def certify(
    game: AbstractGame,
    profile: Profile | list,
    *,
    tol: ArrayLike | None = None,
    budget: Count | None = None,
) -> Certificate:
    """Prove bounds on each player's regret, by branch and bound over their space.

    The bounds come from the payoff's own JAX program. A game with exact regrets gives those.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        tol: Stop once a regret's bounds are this close: one number, or one for each player. By
            default it is 1e-7 of the payoffs at stake, or 1e-4 where a density is integrated.
        budget: About the most boxes on which to bound the payoff, for each player and trial. By
            default it is a few seconds' worth. Once it is spent the bounds are wider, and hold.

    Returns:
        A `Gap` whose `regrets` are lower bounds and whose `upper_bounds` are proven, with the best
        `deviations` found, and the `reason` if an upper bound is infinite.

    Raises:
        ValueError: If `budget` is below 1, or `profile` does not fit the game or plays an action
            outside a player's space.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.cournot()
        gap = eqg.certify(game, game.profile([0.3, 0.3]))
        assert gap.upper_bounds.sum() < 1e-6
        ```
    """
    require_host(game, profile, tol)
    game = game.unwrapped()
    profile, batch = fit_profile("profile", profile, check_game(game))
    tols = _tolerances(tol, len(profile))
    budget = None if budget is None else count("budget", budget)
    if has_exact_regrets(game):
        gap = measure_gap(game, profile, estimator=ExactEstimator())
        return Certificate(gap, gap.upper_bounds, _best_responses(game, profile, batch), None)
    try:
        return proof(game, profile, batch, tols, budget)
    except Unprovable as refusal:
        gap = measure_gap(game, profile)
        return Certificate(gap, gap.upper_bounds, None, None if gap.exact else str(refusal))


def _tolerances(tol: ArrayLike | None, players: int) -> list[float | None]:
    if tol is None:
        return [None] * players
    values = np.asarray(real_array("tol", tol), float)
    if values.shape not in ((), (players,)) or (values < 0).any():
        raise ValueError(
            f"`tol` must be a number of at least 0, or one for each of {players} players: {tol}."
        )
    return np.broadcast_to(values, players).tolist()


def _best_responses(game: AbstractGame, profile: Profile, batch: tuple) -> Profile | None:
    if bypasses(type(game), "best_responses", "utilities"):
        return None
    respond = type(game).best_responses
    for _ in batch:
        respond = eqx.filter_vmap(respond, in_axes=(None, eqx.if_array(0)))
    return eqx.filter_jit(respond)(game, profile)
