"""A rough estimate of regrets where actions are continuous, which is quick to compile."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from eqgames.core.checks import checked, count
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Count, Key, Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.games.base import AbstractGame
from eqgames.games.kinds import of_kind
from eqgames.metrics.action_scales import is_sighted, payoff_ranges
from eqgames.metrics.action_search import candidates_of, points, usable
from eqgames.metrics.action_stakes import joint_draws, unsampled_fines
from eqgames.metrics.base import AbstractEstimator
from eqgames.metrics.gap import Gap
from eqgames.metrics.stakes import gains_of, rounding_of
from eqgames.strategies.product import product_of

_NEARBY = 192


class ScreeningEstimator(AbstractEstimator):
    """Takes the best of some actions in an `AbstractActionGame`, all on one set of draws.

    It does not climb, and gives no standard error. Use it to rank profiles, as `Polished` does, and
    leave the verdict to `SearchEstimator`.

    Args:
        candidates: The actions spread over each space, beside those in play and near them.
        samples: The draws, where utilities are sampled.

    Raises:
        ValueError: If `candidates` or `samples` is below 1.

    Example:
        ```python
        import eqgames as eqg

        game, estimator = eqg.cournot(), eqg.ScreeningEstimator()
        print(eqg.measure_gap(game, game.profile([0.1, 0.1]), estimator=estimator))
        ```
    """

    candidates: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    @checked
    def __init__(self, *, candidates: Count = 256, samples: Count = 16_384) -> None:
        self.candidates, self.samples = count("candidates", candidates), count("samples", samples)

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        game = of_kind(stop_gradient(game), AbstractActionGame, self, strict=True)
        profile = stop_gradient(profile)
        played, space = joint_draws(game, profile, key), product_of(game.spaces)
        generator = np.random.default_rng(0)
        noise = np.hstack([generator.normal(size=(_NEARBY, size)) for size in space.sizes])
        tried = candidates_of(space, played, jnp.asarray(noise, played.dtype), self.candidates)
        utilities = game.against(profile, key, self.samples)
        values = jax.vmap(lambda own: utilities(points(game, own)))(tried)
        best, own = usable(values).max(axis=0), utilities(profile)
        missed = unsampled_fines(game, profile, played, payoff_ranges(game), key)
        regrets, rounding = gains_of(best, own) + missed, rounding_of(best, own)
        return Gap(regrets, informative=is_sighted(game), rounding=rounding)
