"""The double oracle method (McMahan, Gordon and Blum, 2003; Adam et al., 2021), in a fixed room.

A restricted game has many equilibria, most of them easy to exploit. So, as in a level method, each
is solved from the last solution, and only to a share of the least gap so far. That, the several
replies in a step, and the rules for making room are our own heuristics, with empirical constants.
"""

from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqgames.core.checks import checked, count
from eqgames.core.names import tagged
from eqgames.core.trees import select, stop_gradient
from eqgames.core.types import Count, Index, Key, PerPlayer, Profile, Scalar
from eqgames.interfaces.distributions import logits_of
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.integers import count_actions, has_integers, integer_mask
from eqgames.interfaces.joint_spaces import joined, parted, product_of
from eqgames.interfaces.solver import AbstractSolver, Step
from eqgames.kinds.continuous.actions import AbstractActionGame, needs_spaces, payoffs_at
from eqgames.kinds.continuous.conditions import atoms_each
from eqgames.kinds.continuous.estimators import stakes
from eqgames.kinds.continuous.probing import is_differentiable, payoff_ranges, scattered_actions
from eqgames.kinds.continuous.search import offers, points
from eqgames.kinds.continuous.strategies import (
    Particles,
    as_particles,
    has_particles,
    is_listed,
    with_atoms,
)
from eqgames.kinds.finite import LogitPath, Mixed, NormalFormGame
from eqgames.numerics.scales import FORBIDDEN, LEAP
from eqgames.search.climber import Blocks
from eqgames.search.pipeline import Starts, climb, cycled, exhaust, explore
from eqgames.search.stakes import gains_of, rounding_of
from eqgames.search.terrain import COARSE, Rows, terrain_of, usable

_MOST_OUTCOMES = 4096  # In the table: 16 atoms for each of three players, and 8 for four.
_MOST_PLAYERS, _MOST_COORDINATES = 4, 16  # For the default. Past these, the atoms are too few.
_SHARE, _ROUNDINGS = 5e-6, 4  # A gain within this share of the stakes, and roundings, is none.
_LEVEL = 0.1  # The restricted game is solved to this share of the least gap so far.
_SHARPNESS = 1.1  # The power of the weights in the next prior: above 1, play gathers on few atoms.
_PROGRESS, _PATIENCE = 0.5, 120  # Stop after 120 steps in which the least gap has not halved.
_NEAR = 1e-4  # Of the stakes. From here on, it has the patience for 15 steps.
_ROOM_PER_REPLY, _TWINS = 6, 0.2  # Atoms for each reply of a step; a distance, in `_units`.
_FADING, _NEWCOMER = 0.5, 0.01  # The factor on a claim to room at each step; a reply's first claim.
_SCATTER, _STARTS, _STEPS_TO_CLIMB = 512, 16, 30
_RIVALS = 32  # Scattered joint actions, against which a coordinate must have no effect.
_STEPS_PER_CHECK = 20  # Measuring the gap costs a few steps.
_TINY = 1e-30  # Keeps a divisor above 0, in float32 too.

Weights = Float[Array, "players _"]


def has_room(players: int) -> bool:
    """Whether the table can hold two actions of each."""
    return atoms_each(_MOST_OUTCOMES, players) >= 2


def suits_oracle(game: AbstractActionGame, template: Profile) -> bool:
    """Whether the default should try it: few players who may all mix, and exact payoffs."""
    is_small = 1 < len(template) <= _MOST_PLAYERS
    is_small &= max(space.size for space in game.spaces) <= _MOST_COORDINATES
    return is_small and all(isinstance(s, Particles) for s in template) and not game.is_random()


class OracleState(NamedTuple):
    """The restricted game, and how good the best of its solutions was."""

    atoms: Float[Array, "players atoms width"]
    """Each player's actions, flattened and padded to one width."""
    prior: Weights
    claims: Weights
    """To an atom's room: its largest weight, faded by the time since."""
    targets: PerPlayer
    """The regrets to which the next restricted game is solved."""
    best: Profile
    """The least exploitable particles so far."""
    scale: PerPlayer
    """Their stakes, with an allowance for rounding."""
    score: Scalar
    """Their largest regret, as a share of `scale`."""
    milestone: Scalar
    stalls: Int[Array, ""]
    key: Key


