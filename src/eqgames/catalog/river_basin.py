"""Three polluters on one river."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.checks import checked, real_array
from eqgames.core.types import Number, PerPlayer
from eqgames.games.continuous import ContinuousGame
from eqgames.strategies.spaces import Box

_UNIT_COSTS, _RISING_COSTS = np.array([[0.10, 0.12, 0.15], [0.01, 0.05, 0.01]])
_EMISSIONS = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])


def _profits(outputs: Array) -> PerPlayer:
    return (3 - 0.01 * outputs.sum() - _UNIT_COSTS - _RISING_COSTS * outputs) * outputs


class _Excess(eqx.Module):
    cap: Array

    def __call__(self, outputs: Array) -> Array:
        return jnp.matmul(_EMISSIONS, outputs, precision="highest") - self.cap


@checked
def river_basin(cap: Number = 100.0) -> ContinuousGame:
    """Three firms sell in one market, and share a cap on the pollution at each of two stations.

    After Haurie and Krawczyk (1997). At the default cap the outputs are 21.145, 16.028 and 2.726,
    and the stations' prices 0.574 and 0.

    Args:
        cap: The most pollution at a station.

    Returns:
        A game of three players with two shared constraints.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        print(eqg.solve(eqg.river_basin(), key=jr.key(0)).multipliers)
        ```
    """
    excess = _Excess(real_array("cap", cap).astype(float))
    return ContinuousGame(_profits, [Box(0, np.inf)] * 3, stacked=True, constraints=excess)
