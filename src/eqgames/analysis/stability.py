"""Linear stability of a dynamics at a rest point.

With J the Jacobian of the field, the flow dx/dt = F(x) is asymptotically stable if every eigenvalue
of J has Re λ < 0, and unstable if one has Re λ > 0. With D that of the step's direction, the map
x ← x + h d(x) is stable if every eigenvalue of I + h D has |μ| < 1. Memory is replaced, not
stepped, so its rows take h = 1.

Both matrices are first restricted to the free directions, since a direction that an active
constraint holds, or that changes no strategy, adds an eigenvalue 0 that says nothing. How those are
found, and the tolerances, are our own heuristics.
"""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.linalg import null_space

from eqgames.core.checks import checked, hyperparameter, is_traced, refuse_if_huge
from eqgames.core.names import first_mismatch
from eqgames.core.result import Result
from eqgames.core.trees import add_scaled, strongly_typed, trained
from eqgames.core.types import Code, Key, Number, Profile, Tree
from eqgames.dynamics.base import AbstractDynamics, Variables
from eqgames.interfaces.game import AbstractGame, simultaneous_gradient
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.solution import Solution
from eqgames.solvers.continuous import ContinuousState
from eqgames.solvers.discrete import DiscreteState
from eqgames.solvers.flow import confined, shaped_like, starting_variables

_Matrix: TypeAlias = Array | np.ndarray

_MOST_VARIABLES = 2000  # The eigenvalues and the null spaces take cubic time.
_COLUMNS_AT_ONCE = 64  # Bounds the memory of the forward derivatives.
_REST_DISTANCE = 1e-2  # Speed over the Jacobian's size is about the least distance to a rest point.
_ROUNDINGS = 32  # The error allowed in the Jacobian, in epsilons of its norm; empirical.
# Singular values that count as 0, in matrices whose others are of order 1. The first clears
# float32's rounding; the second lets a direction that is both idle and held count once.
_INVISIBLE, _DEPENDENT = 1e-5, 1e-3


class _Linearisation(NamedTuple):
    """A rate of change near one point, over all trained leaves as one vector."""

    value: _Matrix
    jacobian: _Matrix
    active: _Matrix
    """The projection onto the normals of the constraints that a player's gradient pushes on."""
    visible: _Matrix
    """A matrix whose null space holds the directions that change nobody's play."""
    is_memory: _Matrix
    code: _Matrix

    @property
    def scale(self) -> float:
        """A bound on the Jacobian's eigenvalues."""
        return float(np.abs(self.jacobian).sum(axis=1).max())

    @property
    def rounding(self) -> float:
        """The size below which an entry or an eigenvalue cannot be told from 0."""
        return _ROUNDINGS * float(jnp.finfo(self.jacobian.dtype).eps) * self.scale

    def eigenvalues(self, row_factors: float | np.ndarray) -> np.ndarray:
        """Those of the Jacobian with its rows scaled, without held and idle directions."""
        jacobian = np.asarray(self.jacobian, float)
        invisible = _null_space(self.visible, _INVISIBLE)
        # A method that reads logits, as BRF's network does, may respond to an invisible change.
        idle = invisible @ _null_space(jacobian @ invisible, self.rounding)
        normals = _null_space(np.eye(len(jacobian)) - self.active, 0.5)  # Its values are 0 and 1.
        held = normals @ _null_space(jacobian.T @ normals, self.rounding)
        basis = null_space(np.hstack([idle, held]).T, rcond=_DEPENDENT)
        scaled = np.reshape(row_factors, (-1, 1)) * jacobian
        return np.linalg.eigvals(basis.T @ scaled @ basis).astype(complex)


def _null_space(matrix: _Matrix, threshold: float) -> np.ndarray:
    """An orthonormal basis, as columns, for a matrix that is at least as tall as it is wide."""
    _, singular_values, directions = np.linalg.svd(np.asarray(matrix, float), full_matrices=False)
    return directions[singular_values <= threshold].T


