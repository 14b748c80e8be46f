"""The interface of an estimator, and the one that needs no search."""

import abc
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from eqgames.core.types import Key, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.finite import AbstractFiniteGame, plans_of
from eqgames.games.gains import gains
from eqgames.games.kinds import is_kind
from eqgames.games.sequential import Sequential, sequential_regrets
from eqgames.metrics.gap import Gap
from eqgames.metrics.stakes import rounding_of


class AbstractEstimator(eqx.Module):
    """Measures a profile's regrets. A subclass defines `measure`."""

    @abc.abstractmethod
    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        """The gap of one profile, with no trials axis, in a game that is no wrapper."""

    def measure_wrapped(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        """The gap in `game.unwrapped()`. Override it if a wrapper can help the search."""
        return self.measure(game.unwrapped(), profile, key)


class ExactEstimator(AbstractEstimator):
    """Takes the game's own `exact_regrets`. It is the default wherever there are any.

    Example:
        ```python
        import eqgames as eqg

        game, estimator = eqg.kuhn_poker(), eqg.ExactEstimator()
        print(eqg.measure_gap(game, game.uniform(), estimator=estimator))
        ```
    """

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        regrets = game.exact_regrets(profile)
        if regrets is None:
            raise ValueError(
                f"ExactEstimator needs exact regrets, and a {type(game).__name__} has none. "
                "Leave `estimator` out to get one that suits the game."
            )
        if not (isinstance(game, AbstractFiniteGame) and is_kind(game, AbstractFiniteGame)):
            return Gap(regrets, exact=True, rounding=2 * rounding_of(game.utilities(profile, key)))
        _, stakes, rounding = gains(profile, game.differences(plans_of(profile)))
        low, high = jax.lax.stop_gradient(game.payoff_bounds())
        return Gap(regrets, exact=True, stakes=jnp.fmin(stakes, high - low), rounding=rounding)


class SequentialEstimator(AbstractEstimator):
    """The exact regrets of a `Sequential`, with the rounding of its unreached parts."""

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        regrets, rounding = sequential_regrets(cast(Sequential, game).game, profile)
        return Gap(regrets, exact=True, rounding=rounding)


@eqx.filter_jit
def _exact_regrets(game: AbstractGame) -> Array | None:
    return game.exact_regrets(game.init(jr.key(0)))


def has_exact_regrets(game: AbstractGame) -> bool:
    """Whether the game computes its own regrets."""
    methods = "exact_regrets", "best_responses"
    if all(getattr(type(game), name) is getattr(AbstractGame, name) for name in methods):
        return False
    if type(game).exact_regrets is AbstractFiniteGame.exact_regrets:
        return True
    return eqx.filter_eval_shape(_exact_regrets, game) is not None
