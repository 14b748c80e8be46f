"""What each move of a tree is worth to a player who finds that play has come to it.

Logits are finite, so a profile gives every move some chance, and Bayes' rule gives beliefs at every
information set. They are computed in logarithms, where those chances do not underflow.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqgames.games.sequence_form import SequenceForm
from eqgames.strategies.finite import NEVER
from eqgames.strategies.sequences import lookup

Table = Float[Array, "infosets width"]
"""One number for each move, with the players' information sets one after another."""


class Nodes:
    """A tree's nodes, depth first. The root's parent, and anything absent, is one past the end."""

    def __init__(self, form: SequenceForm) -> None:
        # Indices are int32, as JAX remembers what it made of them in the other precision.
        counts = [sequences.shape[0] for sequences in form.sequences]
        self.shape = sum(counts), max(sequences.shape[1] for sequences in form.sequences)
        self.owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        size, entries = len(form.outline), self.shape[0] * self.shape[1]
        self.parents, self.moves = np.full(size, size, np.int32), np.full(size, entries, np.int32)
        self.chances, self.depth = np.zeros(size), 0
        decisions, leaves, waiting = [], [], [(size, entries, 1.0, (size,) * len(counts), 0)]
        for node, entry in enumerate(form.outline):
            self.parents[node], self.moves[node], chance, resumed, depth = waiting.pop()
            self.chances[node] = np.log(chance) if chance else NEVER
            self.depth = max(self.depth, depth)
            if (parent := self.parents[node]) < size and self.moves[node] < entries:
                mover = form.outline[parent].details[0]
                resumed = (*resumed[:mover], node, *resumed[mover + 1 :])
            if entry.kind == "terminal":
                leaves.append(node)
            elif entry.kind == "chance":
                waiting += [(node, entries, p, resumed, depth + 1) for p in entry.details[2][::-1]]
            else:
                player, number = entry.details
                row, actions = sum(counts[:player]) + number, len(form.infosets[player][number][1])
                decisions.append((node, row, resumed[player]))
                moves = range(row * self.shape[1], row * self.shape[1] + actions)
                waiting += [(node, move, 1.0, resumed, depth + 1) for move in reversed(moves)]
        self.leaves = np.array(leaves, np.int32)
        # `resumed` is the node to which the player's own last move led.
        self.decisions, self.rows, self.resumed = np.array(decisions, np.int32).reshape(-1, 3).T

    def ancestors(self) -> Iterator[np.ndarray]:
        """Each node's ancestor 1, 2, 4, ... moves back, so that depth costs its logarithm."""
        ancestors, size = self.parents, len(self.parents)
        while (ancestors < size).any():
            yield ancestors
            ancestors = np.append(ancestors, size)[ancestors]


nodes_of = functools.lru_cache(maxsize=8)(Nodes)


class Beliefs(NamedTuple):
    """What a profile implies for play from each node on."""

    nodes: Nodes
    steps: Array
    """The probability of the move that leads to each node."""
    weights: Array
    """The probability of each node within its information set; 0 if it is in none."""
    arrivals: Array
    """The probability of each information set, once its player has made their move before it."""

    def values(self, payoffs: Float[Array, "players leaves"]) -> Table:
        """What each move earns its player, if the profile is played after it."""
        nodes, weights = self.nodes, self.steps
        values = (
            jnp.zeros((len(weights), len(payoffs)), payoffs.dtype).at[nodes.leaves].set(payoffs.T)
        )
        for ancestors in nodes.ancestors():
            values = values.at[ancestors].add(weights[:, None] * values, mode="drop")
            weights = weights * lookup(jnp.append(weights, 0), ancestors)
        (children,) = np.nonzero(nodes.moves < np.prod(nodes.shape))
        moves = nodes.moves[children]
        own = lookup(
            values.ravel(), children * len(payoffs) + nodes.owners[moves // nodes.shape[1]]
        )
        expected = own * lookup(self.weights, nodes.parents[children])
        return (
            jnp.zeros(np.prod(nodes.shape), own.dtype).at[moves].add(expected).reshape(nodes.shape)
        )


def beliefs(nodes: Nodes, log_probs: Table) -> Beliefs:
    """The beliefs of the profile with these log-probabilities, whose padding may be anything."""
    dtype, rows = log_probs.dtype, nodes.shape[0]
    edges = lookup(jnp.append(log_probs.ravel(), 0), nodes.moves) + nodes.chances.astype(dtype)
    # Whole parts are summed apart, and exactly, so that a long shot on the way to an information
    # set does not round away the odds between its nodes.
    edges = jnp.maximum(edges, -1 / (jnp.finfo(dtype).eps * max(nodes.depth, 1)))
    whole = jax.lax.stop_gradient(jnp.round(edges))
    reach = jnp.pad(jnp.stack([whole, edges - whole], axis=1), ((0, 1), (0, 0)))
    for ancestors in nodes.ancestors():
        reach += lookup(reach, np.append(ancestors, len(ancestors)))
    here = lookup(reach, nodes.decisions)

    likeliest = jax.ops.segment_max(jax.lax.stop_gradient(here[:, 0]), nodes.rows, rows)
    odds = (here[:, 0] - lookup(likeliest, nodes.rows)) + here[:, 1]
    odds -= lookup(jax.ops.segment_max(jax.lax.stop_gradient(odds), nodes.rows, rows), nodes.rows)
    shares = jnp.exp(odds) / lookup(
        jax.ops.segment_sum(jnp.exp(odds), nodes.rows, rows), nodes.rows
    )
    weights = jnp.zeros(len(reach), dtype).at[nodes.decisions].set(shares)

    onward = jnp.exp((here - lookup(reach, nodes.resumed)).sum(axis=1))
    earlier = lookup(weights, np.append(nodes.parents, len(nodes.parents))[nodes.resumed])
    arrivals = jax.ops.segment_sum(earlier * onward, nodes.rows, rows)
    return Beliefs(nodes, jnp.exp(edges), weights, arrivals)