@game_jit
def _linearise(
    game: AbstractGame,
    dynamics: AbstractDynamics,
    variables: Variables,
    key: Key,
    step_size: Array | None,
) -> _Linearisation:
    """Of the flow's field; or, given `step_size`, of a step's directions and change of memory."""
    sizes = None if step_size is None else jnp.full(len(variables.profile), step_size)

    def rate(at: Variables) -> tuple[Variables, Code]:
        if sizes is None:
            return dynamics.field(game, at, key)
        step, code = dynamics.direction(game, at, key, sizes)
        change = add_scaled(trained(step.memory), -1, trained(at.memory))
        return Variables(step.profile, step.learned, change), code

    if sizes is not None:
        # The first step may be special, as OP's is: take the memory that it leaves.
        memory = dynamics.direction(game, variables, key, sizes)[0].memory
        variables = Variables(variables.profile, variables.learned, memory)

    point, untrained = eqx.partition(variables, eqx.is_inexact_array)
    vector, unravel = ravel_pytree(point)

    def flat_rate(at: Array) -> tuple[Array, Code]:
        velocities, code = rate(eqx.combine(unravel(at), untrained))
        return _flat(confined(variables, shaped_like(point, velocities))), code

    value, jvp, code = jax.linearize(flat_rate, vector, has_aux=True)
    gradient = _flat(_own_gradients(game, variables, key))
    _, project = jax.linearize(lambda v: v - _flat(confined(variables, unravel(v))), gradient)
    # At zero logits no probability underflows, so every visible change shows.
    _, play_jvp = jax.linearize(lambda at: _flat(_play(unravel(at))), jnp.zeros_like(vector))
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    linear_maps = jvp, project, play_jvp
    matrices = (jax.lax.map(f, identity, batch_size=_COLUMNS_AT_ONCE).T for f in linear_maps)
    is_memory = jnp.arange(len(vector)) >= _flat((point.profile, point.learned)).size
    return _Linearisation(value, *matrices, is_memory, code)  # pyright: ignore[reportCallIssue]


def _flat(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]


def _own_gradients(game: AbstractGame, variables: Variables, key: Key) -> Variables:
    """Each player's own gradient; also for what is learned, if that is a second profile."""
    point, gradient = trained(variables), simultaneous_gradient(game, variables.profile, key)
    twin = jax.tree.structure(point.learned) == jax.tree.structure(gradient)
    if not twin or _flat(point.learned).size != _flat(gradient).size:
        return shaped_like(point, Variables(gradient))
    return shaped_like(point, Variables(gradient, gradient))


def _play(point: Variables) -> Variables:
    """`point` with probabilities in place of logits, and no memory."""

    def has_logits(node: Tree) -> bool:
        return hasattr(node, "logits") and hasattr(type(node), "probs")

    def played(node: Tree) -> Tree:
        return eqx.tree_at(lambda s: s.logits, node, node.probs) if has_logits(node) else node

    profile, learned = jax.tree.map(played, (point.profile, point.learned), is_leaf=has_logits)
    return Variables(profile, learned, jax.tree.map(jnp.zeros_like, point.memory))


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

    flow = _usable(_linearise(game, dynamics, variables, key, None))
    speed = float(np.abs(flow.value).max())

    def verdict(rates: np.ndarray, linearisation: _Linearisation) -> str:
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
        step = _usable(_linearise(game, dynamics, variables, key, size))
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


def _usable(linearisation: _Linearisation) -> _Linearisation:
    on_host = jax.device_get(linearisation)
    if on_host.code != 0:
        raise ValueError(f"The dynamics fails at `at`, with {Result(int(on_host.code)).name}.")
    if not (np.isfinite(on_host.value).all() and np.isfinite(on_host.jacobian).all()):
        raise ValueError("The field or its Jacobian is not finite at `at`: try a point nearby.")
    return on_host
