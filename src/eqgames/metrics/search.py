"""Estimating regrets where actions are continuous."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count
from eqgames.core.lattice import scrambled
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Count, Key, Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.kinds import of_kind
from eqgames.metrics.action_scales import is_sighted, payoff_ranges, reads_own_action
from eqgames.metrics.action_search import best_actions, has_slopes, points
from eqgames.metrics.action_stakes import action_stakes, joint_draws, unsampled_fines
from eqgames.metrics.base import AbstractEstimator
from eqgames.metrics.gap import Gap
from eqgames.metrics.stakes import gains_of, rounding_of

_BATCHES = 32
_FINER_ON_A_LATTICE = 8  # A coarser one blurs a jump by as much as the tolerance for cells.
_CLEAR_GAIN = 0.01  # As a share of the payoff's range.


class SearchEstimator(AbstractEstimator):
    """Searches each player's space for their best single action, in an `AbstractActionGame`.

    It screens many actions, those on both sides of the payoff's jumps among them. It climbs from
    some, and scores the best on draws that the search never saw. The regrets are estimates of a
    lower bound.

    Args:
        candidates: The actions spread over each space, beside those in play and near them.
        steps: The length of each climb.
        samples: The draws that score the best action, where utilities are sampled. Where they
            come from a lattice, as those of `Cells` do, eight times as many are taken.

    Raises:
        ValueError: If `candidates` or `steps` is below 1; or `samples` is too few for a standard
            error.

    Example:
        ```python
        import eqgames as eqg

        game, estimator = eqg.cournot(), eqg.SearchEstimator(candidates=4096)
        print(eqg.measure_gap(game, game.profile([0.1, 0.1]), estimator=estimator))
        ```
    """

    candidates: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    @checked
    def __init__(
        self, *, candidates: Count = 1024, steps: Count = 60, samples: Count = 131_072
    ) -> None:
        self.candidates = count("candidates", candidates)
        self.steps = count("steps", steps)
        self.samples = count("samples", samples, minimum=_BATCHES)

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        game = of_kind(game, AbstractActionGame, self, strict=True)
        keys = scrambled(key, 5 + _BATCHES)
        fixed_game, fixed = stop_gradient((game, profile))
        best = best_actions(fixed_game, fixed, keys[:4], self.candidates, self.steps)
        draws = self.samples // _BATCHES
        draws *= _FINER_ON_A_LATTICE if game.is_integrated(profile) else 1

        def score(key: Key) -> Float[Array, "2 players"]:
            utilities = game.against(profile, key, draws)
            deviated, own = utilities(points(game, best)), utilities(profile)
            return jnp.stack([gains_of(deviated, own), rounding_of(deviated, own)])

        if game.is_sampled(profile):
            batches = jax.lax.map(score, keys[5:])
            gain, rounding = batches.mean(axis=0)
            errors = jax.lax.stop_gradient(batches[:, 0]).std(axis=0, ddof=1) / _BATCHES**0.5
        else:
            gain, rounding = score(keys[5])
            errors = jnp.zeros_like(gain)
        ranges, played = payoff_ranges(fixed_game), joint_draws(game, fixed, keys[1])
        missed = unsampled_fines(fixed_game, fixed, played, ranges, keys[4])
        errors = jnp.where(jnp.isinf(gain), 0, errors + missed)
        # Where a payoff looks constant, all its wins are narrow and the search can miss them. It
        # may then refute an equilibrium, but never confirm one.
        refuted = gain - 2 * errors > _CLEAR_GAIN * ranges
        rounding *= reads_own_action(fixed_game)
        stakes = action_stakes(fixed_game, played, best, keys[4])
        informative = (
            is_sighted(fixed_game) & has_slopes(fixed_game, fixed, keys[4]) | refuted.any()
        )
        return Gap(jnp.maximum(gain, 0), errors, informative, stakes=stakes, rounding=rounding)