@tagged("DoubleOracle")
class DoubleOracle(AbstractSolver):
    r"""Finds equilibria of few atoms: adds best responses, and solves the restricted game.

    $$x \gets \mathrm{Nash}(A_1, \dots, A_n), \qquad
    A_i \gets A_i \cup \{\arg\max_a u_i(a, x_{-i})\}$$

    (McMahan, Gordon and Blum, 2003; Adam et al., 2021). The sets start as the players' particles.
    A step adds several replies, by the search that measures regrets, in place of the atoms that
    have lately been played least. The profile is the least exploitable so far, with the nearest
    atoms merged to fit the game's particles. It asks to stop once no reply gains 5e-6 of the
    stakes beyond rounding, or when the gap has not halved in 120 steps; in 15, once it is small.
    A payoff that takes a key is sampled once. It has no derivative.

    Args:
        solver: What solves the restricted `NormalFormGame`; by default `LogitPath()`.
        atoms: The room in each $A_i$; less, if the table would have over 4,096 outcomes.
        steps: The most steps of `solver` on one restricted game.

    Raises:
        ValueError: If `atoms` is below 2, or `steps` is below 1.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        def payoff(actions):
            hider, seeker = actions
            return (hider - seeker) ** 2, -((hider - seeker) ** 2)

        game = eqg.ContinuousGame(payoff, [eqg.Box(0, 1), eqg.Box(0, 1)])
        print(eqg.solve(game, eqg.DoubleOracle(), key=jr.key(0), tol=1e-4))
        ```
    """

    solver: AbstractSolver
    atoms: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    @checked
    def __init__(
        self, solver: AbstractSolver | None = None, *, atoms: Count = 48, steps: Count = 200
    ) -> None:
        self.solver = LogitPath() if solver is None else solver
        self.atoms, self.steps = count("atoms", atoms, minimum=2), count("steps", steps)

    def init(self, game: AbstractGame, profile: Profile, key: Key) -> OracleState:
        game = needs_spaces(game, self)
        if not (is_listed(profile) and has_particles(profile)):
            raise ValueError(
                "DoubleOracle mixes over atoms, so it needs a ContinuousGame whose `strategy` is "
                '"particles". For points use `BestReplies`; for densities, `Discrete` with BRE.'
            )
        if not has_room(len(profile)):
            raise ValueError(
                f"DoubleOracle's table has no room for two actions of each of {len(profile)} "
                "players. Leave the solver out to get one that suits the game."
            )
        room = min(self.atoms, atoms_each(_MOST_OUTCOMES, len(profile)))
        room = int(min(room, max(2, *map(count_actions, game.spaces))))
        starts = [as_particles(strategy) for strategy in stop_gradient(profile)]
        tops = [jax.lax.top_k(start.probs, min(room, len(start.logits))) for start in starts]
        actions = [cycled(s.positions[top], room) for s, (_, top) in zip(starts, tops, strict=True)]
        rows = joined(game.spaces, actions)
        atoms = _by_player(game, _canonical(stop_gradient(game), rows, rows, key))
        probs = jnp.stack([jnp.pad(p, (0, room - len(p))) for p, _ in tops])
        # The first of equal atoms takes their weight, which frees the others' room.
        firsts = (atoms[:, :, None] == atoms[:, None]).all(axis=-1).argmax(axis=-1)
        probs = jnp.where(firsts[..., None] == np.arange(room)[None, None], probs[..., None], 0)
        probs, unknown = probs.sum(axis=1), jnp.full((), jnp.inf, atoms.dtype)
        prior, scale = jnp.maximum(probs, _NEWCOMER / room), jnp.zeros_like(probs[:, 0])
        most = _counts(game, profile, room).max()
        best = _particles(game, atoms[:, :most], prior[:, :most])
        return OracleState(
            atoms, prior, probs, scale, best, scale, unknown, unknown, jnp.int32(0), key
        )

    def step(
        self, game: AbstractGame, profile: Profile, state: OracleState, index: Index, key: Key
    ) -> Step:
        game = cast(AbstractActionGame, stop_gradient(game.unwrapped()))
        probs, losses = self._solved(_restricted(game, state.atoms, state.key), state, key)
        counts = _counts(game, profile, room := probs.shape[1])
        found = _particles(game, *_merged(state.atoms, probs, counts))

        pool = _as_rows(game, state.atoms)
        replies, values, own = _replies(game, found, pool, state.key, key)
        gains, (size, jitter) = gains_of(values, own[None]), stakes(game, found, state.key)
        noise = _ROUNDINGS * (rounding_of(values.max(axis=0), own) + jitter)
        scale = size + noise / _SHARE + _TINY
        score = jnp.nan_to_num((gains.max(axis=0) / scale).max(), nan=jnp.inf, posinf=jnp.inf)
        # The least of many scores is often one whose search missed a peak, so test it again.
        held = jnp.fmax(
            state.score, (_gains(game, state.best, replies, state.key) / state.scale).max()
        )
        least, milestone = jnp.minimum(score, held), jnp.maximum(state.milestone, held)
        has_progressed = score < _PROGRESS * milestone
        share = jnp.clip(least, _SHARE, 1)

        # Judged by the stakes themselves: in float32, most of `scale` is the allowance for noise.
        is_near = (least * scale < _NEAR * size + noise + _TINY).all()
        haste = jnp.where(is_near, _PATIENCE // 15, 1)
        # Hopeless atoms, as from the far end of a generous box, would set the table's scale.
        ordinary = scale + gains.max(axis=0)
        if has_integers(game.spaces):  # Pure play in whole numbers has no stakes beyond rounding.
            ordinary += payoff_ranges(game)
        is_hopeless = losses > LEAP * ordinary[:, None]
        sources = jnp.where(is_hopeless, probs.argmax(axis=1)[:, None], np.arange(room)[None])
        atoms = jnp.take_along_axis(state.atoms, sources[..., None], axis=1)
        claims = jnp.where(is_hopeless, 0, jnp.maximum(_FADING * state.claims, probs))
        offered, gains = _by_player(game, _canonical(game, replies, pool, state.key)), gains.T
        if has_integers(game.spaces):  # A reply is often an atom already, and needs no more room.
            gains = jnp.where((offered[:, :, None] == atoms[:, None]).all(-1).any(-1), 0, gains)
        atoms, is_new = jax.vmap(_joined_by)(atoms, probs, claims, offered, gains)
        best, best_scale = select(score <= held, (found, scale), (state.best, state.scale))
        answer = tuple(
            with_atoms(like, new.positions[:n], new.logits[:n])
            for like, new, n in zip(profile, best, counts, strict=True)
        )
        moved = OracleState(
            atoms,
            prior=jnp.where(is_new, share, jnp.maximum(probs**_SHARPNESS, share / room)),
            claims=jnp.where(is_new, _NEWCOMER, claims),
            targets=_LEVEL * share * jnp.fmin(scale, best_scale),
            best=best,
            scale=best_scale,
            score=least,
            milestone=jnp.where(has_progressed, score, milestone),
            stalls=jnp.where(has_progressed, 0, state.stalls + haste),
            key=state.key,
        )
        return Step(answer, moved, 1, 0)

    def _solved(
        self, table: NormalFormGame, state: OracleState, key: Key
    ) -> tuple[Weights, Weights]:
        """The probabilities that `solver` reaches from the prior, and each atom's shortfall."""
        start = self.solver.first_iterate(table, tuple(map(Mixed, jnp.log(state.prior))))
        arrays, rest = eqx.partition((start, self.solver.init(table, start, key)), eqx.is_array)

        def advance(carry: tuple) -> tuple:
            arrays, index, *_ = carry
            profile, inner = eqx.combine(arrays, rest)
            step = self.solver.step(table, profile, inner, index, jr.fold_in(key, index))
            plans = tuple(s.probs for s in self.solver.answer(table, step.profile, step.state))
            probs, payoffs = jnp.stack(plans), jnp.stack(table.plan_payoffs(plans))
            losses = payoffs.max(axis=1, keepdims=True) - payoffs
            ended = (step.result != 0) | self.solver.should_stop(table, step.profile, step.state)
            ended |= ((probs * losses).sum(axis=1) <= state.targets).all()
            moved = eqx.filter((step.profile, step.state), eqx.is_array)
            return moved, index + 1, (probs, losses), ended | (index + 1 >= self.steps)

        first = arrays, jnp.int32(0), (state.prior, state.prior), jnp.array(False)
        with jax.default_matmul_precision("highest"):
            return jax.lax.while_loop(lambda carry: ~carry[3], advance, first)[2]

    def check_interval(self) -> int:
        return _STEPS_PER_CHECK

    def should_stop(
        self, game: AbstractGame, profile: Profile, state: OracleState
    ) -> Bool[Array, ""]:
        return (state.score <= _SHARE) | (state.stalls >= _PATIENCE)

    def stats(self, game: AbstractGame, profile: Profile, state: OracleState) -> dict[str, Array]:
        """`"gain"`: the most that a reply to the profile gained, as a share of the stakes."""
        return {"gain": state.score}


def _by_player(game: AbstractActionGame, rows: Rows) -> Array:
    """Joint actions as each player's own, padded so that one program serves all players."""
    columns = Blocks(product_of(game.spaces).sizes).columns()
    return jnp.pad(rows, ((0, 0), (0, 1)))[:, columns].swapaxes(0, 1)


def _as_rows(game: AbstractActionGame, atoms: Array) -> Rows:
    return jnp.hstack([atoms[i, :, : space.size] for i, space in enumerate(game.spaces)])


def _canonical(game: AbstractActionGame, rows: Rows, pool: Rows, key: Key) -> Rows:
    """`rows`, with a coordinate at its value nearest to 0 wherever no payoff is seen to read it.

    A closed plant has any output. Its copies would fill the room, and their size set the scale.
    """
    space = product_of(game.spaces)
    if not any(0 < integer_mask(part).sum() < part.size for part in space.parts):
        return rows
    owners = np.repeat(np.arange(len(space.parts)), space.sizes)
    rivals = jnp.concatenate([pool, scattered_actions(game.spaces)[:_RIVALS].astype(pool.dtype)])

    def tidied(row: Array, column: Array) -> tuple[Array, None]:
        pair = jnp.stack([row, space.project(row.at[column].set(0))])
        is_own = owners == jnp.asarray(owners)[column]
        joints = jnp.where(is_own[None, None], pair[:, None], rivals[None])
        chance = key if game.is_random() else None
        before, after = jax.vmap(jax.vmap(lambda x: payoffs_at(game, x, chance)))(joints)
        return jnp.where(is_own & (before == after).all(), pair[1], row), None

    return jax.vmap(lambda row: jax.lax.scan(tidied, row, jnp.arange(space.size))[0])(rows)


def _counts(game: AbstractActionGame, profile: Profile, room: int) -> np.ndarray:
    """The most atoms in each player's answer: what fits their strategy, and is summed exactly."""
    draws = game.batch_size if game.is_random() else 1
    most = min(room, atoms_each(game.exact_limit // draws, len(profile)))
    return np.array([min(len(as_particles(strategy).logits), most) for strategy in profile])


def _particles(game: AbstractActionGame, atoms: Array, probs: Weights) -> Profile:
    rows = product_of(game.spaces).project(_as_rows(game, atoms))
    return tuple(map(Particles, parted(game.spaces, rows), logits_of(probs), game.spaces))


def _restricted(game: AbstractActionGame, atoms: Array, key: Key) -> NormalFormGame:
    """The table of payoffs, less each player's best in each column: an offset would round them."""
    players, room, _ = atoms.shape
    choices = np.indices((room,) * players).reshape(players, -1)
    joints = _as_rows(game, atoms[np.arange(players)[:, None], choices])
    payoffs = jax.vmap(lambda x: game.utilities(points(game, x), key), out_axes=1)(joints)
    payoffs = jnp.nan_to_num(payoffs, nan=-FORBIDDEN, neginf=-FORBIDDEN, posinf=FORBIDDEN)
    tables = enumerate(payoffs.reshape(players, *[room] * players))
    shortfalls = jnp.stack([x - x.max(axis=i, keepdims=True) for i, x in tables])
    if has_integers(game.spaces):  # Equal atoms make the table singular, so copies are dominated.
        are_equal = (atoms[:, :, None] == atoms[:, None]).all(axis=-1)
        is_copy = jnp.take_along_axis(jnp.tril(are_equal, -1).any(axis=-1), choices, axis=1)
        flat = shortfalls.reshape(players, -1)
        shortfalls += (is_copy * flat.min(axis=1, keepdims=True)).reshape(shortfalls.shape)
    return NormalFormGame(shortfalls)


def _replies(
    game: AbstractActionGame, profile: Profile, pool: Rows, chance: Key, key: Key
) -> tuple[Rows, Array, PerPlayer]:
    """Local best replies to particles, what they earn, and what the particles do."""
    space, utilities = product_of(game.spaces), game.against(profile, chance)
    played = joined(game.spaces, [strategy.positions for strategy in profile])
    values = jax.jit(lambda x: utilities(points(game, x)))  # So that it is traced once.
    terrain = terrain_of(space, values, played.dtype)
    if listed := exhaust(terrain, played[0], _STARTS):
        return *listed, utilities(profile)
    centres, scatter = offers(space, played, _SCATTER, key)
    starts, is_vector = Starts(len(played), _STARTS, _STARTS), space.sizes.max() > 1
    if is_vector:  # Peaks lie where ridges cross, and a sweep from an atom follows its ridges.
        starts, terrain = starts._replace(swept=len(played)), terrain._replace(effort=COARSE)
    rows, heights = explore(terrain, centres, jnp.concatenate([scatter, pool]), starts)
    if is_vector:  # Otherwise one line is the whole space.
        rows, heights = climb(terrain, rows, _STEPS_TO_CLIMB, is_differentiable(game))
    return rows, heights, utilities(profile)


def _gains(game: AbstractActionGame, profile: Profile, replies: Rows, key: Key) -> PerPlayer:
    """The most that any of the replies gains."""
    utilities = game.against(profile, key)
    values = usable(jax.vmap(lambda x: utilities(points(game, x)))(replies))
    return gains_of(values.max(axis=0), utilities(profile))


def _units(atoms: Array, probs: Array) -> Array:
    """For each coordinate, how far one player's play spreads, plus a tenth of its size."""
    mean = (probs[:, None] * atoms).sum(axis=0)
    spread = (probs[:, None] * abs(atoms - mean[None])).sum(axis=0) + abs(mean) / 10
    return jnp.where(spread > 0, spread, 1)


def _merged(atoms: Array, probs: Weights, counts: np.ndarray) -> tuple[Array, Weights]:
    """At most `counts` atoms with weight, heaviest first, by Ward's agglomerative clustering."""
    room = probs.shape[1]
    numbers = np.arange(room)

    def merge(units: Array, surplus: Array, turn: Array, pair: tuple) -> tuple:
        atoms, probs = pair
        distances = (((atoms[:, None] - atoms[None]) / units[None, None]) ** 2).sum(axis=-1)
        costs = jnp.minimum(distances, FORBIDDEN) / (1 / probs[:, None] + 1 / probs[None])
        are_apart = (probs[:, None] > 0) & (probs[None] > 0) & (numbers[:, None] < numbers[None])
        first, second = jnp.divmod(jnp.where(are_apart, costs, jnp.inf).argmin(), room)
        heavy = jnp.where(probs[first] >= probs[second], first, second)
        light, total = first + second - heavy, probs[first] + probs[second]
        centre = atoms[heavy] + probs[light] / total * (atoms[light] - atoms[heavy])
        merged = atoms.at[heavy].set(centre), probs.at[heavy].set(total).at[light].set(0)
        return select(turn < surplus, merged, pair)

    def of_player(atoms: Array, probs: Array, most: Array) -> tuple[Array, Array]:
        if counts.min() < room:
            surplus = (probs > 0).sum(dtype=most.dtype) - most
            merging = partial(merge, _units(atoms, probs), surplus)
            atoms, probs = jax.lax.fori_loop(0, room - int(counts.min()), merging, (atoms, probs))
        probs, order = jax.lax.top_k(probs, int(counts.max()))
        return atoms[jnp.where(probs > 0, order, order[0])], probs  # An idle one may pay NaN.

    probs = jnp.where(probs > jnp.finfo(probs.dtype).eps, probs, 0)
    return jax.vmap(of_player)(atoms, probs, jnp.asarray(counts, jnp.int32))


def _joined_by(
    atoms: Array, probs: Array, claims: Array, replies: Array, gains: Array
) -> tuple[Array, Array]:
    """One player's atoms with the best distinct replies that gain in place of the idlest; which."""
    units = _units(atoms, probs)

    def add(_: Array, carry: tuple) -> tuple:
        atoms, is_new, gains = carry
        best, idlest = gains.argmax(), jnp.where(is_new, jnp.inf, claims).argmin()
        is_taken = (np.arange(len(atoms)) == idlest) & (gains[best] > 0)
        is_twin = (abs(replies - replies[best][None]) <= _TWINS * units[None]).all(axis=1)
        atoms = jnp.where(is_taken[:, None], replies[best][None], atoms)
        return atoms, is_new | is_taken, jnp.where(is_twin, 0, gains)

    start = atoms, jnp.zeros(len(atoms), bool), jnp.nan_to_num(gains)
    return jax.lax.fori_loop(0, max(len(atoms) // _ROOM_PER_REPLY, 1), add, start)[:2]
