"""Methods that add a term to damp the gradient's rotation."""

from eqgames.core.checks import checked, hyperparameter
from eqgames.core.types import Number, Scalar
from eqgames.dynamics.derivatives import Derivatives, Vector
from eqgames.dynamics.gradient import AbstractGradientDynamics


class ConsensusOptimization(AbstractGradientDynamics):
    r"""CO: also descend the size of the gradient.

    $$\dot x = (I - \gamma J^\top) v = v - \gamma \nabla \frac{1}{2} \|v\|^2$$

    Mescheder et al. (2017). A large $\gamma$ attracts to any zero of $v$, equilibrium or not.

    Args:
        gamma: The weight of the added term, $\gamma$.

    Raises:
        ValueError: If `gamma` is negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        method = eqg.ConsensusOptimization(gamma=0.5)
        print(eqg.velocity(eqg.saddle(), method, (1.0, 0.0), key=jr.key(0)))
        ```
    """

    gamma: Scalar

    @checked
    def __init__(self, gamma: Number = 0.1) -> None:
        self.gamma = hyperparameter("gamma", gamma, sign="non-negative")

    def equation(self, at: Derivatives) -> Vector:
        return at.v - self.gamma * at.Jt(at.v)


class SymplecticGradientAdjustment(AbstractGradientDynamics):
    r"""SGA: damp the rotation alone, and leave a potential game's gradient as it is.

    $$\dot x = (I - \gamma J_a^\top) v, \qquad J_a = \frac{1}{2} (J - J^\top)$$

    Balduzzi et al. (2018), without their choice of the sign of $\gamma$ at each step.

    Args:
        gamma: The weight of the added term, $\gamma$.

    Raises:
        ValueError: If `gamma` is negative.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        method = eqg.SymplecticGradientAdjustment(gamma=0.5)
        print(eqg.velocity(eqg.saddle(), method, (1.0, 0.0), key=jr.key(0)))
        ```
    """

    gamma: Scalar

    @checked
    def __init__(self, gamma: Number = 0.1) -> None:
        self.gamma = hyperparameter("gamma", gamma, sign="non-negative")

    def equation(self, at: Derivatives) -> Vector:
        return at.v - self.gamma * (at.Jt(at.v) - at.J(at.v)) / 2
