r"""Many solutions of a game's first-order conditions, by Newton's method with deflation.

Deflation multiplies the conditions by $m(x) = \prod_r (1 + \|x - r\|^{-2})$ over the known roots
$r$ (Farrell, Birkisson and Funke, 2015). That only divides Newton's step $d$ by
$1 - d \cdot \nabla \log m$, so `Newton` is used as it is.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.types import Key, PerPlayer, Profile, Vector
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.joint_spaces import Product
from eqgames.interfaces.reading import game_jit
from eqgames.interfaces.spaces import AbstractSpace, Simplex
from eqgames.kinds.continuous.newton import Newton, NewtonState
from eqgames.kinds.continuous.strategies import Point
from eqgames.kinds.finite.extensive_form import ExtensiveFormGame, sequence_form
from eqgames.kinds.finite.game import AbstractFiniteGame, payoff_units

# These are empirical.
_AT_ONCE, _STEPS = 32, 20  # Starts that deflate the same roots, and the steps of each.
_LONGEST = 8.0  # A deflated step, in Newton's steps.
_FADED = 0.01  # What is left of a coordinate that plain steps are taking to 0.
_SAME = 1e-3  # In a root's units. A root this near to another is not deflated again.


class Agents(AbstractGame):
    """A finite game whose profile is one `Point`: the probabilities at each information set."""

    game: AbstractFiniteGame

    def space(self) -> Product:
        """A simplex for each information set."""
        infosets = map(self.game.infosets, range(len(self.game.player_names)))
        return Product(tuple(Simplex(len(actions)) for own in infosets for _, actions in own))

    def probs(self, joint: Array | np.ndarray) -> list[Array | np.ndarray]:
        """Each player's part, shaped like their logits."""
        parts, start = [], 0
        for player in range(len(self.game.player_names)):
            if isinstance(self.game, ExtensiveFormGame):
                legal = sequence_form(self.game).sequences[player].legal
            else:
                legal = np.ones(len(self.game.infosets(player)[0][1]), bool)
            parts.append(joint[start + legal.cumsum().reshape(legal.shape) - 1] * legal)
            start += legal.sum()
        return parts

    def on_path(self, joints: np.ndarray) -> np.ndarray:
        """The rows, with uniform play wherever a player's own moves never lead."""
        if not isinstance(self.game, ExtensiveFormGame):
            return joints
        joints, start = joints.copy(), 0
        for forest in sequence_form(self.game).sequences:
            plans = np.ones((len(joints), forest.empty + 1))
            for row, (n, parent) in enumerate(
                zip(*(x.array for x in (forest.actions, forest.parents)), strict=True)
            ):
                own, first = joints[:, start : start + n], row * forest.shape[1]
                own[plans[:, parent] == 0] = 1 / n
                plans[:, first : first + n] = plans[:, parent, None] * own
                start += n
        return joints

    def _plans(self, profile: Profile) -> tuple[Array, ...]:
        probs = tuple(map(jnp.asarray, self.probs(profile[0].action)))
        if not isinstance(self.game, ExtensiveFormGame):
            return probs
        forests = sequence_form(self.game).sequences
        return tuple(forest.plan(own) for forest, own in zip(forests, probs, strict=True))

    def init(self, key: Key) -> Profile:
        space = self.space()
        return (Point(space.from_unit_cube(jr.uniform(key, space.shape)), space),)

    def utilities(self, profile: Profile, key: Key | None = None) -> PerPlayer:
        return self.deviation_utilities(profile, profile)

    def deviation_utilities(
        self, profile: Profile, deviations: Profile, key: Key | None = None
    ) -> PerPlayer:
        payoffs = self.game.scaled_payoffs(self._plans(profile), payoff_units(self.game)[0])
        return jnp.stack(list(map(jnp.dot, payoffs, self._plans(deviations))))


@game_jit
def _newton(
    game: AbstractGame, space: AbstractSpace, starts: np.ndarray | Array, known: np.ndarray | Array
) -> tuple[Array, NewtonState]:
    """Where each start ends. `known` has roots, and their inverse units: 0 in an unused row."""
    solver, key, (roots, weights) = Newton(), jr.key(0), known

    def log_deflation(x: Vector) -> Array:
        squares = (((x[None] - roots) * weights) ** 2).sum(axis=1)
        return jnp.log1p(1 / jnp.where(weights.any(axis=1), squares, jnp.inf)).sum()

    def step(index: Array, state: NewtonState) -> NewtonState:
        x = state.unknowns[0].action
        state = solver.step(game, state.unknowns, state, index, key).state
        move = state.unknowns[0].action - x
        _, slope = jax.jvp(log_deflation, (x,), (move,))
        factor = jnp.clip(1 / (1 - jnp.nan_to_num(slope)), -_LONGEST, _LONGEST)
        ahead = state.unknowns[0].action + (factor - 1) * move
        return state._replace(unknowns=(Point(space.project(ahead), space),))

    def run(start: Vector) -> tuple[Array, NewtonState]:
        state = solver.init(game, (Point(start, space),), key)
        state = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, state)
        return state.unknowns[0].action, state

    return jax.vmap(run)(jnp.asarray(starts))


def stationary_points(game: AbstractGame, space: AbstractSpace, starts: np.ndarray) -> np.ndarray:
    """A root for each start that reaches one, the most accurate first. Some may repeat."""
    known, count = np.zeros((2, *starts.shape), starts.dtype), 0
    found, residuals, accuracy = [], [], np.finfo(starts.dtype).eps ** 0.5
    for first in range(0, len(starts), _AT_ONCE):
        batch = starts.take(range(first, first + _AT_ONCE), axis=0, mode="wrap")
        ends = np.asarray(_newton(game, space, batch, known)[0])
        # Plain steps finish, in the units of where the deflated ones ended.
        _, state = jax.device_get(_newton(game, space, ends, 0 * known))
        # A multiple root at 0 is only ever neared, and no unit makes its residual small.
        fading = (abs(state.best) < _FADED * abs(ends)) & (state.residual > accuracy)[:, None]
        if fading.any():
            _, state = jax.device_get(_newton(game, space, state.best * ~fading, 0 * known))
        for root, residual, units in zip(state.best, state.residual, state.units, strict=True):
            if residual <= accuracy:
                found.append(root)
                residuals.append(residual)
                apart = (abs(root - known[0, :count]) * known[1, :count]).max(axis=1)
                if count < len(starts) and (apart > _SAME).all():
                    known[:, count], count = (root, 1 / units), count + 1
    return np.reshape(found, (-1, space.size))[np.argsort(residuals, kind="stable")]
