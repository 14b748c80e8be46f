r"""A game on fixed cells, and its least exploitable weights, by Gauss–Newton with annealing.

With $V_i$ what player $i$'s nodes earn, $L = \sum_i \mathrm{KL}(p_i \| \mathrm{softmax}(V_i / T))$
is least at even weights for a high temperature $T$, and $T L$ tends to the exploitability as $T$
falls. One step is taken at each $T$. The method is our own; its aim at each $T$ is a logit
equilibrium (McKelvey and Palfrey, 1995).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from eqgames.core.trees import select
from eqgames.core.types import Key, PerPlayer, Scalar
from eqgames.kinds.continuous.actions import AbstractActionGame, own_payoff
from eqgames.kinds.continuous.strategies import Cells, cell_fractions, within
from eqgames.numerics.qmc import lattice
from eqgames.search.terrain import usable

Weights = Float[Array, "players cells"]

# Payoffs and temperatures are in ranges of the payoff. The values are empirical.
_WORST = 10.0  # Caps a loss, so that penalties, minus infinity and NaN do not swamp the rest.
_TEMPERATURES = np.geomspace(0.1, 2e-5, 50)  # They end below the tolerances for cells.
_LENGTHS = np.append(0.5 ** np.arange(8), 0)  # The line search. With 0, no step raises L.
_LEAST_KEPT, _LIGHTEST = 0.05, 1e-9  # Of a weight in one step, and in all: log p must stay finite.
_DAMPING, _RIDGE = 1e-3, 1e-5  # Levenberg–Marquardt terms, before and after Jacobi scaling.


class Table(NamedTuple):
    """Payoffs against joint draws that visit every cell equally often."""

    payoffs: Float[Array, "players draws nodes"]
    """In units of the player's range, and less what their own action does not change."""
    visited: Int[Array, "players draws"]
    """The cell of each player in each draw."""

    def _ratios(self, probs: Weights) -> Float[Array, "players draws"]:
        return probs.shape[1] * jnp.take_along_axis(probs, self.visited, axis=1)

    def values(self, probs: Weights) -> Float[Array, "players nodes"]:
        """What each node earns against the other players, by importance weights on the draws."""
        own = jnp.eye(len(probs), dtype=bool)[..., None]
        weights = jnp.where(own, 1, self._ratios(probs)[None]).prod(axis=1)
        return jnp.einsum("id,idn->in", weights, self.payoffs) / self.visited.shape[1]

    def jacobian(self, probs: Weights) -> Float[Array, "players players cells nodes"]:
        """The derivative of each player's `values` in each player's weights."""
        (players, size), ratios = probs.shape, self._ratios(probs)
        numbers = jnp.arange(players)

        def of_player(player: Array, payoffs: Array) -> Array:
            def in_weights_of(rival: Array) -> Array:
                others = ((numbers != player) & (numbers != rival))[:, None]
                weights = jnp.where(others, ratios, 1).prod(axis=0) * (rival != player)
                return jax.ops.segment_sum(weights[:, None] * payoffs, self.visited[rival], size)

            return jax.lax.map(in_weights_of, numbers)

        sums = jax.lax.map(lambda pair: of_player(*pair), (numbers, self.payoffs))
        return sums * (size / self.visited.shape[1])


