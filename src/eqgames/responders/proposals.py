"""The gradients of a response that a network proposes, and projection makes feasible."""

from collections.abc import Callable

import equinox as eqx
import jax

from eqgames.core.trees import add_scaled, scale, trained
from eqgames.core.types import Key, Profile, Scalar, Tree
from eqgames.games.base import AbstractGame
from eqgames.games.calculus import nikaido_isoda
from eqgames.strategies.base import project, tangent
from eqgames.strategies.finite import AbstractFiniteStrategy

_DAMPING = 1e-6


def gradients_of_proposal(
    propose: Callable[..., Profile],
    game: AbstractGame,
    profile: Profile,
    learned: Tree,
    key: Key,
    alpha: Scalar | None = None,
) -> tuple[Profile, Tree]:
    """As `AbstractResponder.gradients`, where `propose(profile, learned)` gives trained leaves.

    With `alpha`, what is learned pays `alpha / 2` times the response's squared distance from the
    profile, and follows the natural gradient of the gain in finite strategies.
    """

    def gain(pair: tuple[Profile, Profile]) -> Scalar:
        return nikaido_isoda(game, pair[0], eqx.combine(pair[1], profile), key)

    proposal, through_network = eqx.filter_vjp(propose, profile, learned)
    response, through_projection = jax.vjp(project, proposal)
    direct, uphill = eqx.filter_grad(gain)((profile, response))
    indirect, _ = through_network(*through_projection(uphill))
    if alpha is not None:
        uphill = tuple(map(_per_probability, response, uphill))
        uphill = add_scaled(uphill, -alpha, add_scaled(response, -1, trained(profile)))
    # Projection has no gradient outside the feasible set, so a proposal there would be stuck.
    _, ascent = through_network(tangent(response, uphill))
    return eqx.apply_updates(direct, indirect), _after(indirect, ascent)


def _per_probability(response: Tree, gradient: Tree) -> Tree:
    """The natural gradient in a finite strategy's logits, and any other gradient as it is.

    The plain one vanishes for a move that has died out, however much that move would gain.
    """
    if not isinstance(response, AbstractFiniteStrategy):
        return gradient
    return gradient.with_logits(gradient.logits / (response.probs + _DAMPING))


def _after(first: Tree, gradient: Tree) -> Tree:
    """`gradient`, made to wait for `first`, which reads the weights that it will change.

    XLA then updates them in place. Otherwise it copies them all at every step.
    """
    entries = [leaf.ravel()[0] for leaf in jax.tree.leaves(first) if leaf.size]
    return scale(gradient, 1 + 0 * jax.lax.stop_gradient(sum(entries)))
