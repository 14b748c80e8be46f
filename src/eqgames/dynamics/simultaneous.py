"""Simultaneous gradient ascent."""

from eqgames.core.result import no_failure
from eqgames.core.types import Code, Key
from eqgames.dynamics.base import AbstractDynamics, Variables
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import simultaneous_gradient
from eqgames.strategies.base import tangent


class SimultaneousGradient(AbstractDynamics):
    r"""SG: each player climbs their own utility as if the others stood still.

    $$\dot x = v, \qquad v_i = \nabla_i u_i$$

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        method = eqg.SimultaneousGradient()
        print(eqg.velocity(eqg.saddle(), method, (1.0, 0.0), key=jr.key(0)))
        ```
    """

    def field(self, game: AbstractGame, variables: Variables, key: Key) -> tuple[Variables, Code]:
        v = simultaneous_gradient(game, variables.profile, key)
        return Variables(tangent(variables.profile, v)), no_failure()