def tabulate(
    game: AbstractActionGame,
    profile: Sequence[Cells],
    nodes: Sequence[Array],
    ranges: PerPlayer,
    each: int,
    key: Key,
) -> Table:
    """The table from `each` draws in every cell, paired across players by a rank-1 lattice."""
    draws = each * len(profile[0].logits)
    ranks = jnp.asarray(lattice(draws, len(profile)))
    joint = tuple(
        within(s, r // each, cell_fractions((r % each + 0.5) / each, 1.0 * r, s.space.shape))
        for s, r in zip(profile, ranks, strict=True)
    )
    keys = jr.split(key, draws) if game.is_random() else None

    def earned(player: int) -> Array:
        def row(joint: tuple[Array, ...], key: Key | None) -> Array:
            return jax.vmap(lambda own: own_payoff(game, player, joint, own, key))(nodes[player])

        payoffs = usable(jax.vmap(row)(joint, keys))
        below = (payoffs - payoffs.max(axis=1, keepdims=True)) / ranges[player]
        return jnp.fmax(below, -_WORST)

    payoffs = jnp.stack([earned(player) for player in range(len(profile))])
    return Table(payoffs - payoffs.mean(axis=2, keepdims=True), ranks // each)


class Outcome(NamedTuple):
    """The least exploitable weights that were met."""

    probs: Weights
    gains: Float[Array, "players nodes"]
    """What each node would gain against them."""

    @property
    def gap(self) -> Scalar:
        """Their exploitability against the nodes."""
        return self.gains.max(axis=1).sum()


def anneal(table: Table, size: int, shares: np.ndarray) -> Outcome:
    """The weights on `size` cells each. `shares` are the nodes' weights within a cell."""
    players, dtype = len(table.payoffs), table.payoffs.dtype
    even = jnp.full((players, size), 1 / size, dtype)
    values: Callable[[Weights], Array] = table.values
    jacobian: Callable[[Weights], Array] = table.jacobian
    if players == 2:  # The values are then linear, so the draws are summed once.
        fixed = table.jacobian(even)
        values, jacobian = lambda p: jnp.einsum("ijcn,jc->in", fixed, p), lambda p: fixed
    log_shares = jnp.asarray(np.tile(np.log(shares), size), dtype)[None]

    def spread(probs: Weights) -> Array:
        return probs.repeat(len(shares), axis=1) * jnp.exp(log_shares)

    def gains(probs: Weights) -> Array:
        earned = values(probs)
        return earned - (spread(probs) * earned).sum(axis=1, keepdims=True)

    def loss(probs: Weights, temperature: Scalar) -> tuple[Scalar, Array]:
        gained = gains(probs)
        soft_best = logsumexp(gained / temperature + log_shares, axis=1)
        return soft_best.sum() + (probs * jnp.log(probs)).sum(), gained

    def iterate(carry: tuple[Outcome, Outcome], temperature: Scalar) -> tuple[tuple, None]:
        (probs, gained), best = carry
        replies = jax.nn.softmax(gained / temperature + log_shares)
        log_ratios = gained / temperature - jnp.log(probs).repeat(len(shares), axis=1)
        change = _step(jacobian(probs) / temperature, probs, spread(probs), replies, log_ratios)
        lengths = jnp.asarray(_LENGTHS, dtype)[:, None, None]
        tries = probs[None] * jnp.maximum(1 + lengths * change[None], _LEAST_KEPT)
        tries = jnp.maximum(tries, _LIGHTEST)
        tries /= tries.sum(axis=-1, keepdims=True)
        losses, gained = jax.vmap(loss, (0, None))(tries, temperature)
        chosen = jnp.nanargmin(losses)
        now = Outcome(tries[chosen], gained[chosen])
        return (now, select(now.gap < best.gap, now, best)), None

    start = Outcome(even, gains(even))
    return jax.lax.scan(iterate, (start, start), jnp.asarray(_TEMPERATURES, dtype))[0][1]


def _step(
    jacobian: Array, probs: Weights, played: Array, replies: Array, log_ratios: Array
) -> Weights:
    """The Gauss–Newton step, as relative changes that bring what is `played` near the `replies`."""
    (players, size), per_cell = probs.shape, played.shape[1] // probs.shape[1]

    def by_cell(x: Array) -> Array:
        return x.reshape(players, size, per_cell).sum(axis=2)

    def centred(x: Array, weights: Array) -> Array:
        return x - (weights * x).sum(axis=-1, keepdims=True)

    # How the values respond to each weight, when the player's other weights make room for it.
    response = jacobian - jnp.einsum("ijcn,jc->ijn", jacobian, probs)[:, :, None]
    response *= probs[None, ..., None]
    gradient = jnp.einsum("ijcn,in->jc", response, replies - played)
    gradient -= by_cell(played * centred(log_ratios, played))
    # The Hessian is the covariance, under the replies, of the derivatives of the log-ratios.
    own = np.einsum("ij,cn->ijcn", np.eye(players), np.eye(size).repeat(per_cell, axis=1))
    weights = replies[:, None, None]
    rows = centred(response - jnp.asarray(own, probs.dtype), weights) * jnp.sqrt(weights)
    rows = rows.reshape(players, players * size, -1)
    hessian = jnp.einsum("ian,ibn->ab", rows, rows)
    hessian += jnp.diag((jnp.maximum(probs - by_cell(replies), 0) + _DAMPING * probs).ravel())
    units = jax.lax.rsqrt(jnp.diag(hessian))
    scaled = units[:, None] * hessian * units[None] + _RIDGE * jnp.eye(len(units))
    # Not by Cholesky, which rounding makes fail in float32.
    change = jnp.nan_to_num(jnp.linalg.solve(scaled, -units * gradient.ravel()))
    return centred((units * change).reshape(probs.shape), probs)
