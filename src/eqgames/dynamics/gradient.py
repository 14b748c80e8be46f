"""The base of dynamics that are one equation in the simultaneous gradient and its Jacobian."""

import abc

from eqgames.core.result import no_failure
from eqgames.core.types import Code, Key
from eqgames.dynamics.base import AbstractDynamics, Variables
from eqgames.dynamics.derivatives import Derivatives, Vector
from eqgames.games.base import AbstractGame
from eqgames.strategies.base import tangent


class AbstractGradientDynamics(AbstractDynamics):
    """A dynamics that keeps nothing but the profile. A subclass defines `equation`.

    It then runs in discrete and continuous time, on any pytrees, and within feasible sets.

    Example:
        ```python
        import eqgames as eqg

        class Hamiltonian(eqg.AbstractGradientDynamics):
            def equation(self, at):
                return -at.Jt(at.v)
        ```
    """

    @abc.abstractmethod
    def equation(self, at: Derivatives) -> Vector | tuple[Vector, Code]:
        r"""$\dot x$ as a flat vector; paired with a `Result` code, if computing it can fail."""

    def field(self, game: AbstractGame, variables: Variables, key: Key) -> tuple[Variables, Code]:
        at = Derivatives(game, variables.profile, key)
        outcome = self.equation(at)
        velocity, code = outcome if isinstance(outcome, tuple) else (outcome, no_failure())
        if getattr(velocity, "shape", None) != at.v.shape:
            raise ValueError(
                f"`{type(self).__name__}.equation` must return a flat vector shaped like `at.v`, "
                f"{at.v.shape}, not {getattr(velocity, 'shape', type(velocity).__name__)}."
            )
        return Variables(tangent(variables.profile, at.unflatten(velocity))), code
