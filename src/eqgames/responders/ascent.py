"""A response by several warm-started ascent steps: ADA."""

import equinox as eqx
import jax

from eqgames.core.checks import checked, count, hyperparameter
from eqgames.core.overrides import bypasses
from eqgames.core.trees import add_scaled, trained
from eqgames.core.types import Count, Key, Number, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import nikaido_isoda
from eqgames.responders.base import AbstractResponder
from eqgames.strategies.base import project


class AscentResponder(AbstractResponder):
    r"""Several ascent steps on a regularised gain, which gives ADA.

    $$\psi(x, y) = \phi(x, y) - \frac{\alpha}{2} \|x - y\|^2, \qquad
    y \leftarrow y + \gamma \nabla_y \psi, \qquad \dot x = -\nabla_x \psi$$

    After Goktas and Greenwald (2022). Each ascent starts where the last one ended, and the
    profile descends with $y$ held fixed.

    Args:
        gamma: The size of an ascent step, $\gamma$.
        steps: The ascent steps for each step of the profile.
        alpha: $\alpha$. The ascent has one maximum if it exceeds each utility's upward curvature
            in the player's own strategy.

    Raises:
        ValueError: If `gamma` or `alpha` is negative; or `steps` is below 1.

    Example:
        ```python
        import eqgames as eqg, optax

        method = eqg.ExploitabilityDescent(eqg.AscentResponder(steps=20))
        solver = eqg.Discrete(method, optax.adam(1e-3))
        ```
    """

    gamma: Scalar
    steps: int = eqx.field(static=True)
    alpha: Scalar

    @checked
    def __init__(self, gamma: Number = 0.1, *, steps: Count = 10, alpha: Number = 1.0) -> None:
        self.gamma = hyperparameter("gamma", gamma, sign="non-negative")
        self.steps = count("steps", steps)
        self.alpha = hyperparameter("alpha", alpha, sign="non-negative")

    def init_memory(self, game: AbstractGame, profile: Profile, key: Key) -> Tree:
        """The last response: at first, the profile itself."""
        return trained(profile)

    def respond(self, game: AbstractGame, profile: Profile, learned: Tree, key: Key) -> Profile:
        """The response after one ascent from the profile."""
        return eqx.combine(self._ascend(game, profile, trained(profile), key), profile)

    def gradients_with_memory(
        self, game: AbstractGame, profile: Profile, learned: Tree, memory: Tree, key: Key
    ) -> tuple[Profile, Tree, Tree]:
        if any(bypasses(type(self), "gradients_with_memory", m) for m in ("respond", "gradients")):
            return super().gradients_with_memory(game, profile, learned, memory, key)
        y = self._ascend(game, profile, memory, key)
        uphill = jax.grad(self._gain)(trained(profile), y, game, profile, key)
        return uphill, None, y

    def _gain(self, x: Tree, y: Tree, game: AbstractGame, profile: Profile, key: Key) -> Scalar:
        gain = nikaido_isoda(game, eqx.combine(x, profile), eqx.combine(y, profile), key)
        squares = sum((leaf**2).sum() for leaf in jax.tree.leaves(add_scaled(x, -1, y)))
        return gain - self.alpha.astype(gain.dtype) / 2 * squares

    def _ascend(self, game: AbstractGame, profile: Profile, start: Tree, key: Key) -> Tree:
        def step(_: object, y: Tree) -> Tree:
            slope = jax.grad(self._gain, argnums=1)(trained(profile), y, game, profile, key)
            return trained(project(eqx.combine(add_scaled(y, self.gamma, slope), profile)))

        return jax.lax.fori_loop(0, self.steps, step, start)
