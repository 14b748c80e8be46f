"""Polymatrix competitive gradient descent."""

import lineax as lx

from eqgames.core.checks import checked, hyperparameter
from eqgames.core.types import Code, Number, Scalar
from eqgames.dynamics.derivatives import Derivatives, Vector
from eqgames.dynamics.gradient import AbstractGradientDynamics
from eqgames.dynamics.linear import solve_linear


class PolymatrixCompetitiveGradient(AbstractGradientDynamics):
    r"""PCGD: head for the equilibrium of a regularised polymatrix model of the game.

    $$\dot x = (I - \gamma J_o)^{-1} v$$

    Ma et al. (2021); with two players, the CGD of Schäfer and Anandkumar (2019).

    Args:
        gamma: The inverse of the regularisation, $\gamma$.
        linear_solver: A Lineax solver for systems that are not symmetric. The default is LU up
            to 64 parameters, and LSMR beyond.

    Raises:
        ValueError: If `gamma` is negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        method = eqg.PolymatrixCompetitiveGradient(gamma=0.5)
        print(eqg.velocity(eqg.saddle(), method, (1.0, 0.0), key=jr.key(0)))
        ```
    """

    gamma: Scalar
    linear_solver: lx.AbstractLinearSolver | None

    @checked
    def __init__(
        self, gamma: Number = 0.1, *, linear_solver: lx.AbstractLinearSolver | None = None
    ) -> None:
        self.gamma = hyperparameter("gamma", gamma, sign="non-negative")
        self.linear_solver = linear_solver

    def equation(self, at: Derivatives) -> tuple[Vector, Code]:
        return solve_linear(lambda w: w - self.gamma * at.Jo(w), at.v, self.linear_solver)
