"""Whether a dynamics returns to a point after a small push."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from eqgames.analysis.linearisation import Linearisation, linearise
from eqgames.core.checks import checked, hyperparameter, is_traced, refuse_if_huge
from eqgames.core.names import first_mismatch
from eqgames.core.result import Result
from eqgames.core.trees import strongly_typed
from eqgames.core.types import Key, Number, Profile
from eqgames.dynamics.base import AbstractDynamics, Variables
from eqgames.games.base import AbstractGame
from eqgames.solvers.continuous import ContinuousState
from eqgames.solvers.discrete import DiscreteState
from eqgames.solvers.flow import starting_variables
from eqgames.storage.solution import Solution

_MOST_VARIABLES = 2000
_REST_DISTANCE = 1e-2  # Speed over the Jacobian's size is about the least distance to a rest point.


@dataclasses.dataclass(frozen=True, eq=False)
class Stability:
    """What `local_stability` gives.

    A verdict is `"stable"`, `"unstable"`, or `"marginal"` if the linearisation does not decide. It
    is `"not at rest"` where the dynamics still moves, and `"field jumps"` for BRE and ED, whose
    Jacobian describes only one smooth piece of the field.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.matching_pennies()
        local = eqg.local_stability(game, eqg.Extragradient(), game.uniform())
        print(local.eigenvalues, local.flow_verdict)
        ```
    """

    eigenvalues: np.ndarray
    """Of the flow's Jacobian, the largest real part first."""
    flow_verdict: str
    """Stable if every eigenvalue has a negative real part."""
    multipliers: np.ndarray | None
    """The eigenvalues of one plain step's Jacobian, the largest first; None with no step size."""
    step_verdict: str | None
    """Stable if every multiplier is inside the unit circle."""
    speed: float
    """The largest component of the flow's velocity: 0 at a rest point."""


@checked
def local_stability(
    game: AbstractGame,
    dynamics: AbstractDynamics,
    at: Profile | list | Variables | Solution,
    *,
    step_size: Number | None = None,
    key: Key | None = None,
    tol: Number | None = None,
) -> Stability:
    """The eigenvalues of a dynamics' Jacobian at a point, and whether it is stable there.

    The Jacobian covers all that the dynamics moves, and is dense. It leaves out directions that a
    constraint holds, and those that change nothing, such as adding one number to all logits.
    It runs on the host, so not under `jit`, `vmap` or `grad`.

    Args:
        game: The game.
        dynamics: The method.
        at: A profile, with any other variables at their starting values; or `Variables`; or one
            trial of a `Discrete` or `Continuous` run of this dynamics, with what it has learned.
        step_size: If given, also analyse plain steps of this size, as `optax.sgd` takes them.
        key: Draws the other variables and the sample of a stochastic game; a fixed key if None.
        tol: Growth rates, per unit of time, within this of 0 are marginal. The default allows for
            rounding and for the speed that is left.

    Returns:
        The `eigenvalues`, one for each free direction, and a verdict on the flow. With a
        `step_size`, also as many `multipliers` and a verdict on the steps.

    Raises:
        ValueError: If `step_size` is not positive; `tol` is negative; or it is called under a JAX
            transformation.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.get_game("rps3")
        local = eqg.local_stability(game, eqg.get_dynamics("SG"), game.uniform(), step_size=0.1)
        assert (local.flow_verdict, local.step_verdict) == ("marginal", "unstable")
        ```
    """
    if is_traced((game, dynamics, at, step_size, key, tol)):
        raise ValueError("`local_stability` runs on the host: call it outside jit, vmap and grad.")
    key = jr.key(0) if key is None else key
    size = None if step_size is None else hyperparameter("step_size", step_size, sign="positive")
    margin = None if tol is None else float(hyperparameter("tol", tol, sign="non-negative"))
    variables = _variables(game, dynamics, at, key)

    flow = _usable(linearise(game, dynamics, variables, key, None))
    speed = float(np.abs(flow.value).max())

    def verdict(rates: np.ndarray, linearisation: Linearisation) -> str:
        if dynamics.jumps():
            return "field jumps"
        if speed > _REST_DISTANCE * flow.scale:
            return "not at rest"
        within = linearisation.rounding + speed if margin is None else margin
        growth = rates.max(initial=-np.inf)
        return "unstable" if growth > within else "stable" if growth < -within else "marginal"

    eigenvalues = np.sort(flow.eigenvalues(1.0))[::-1]
    multipliers = step_verdict = None
    if size is not None:
        step = _usable(linearise(game, dynamics, variables, key, size))
        multipliers = 1 + step.eigenvalues(np.where(step.is_memory, 1, float(size)))
        multipliers = multipliers[np.argsort(-np.abs(multipliers))]
        step_verdict = verdict((np.abs(multipliers) - 1) / float(size), step)
    flow_verdict = verdict(np.real(eigenvalues), flow)
    return Stability(eigenvalues, flow_verdict, multipliers, step_verdict, speed)


def _variables(
    game: AbstractGame,
    dynamics: AbstractDynamics,
    at: Profile | list | Variables | Solution,
    key: Key,
) -> Variables:
    if isinstance(at, Solution):
        state = at.state.solver_state
        if not isinstance(state, DiscreteState | ContinuousState):
            raise ValueError(
                f"`at` was made by {at.solver}, not by a plain Discrete or Continuous: "
                "pass `solution.profile`."
            )
        at = Variables(at.state.iterate, state.learned, state.memory)
    profile = at.profile if isinstance(at, Variables) else at
    shapes = eqx.filter_eval_shape(starting_variables, game, dynamics, profile, key)
    leaves = [leaf for leaf in jax.tree.leaves(shapes) if isinstance(leaf, jax.ShapeDtypeStruct)]
    numbers = sum(math.prod(x.shape) for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact))
    instead = "Give `jax.jvp` of `ode_term`'s field to an iterative eigensolver"
    refuse_if_huge("A dense Jacobian", numbers, _MOST_VARIABLES, instead=instead)
    start = starting_variables(game, dynamics, profile, key)
    if not isinstance(at, Variables):
        return start
    given = Variables(start.profile, at.learned, at.memory)
    if first_mismatch(given, start, dtypes=False):
        raise ValueError(
            "`at` holds the variables of another dynamics: pass its profile alone, to start the "
            "other variables afresh."
        )
    return strongly_typed(given)


def _usable(linearisation: Linearisation) -> Linearisation:
    on_host = jax.device_get(linearisation)
    if on_host.code != 0:
        raise ValueError(f"The dynamics fails at `at`, with {Result(int(on_host.code)).name}.")
    if not (np.isfinite(on_host.value).all() and np.isfinite(on_host.jacobian).all()):
        raise ValueError("The field or its Jacobian is not finite at `at`: try a point nearby.")
    return on_host
