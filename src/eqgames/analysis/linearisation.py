"""Dense Jacobians of a dynamics, and their spectra on the directions that matter."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.linalg import null_space

from eqgames.core.trees import add_scaled, trained
from eqgames.core.types import Code, Key, Tree
from eqgames.dynamics.base import AbstractDynamics, Variables
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import simultaneous_gradient
from eqgames.solvers.flow import confined, shaped_like

_COLUMNS_AT_ONCE = 64
_ROUNDINGS = 32


class Linearisation(NamedTuple):
    """A rate of change near one point, over all trained leaves as one vector."""

    value: Any
    jacobian: Any
    pressed: Any
    """The projection onto the directions in which a player's gradient meets a constraint."""
    visible: Any
    """A matrix whose null space holds the directions that change nobody's play."""
    is_memory: Any
    code: Any

    @property
    def scale(self) -> float:
        """A bound on the Jacobian's eigenvalues."""
        return float(np.abs(self.jacobian).sum(axis=1).max())

    @property
    def rounding(self) -> float:
        """The size below which an entry or an eigenvalue cannot be told from 0."""
        return _ROUNDINGS * float(jnp.finfo(self.jacobian.dtype).eps) * self.scale

    def eigenvalues(self, row_factors: Any) -> np.ndarray:
        """Those of the Jacobian with its rows scaled, without held and idle directions."""
        jacobian = np.asarray(self.jacobian, float)
        invisible = _null_space(self.visible, 1e-5)
        # A method that reads logits, as BRF's network does, may respond to an invisible change.
        idle = invisible @ _null_space(jacobian @ invisible, self.rounding)
        pressed = _null_space(np.eye(len(jacobian)) - self.pressed, 0.5)
        held = pressed @ _null_space(jacobian.T @ pressed, self.rounding)
        basis = null_space(np.hstack([idle, held]).T, rcond=1e-3)
        scaled = np.reshape(row_factors, (-1, 1)) * jacobian
        return np.linalg.eigvals(basis.T @ scaled @ basis).astype(complex)


def _null_space(matrix: Any, threshold: float) -> np.ndarray:
    """An orthonormal basis, as columns, for a matrix that is at least as tall as it is wide."""
    _, lengths, directions = np.linalg.svd(np.asarray(matrix, float), full_matrices=False)
    return directions[lengths <= threshold].T


@eqx.filter_jit
def linearise(
    game: AbstractGame,
    dynamics: AbstractDynamics,
    variables: Variables,
    key: Key,
    step_size: Array | None,
) -> Linearisation:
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

    value, push, code = jax.linearize(flat_rate, vector, has_aux=True)
    pressure = _flat(_pressure(game, variables, key))
    _, block = jax.linearize(lambda v: v - _flat(confined(variables, unravel(v))), pressure)
    # At zero logits no probability underflows, so every visible change shows.
    _, show = jax.linearize(lambda at: _flat(_play(unravel(at))), jnp.zeros_like(vector))
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    matrices = (
        jax.lax.map(f, identity, batch_size=_COLUMNS_AT_ONCE).T for f in (push, block, show)
    )
    is_memory = jnp.arange(len(vector)) >= _flat((point.profile, point.learned)).size
    return Linearisation(value, *matrices, is_memory, code)  # pyright: ignore[reportCallIssue]


def _flat(tree: Tree) -> Array:
    return ravel_pytree(tree)[0]


def _pressure(game: AbstractGame, variables: Variables, key: Key) -> Variables:
    """Each player's own gradient; also for what is learned, if that is a second profile."""
    point, gradient = trained(variables), simultaneous_gradient(game, variables.profile, key)
    twin = jax.tree.structure(point.learned) == jax.tree.structure(gradient)
    if not twin or _flat(point.learned).size != _flat(gradient).size:
        return shaped_like(point, Variables(gradient))
    return shaped_like(point, Variables(gradient, gradient))


def _play(point: Variables) -> Variables:
    """`point` with probabilities in place of logits, and no memory."""

    def has_logits(node: Any) -> bool:
        return hasattr(node, "logits") and hasattr(type(node), "probs")

    def played(node: Any) -> Any:
        return eqx.tree_at(lambda s: s.logits, node, node.probs) if has_logits(node) else node

    profile, learned = jax.tree.map(played, (point.profile, point.learned), is_leaf=has_logits)
    return Variables(profile, learned, jax.tree.map(jnp.zeros_like, point.memory))
