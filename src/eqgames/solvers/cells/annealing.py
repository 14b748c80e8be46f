"""Descending a softened exploitability in the cells' weights, as the softness fades."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float

from eqgames.core.trees import select
from eqgames.core.types import Scalar
from eqgames.solvers.cells.table import Table, Weights

_HOTTEST, _COLDEST = 0.1, 2e-5
_LENGTHS = 0.5 ** np.arange(8)
_LIGHTEST = 1e-9


class Outcome(NamedTuple):
    """The least exploitable weights that were met."""

    probs: Weights
    gains: Float[Array, "players nodes"]
    """What each node would gain against them."""

    @property
    def gap(self) -> Scalar:
        """Their exploitability against the nodes."""
        return self.gains.max(axis=1).sum()


def anneal(table: Table, size: int, shares: np.ndarray, iterations: int) -> Outcome:
    r"""Gauss–Newton steps on $\sum_i \mathrm{KL}(p_i, \mathrm{softmax}(V_i / T))$ as $T$ falls.

    At a high temperature its minimum is the even weights. $T$ times it tends to the exploitability.
    `shares` are the nodes' weights within a cell.
    """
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
        change = _newton(jacobian(probs) / temperature, probs, spread(probs), replies, log_ratios)
        lengths = jnp.asarray(np.append(_LENGTHS, 0), dtype)[:, None, None]
        tries = jnp.maximum(probs[None] * jnp.maximum(1 + lengths * change[None], 0.05), _LIGHTEST)
        tries /= tries.sum(axis=-1, keepdims=True)
        losses, gained = jax.vmap(loss, (0, None))(tries, temperature)
        chosen = jnp.nanargmin(losses)
        now = Outcome(tries[chosen], gained[chosen])
        return (now, select(now.gap < best.gap, now, best)), None

    start = Outcome(even, gains(even))
    temperatures = jnp.asarray(np.geomspace(_HOTTEST, _COLDEST, iterations), dtype)
    return jax.lax.scan(iterate, (start, start), temperatures)[0][1]


def _newton(
    jacobian: Array, probs: Weights, played: Array, replies: Array, log_ratios: Array
) -> Weights:
    """The relative change in each weight that brings what is `played` nearest to the `replies`."""
    (players, size), per_cell = probs.shape, played.shape[1] // probs.shape[1]

    def by_cell(x: Array) -> Array:
        return x.reshape(players, size, per_cell).sum(axis=2)

    def centred(x: Array, weights: Array) -> Array:
        return x - (weights * x).sum(axis=-1, keepdims=True)

    # How the values respond to each weight, when the player's other weights make room for it.
    response = (jacobian - jnp.einsum("ijcn,jc->ijn", jacobian, probs)[:, :, None]) * probs[
        None, ..., None
    ]
    gradient = jnp.einsum("ijcn,in->jc", response, replies - played) - by_cell(
        played * centred(log_ratios, played)
    )
    own = np.einsum("ij,cn->ijcn", np.eye(players), np.eye(size).repeat(per_cell, axis=1))
    weights = replies[:, None, None]
    rows = centred(response - jnp.asarray(own, probs.dtype), weights) * jnp.sqrt(weights)
    rows = rows.reshape(players, players * size, -1)
    hessian = jnp.einsum("ian,ibn->ab", rows, rows)
    hessian += jnp.diag((jnp.maximum(probs - by_cell(replies), 0) + 1e-3 * probs).ravel())
    units = jax.lax.rsqrt(jnp.diag(hessian))
    scaled = units[:, None] * hessian * units[None] + 1e-5 * jnp.eye(len(units))
    # Not by Cholesky, which rounding makes fail in float32.
    change = jnp.nan_to_num(jnp.linalg.solve(scaled, -units * gradient.ravel()))
    return centred((units * change).reshape(probs.shape), probs)
