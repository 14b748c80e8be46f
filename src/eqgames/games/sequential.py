"""A tree in which every information set counts, reached or not."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqgames.core.checks import checked
from eqgames.core.display import Block
from eqgames.core.types import PerPlayer, Profile
from eqgames.games.base import wrapper_blocks
from eqgames.games.beliefs import Nodes, Table, beliefs, nodes_of
from eqgames.games.extensive_form import ExtensiveFormGame, payoffs_less_median, sequence_form
from eqgames.games.finite import AbstractFiniteGame, Infoset
from eqgames.games.gains import Differences
from eqgames.strategies.sequences import joint_forest


class Sequential(AbstractFiniteGame):
    """A game tree whose equilibria are its sequential ones, which rest on no empty threat.

    A player's regret here is the most that they could gain from any one of their information sets
    on, given that play has come to it. Beliefs there follow from the logits by Bayes' rule, so
    they are consistent in the sense of Kreps and Wilson (1982). This regret is exact, and never
    below the usual one. Strategies and utilities are those of the tree.

    Args:
        game: The tree.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr
        from eqgames import Decision, Terminal

        reply = Decision(1, "entered", {"fight": Terminal([-1, -1]), "share": Terminal([1, 1])})
        entry = eqg.ExtensiveFormGame(Decision(0, "start", {"out": Terminal([0, 2]), "in": reply}))
        threat = entry.profile([[[1, 0]], [[1, 0]]])
        assert eqg.exploitability(entry, threat) == 0
        assert eqg.exploitability(eqg.Sequential(entry), threat) == 2
        print(eqg.solve(eqg.Sequential(entry), key=jr.key(0)).profile[1].probs)
        ```
    """

    game: ExtensiveFormGame

    @checked
    def __init__(self, game: ExtensiveFormGame) -> None:
        self.game = game

    @property
    def player_names(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.game.player_names

    def uniform(self) -> Profile:
        return self.game.uniform()

    def infosets(self, player: int) -> tuple[Infoset, ...]:
        return self.game.infosets(player)

    def plan_payoffs(self, plans: tuple[Array, ...]) -> tuple[Array, ...]:
        return self.game.plan_payoffs(plans)

    def scaled_payoffs(self, plans: tuple[Array, ...], units: PerPlayer) -> tuple[Array, ...]:
        return self.game.scaled_payoffs(plans, units)

    def differences(self, plans: tuple[Array, ...]) -> Differences:
        return self.game.differences(plans)

    def payoff_bounds(self) -> tuple[PerPlayer, PerPlayer]:
        return self.game.payoff_bounds()

    def payoff_sample(self) -> Array:
        return self.game.payoff_sample()

    def exact_regrets(self, profile: Profile) -> PerPlayer:
        return sequential_regrets(self.game, profile)[0]

    def _blocks(self) -> list[Block]:
        return wrapper_blocks("Sequential: every information set counts, in", self.game)


def tree_nodes(game: ExtensiveFormGame) -> Nodes:
    """The index tables that beliefs are computed with."""
    return nodes_of(sequence_form(game))


def sequential_regrets(game: ExtensiveFormGame, profile: Profile) -> tuple[PerPlayer, PerPlayer]:
    """Each player's largest gain from an information set on, and how much rounding could add."""
    nodes, payoffs = tree_nodes(game), payoffs_less_median(game)
    if not nodes.shape[0]:
        nothing = jnp.zeros(len(profile), payoffs.dtype)
        return nothing, nothing
    forest = joint_forest(sequence_form(game).sequences)
    logits = [jnp.pad(s.logits, ((0, 0), (0, nodes.shape[1] - s.logits.shape[1]))) for s in profile]
    log_probs = jax.nn.log_softmax(jnp.where(forest.legal, jnp.concatenate(logits), -jnp.inf))
    probs, believed = jnp.exp(log_probs), beliefs(nodes, log_probs)
    values, sizes = jax.vmap(believed.values)(jnp.stack([payoffs, jnp.abs(payoffs)]))

    def mean(table: Table) -> Array:
        return (probs * table).sum(axis=-1, keepdims=True)

    def largest_gains(advantages: Table) -> PerPlayer:
        gains = forest.back_up(jnp.append(advantages, 0), lambda x: x.max(-1), believed.arrivals)
        best = jnp.where(forest.legal, gains[:-1].reshape(nodes.shape), 0).max(axis=-1)
        return jnp.maximum(jax.ops.segment_max(best, nodes.owners, len(profile)), 0)

    # Measured from the likeliest move, a move that is played for sure gains exactly nothing.
    differences = values - jnp.take_along_axis(values, probs.argmax(axis=-1)[:, None], axis=-1)
    advantages = differences - mean(differences)
    errors = 2 * jnp.finfo(probs.dtype).eps * jnp.abs(mean(sizes) + (1 - 2 * probs) * sizes)
    regrets, feared = jax.vmap(largest_gains)(jnp.stack([advantages, advantages + errors]))
    return regrets, jax.lax.stop_gradient(feared - regrets)
