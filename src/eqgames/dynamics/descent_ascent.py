"""Extragradient descent ascent on the Nikaido–Isoda function."""

import equinox as eqx

from eqgames.core.checks import checked, hyperparameter
from eqgames.core.result import no_failure
from eqgames.core.trees import add_scaled, scale, trained
from eqgames.core.types import Code, Key, Number, Profile, Scalar
from eqgames.dynamics.base import AbstractDynamics, Variables
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import nikaido_isoda
from eqgames.strategies.base import project, tangent

_Pair = tuple[Profile, Profile]


class ExtragradientDescentAscent(AbstractDynamics):
    r"""EDA: extragradient on $\min_x \max_y \phi(x, y)$, for both at once.

    $$(\dot x, \dot y) = F|_{(x, y) + \gamma F}, \qquad F = (-\nabla_x \phi, \nabla_y \phi)$$

    After Goktas and Greenwald (2022). The deviations $y$ start as a copy of the profile, and are
    trained as a responder's variables are.

    Args:
        gamma: How far ahead to look, $\gamma$.

    Raises:
        ValueError: If `gamma` is negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        method = eqg.ExtragradientDescentAscent(gamma=0.5)
        print(eqg.velocity(eqg.saddle(), method, (1.0, 0.0), key=jr.key(0)))
        ```
    """

    gamma: Scalar

    @checked
    def __init__(self, gamma: Number = 0.1) -> None:
        self.gamma = hyperparameter("gamma", gamma, sign="non-negative")

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> Variables:
        return Variables(profile, trained(profile))

    def field(self, game: AbstractGame, variables: Variables, key: Key) -> tuple[Variables, Code]:
        def descent_ascent(pair: _Pair) -> _Pair:
            in_x, in_y = eqx.filter_grad(lambda xy: nikaido_isoda(game, xy[0], xy[1], key))(pair)
            return scale(in_x, -1), in_y

        here = (variables.profile, eqx.combine(variables.learned, variables.profile))
        ahead = project(add_scaled(here, self.gamma, descent_ascent(here)))
        return Variables(*tangent(here, descent_ascent(ahead))), no_failure()
