"""A response by one gradient step: GNI."""

from eqgames.core.checks import checked, hyperparameter
from eqgames.core.trees import add_scaled
from eqgames.core.types import Key, Number, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import simultaneous_gradient
from eqgames.responders.base import AbstractResponder
from eqgames.strategies.base import project


class GradientResponder(AbstractResponder):
    r"""One projected gradient step for each player, which gives GNI.

    $$\dot x = -\nabla_x \phi(x, x + \gamma v(x))$$

    Raghunathan et al. (2019). The derivative is total: it passes through $v$.

    Args:
        gamma: The size of the step, $\gamma$.

    Raises:
        ValueError: If `gamma` is negative.

    Example:
        ```python
        import eqgames as eqg, optax

        method = eqg.ExploitabilityDescent(eqg.GradientResponder(gamma=0.5))
        solver = eqg.Discrete(method, optax.adam(1e-3))
        ```
    """

    gamma: Scalar

    @checked
    def __init__(self, gamma: Number = 0.1) -> None:
        self.gamma = hyperparameter("gamma", gamma, sign="non-negative")

    def respond(self, game: AbstractGame, profile: Profile, learned: Tree, key: Key) -> Profile:
        return project(add_scaled(profile, self.gamma, simultaneous_gradient(game, profile, key)))
