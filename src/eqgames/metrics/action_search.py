"""Searching the spaces for each player's best single action, with no help from any solver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from eqgames.core.lattice import even_sequence, shift_of
from eqgames.core.trees import take
from eqgames.core.types import Key, PerPlayer, Profile
from eqgames.games.actions import AbstractActionGame
from eqgames.metrics.action_scales import Actions, has_jumps, is_differentiable
from eqgames.metrics.brinks import brinks
from eqgames.metrics.climber import Climber, Layout, Vector, flatten
from eqgames.strategies.continuous import AbstractContinuousStrategy, Point
from eqgames.strategies.spaces import AbstractSpace

Values = Callable[[Actions], PerPlayer]

_NEARBY = 512
_BEST_STARTS, _OWN_STARTS, _SCATTERED_STARTS = 8, 32, 24
_STARTS = _BEST_STARTS + _OWN_STARTS + _SCATTERED_STARTS
_FIRST_STEP = 0.02  # In widths of the space.
_DRAWS_TO_CLIMB, _DRAWS_ON_A_LATTICE = 512, 4096
_DRAWS_TO_CHOOSE = 32_768
_UNCLIMBED, _BEST_UNCLIMBED = _OWN_STARTS + 64, 64


def action_values(
    game: AbstractActionGame, profile: Profile, key: Key, draws: int | None = None
) -> Values:
    """Maps one action for each player to what each would earn with it against `profile`."""
    utilities = game.against(profile, key, draws)
    return lambda actions: utilities(tuple(map(Point, actions, game.spaces)))


def values_and_gradients(
    game: AbstractActionGame, profile: Profile, key: Key, draws: int | None = None
) -> Callable[[Actions], tuple[PerPlayer, Actions]]:
    """`action_values` with each player's gradient in their own action; 0 if JAX can take none."""
    values = action_values(game, profile, key, draws)
    if not is_differentiable(game):
        return lambda actions: (values(actions), tuple(map(jnp.zeros_like, actions)))

    def evaluate(actions: Actions) -> tuple[PerPlayer, Actions]:
        earned, pull_back = jax.vjp(values, actions)
        return earned, pull_back(jnp.ones_like(earned))[0]

    return evaluate


def best_actions(
    game: AbstractActionGame, profile: Profile, keys: Array, spread: int = 1024, steps: int = 60
) -> Actions:
    """The best action found for each player, from four keys: screen many, then climb from some."""
    noise_key, play_key, rival_key, choice_key = keys
    draws = _DRAWS_ON_A_LATTICE if game.is_integrated(profile) else _DRAWS_TO_CLIMB
    values = action_values(game, profile, rival_key, draws)
    noises = _noise(game.spaces, _NEARBY + steps * _STARTS, noise_key)
    played = tuple(in_play(strategy, play_key) for strategy in profile)
    candidates = [
        candidates_of(space, own, played, noise[:_NEARBY], spread)
        for space, own, noise in zip(game.spaces, played, noises, strict=True)
    ]
    if has_jumps(game):
        candidates = [
            jnp.concatenate([x, brinks(game, i, played)]) for i, x in enumerate(candidates)
        ]
    candidates = tuple(cycled(actions, max(map(len, candidates))) for actions in candidates)
    scores = usable(jax.vmap(values)(candidates))
    starts = tuple(actions[_starts(scores[:, i])] for i, actions in enumerate(candidates))
    evaluate = values_and_gradients(game, profile, rival_key, draws)
    ends, heights = _climb(game.spaces, evaluate, starts, tuple(n[_NEARBY:] for n in noises))
    if game.is_sampled(profile):
        # Near an equilibrium the noise of the draws is all there is to climb, and every start
        # may end on one false hill. So choose on more draws, and among unclimbed actions too.
        parts = zip(ends, candidates, jax.lax.top_k(scores.T, _BEST_UNCLIMBED)[1], strict=True)
        ends = tuple(jnp.concatenate([end, x[:_UNCLIMBED], x[best]]) for end, x, best in parts)
        fresh = action_values(game, profile, choice_key, _DRAWS_TO_CHOOSE)
        heights = usable(jax.lax.map(fresh, ends, batch_size=8))
    return tuple(actions[heights[:, i].argmax()] for i, actions in enumerate(ends))


def usable(scores: Array) -> Array:
    """`scores`, with minus infinity for any that is not finite."""
    return jnp.where(jnp.isfinite(scores), scores, -jnp.inf)


def cycled(rows: Array, length: int) -> Array:
    """`rows` repeated or cut to this length."""
    return jnp.resize(rows, (length, *rows.shape[1:]))


def _noise(spaces: tuple[AbstractSpace, ...], rows: int, key: Key) -> Actions:
    """Normal noise shaped like actions, in one draw: each further one adds compile time."""
    ends = np.cumsum([space.size for space in spaces])
    parts = jnp.split(jr.normal(key, (rows, int(ends[-1]))), ends[:-1], axis=1)
    return tuple(part.reshape(rows, *s.shape) for part, s in zip(parts, spaces, strict=True))


def in_play(strategy: AbstractContinuousStrategy, key: Key) -> Array:
    """Some of the actions that a strategy plays: the likeliest, where they can be listed."""
    if (support := strategy.support()) is None:
        levels = (jnp.arange(_OWN_STARTS) + shift_of(key)) / _OWN_STARTS
        return (strategy.at_levels(levels) or strategy.draw(key, _OWN_STARTS))[0]
    actions, probs = support
    if len(actions) > _OWN_STARTS:
        return actions[jax.lax.top_k(probs, _OWN_STARTS)[1]]
    return cycled(actions, _OWN_STARTS)


def candidates_of(
    space: AbstractSpace, own: Array, played: Actions, noise: Array, spread: int
) -> Array:
    """The player's `own` actions, actions spread over the space, and actions near any played."""
    lattice = even_sequence(spread, space.size).reshape(-1, *space.shape).astype(own.dtype)
    # Shifted at random, then stretched because best responses often lie on the boundary.
    fractions = jnp.clip(1.1 * ((lattice + noise[:1]) % 1) - 0.05, 0, 1)
    # Matching a rival, or just outdoing one, can pay in a region too small to hit by chance.
    alike = jnp.concatenate([actions for actions in played if actions.shape == own.shape])
    centres = cycled(alike, len(noise))
    lengths = np.logspace(-6, 3, len(noise), dtype=own.dtype).reshape(-1, *(1,) * (own.ndim - 1))
    nearby = centres + lengths * space.widths(centres) * noise
    return space.project(jnp.concatenate([own, space.from_unit_cube(fractions), alike, nearby]))


def _starts(scores: Array) -> Array:
    """The candidates to climb from. The best tend to share one hill, so others join them."""
    groups = _OWN_STARTS + np.arange(4 * _SCATTERED_STARTS).reshape(-1, 4)
    scattered = groups[:, 0] + scores[groups].argmax(axis=1)
    best = jax.lax.top_k(scores, _BEST_STARTS)[1]
    return jnp.concatenate([jnp.arange(_OWN_STARTS), scattered, best])


def _climb(
    spaces: tuple[AbstractSpace, ...],
    evaluate: Callable[..., Any],
    starts: Actions,
    noises: Actions,
) -> tuple[Actions, Array]:
    """Where each start leads, and the values there with shape `(starts, players)`."""
    layout = Layout(take(starts, 0))

    def each(method: str, *vectors: Vector) -> Vector:
        parts = zip(spaces, *map(layout.unflatten, vectors), strict=True)
        return flatten(tuple(getattr(space, method)(*arguments) for space, *arguments in parts))

    def step(climber: Climber, inputs: tuple[Array, Vector]) -> tuple[Climber, None]:
        probing, noise = inputs
        tried = each("project", jnp.where(probing, climber.probe(noise), climber.uphill(layout)))
        values, gradients = evaluate(layout.unflatten(tried))
        slope = each("tangent", tried, flatten(gradients))
        return climber.after(layout, tried, layout.spread(values), slope, probing), None

    def climb(start: Actions, noises: Actions) -> tuple[Actions, PerPlayer]:
        position = flatten(start)
        climber = Climber.start(position, each("widths", position), _FIRST_STEP)
        noise = jax.vmap(flatten)(noises) / layout.spread(layout.sizes**0.5)[None]
        inputs = np.arange(len(noise)) % 3 == 2, noise.astype(position.dtype)
        climber, _ = jax.lax.scan(step, climber, inputs)
        return layout.unflatten(climber.best), climber.value[np.cumsum(layout.sizes) - 1]

    pairs = zip(noises, spaces, strict=True)
    return jax.vmap(climb)(starts, tuple(n.reshape(_STARTS, -1, *s.shape) for n, s in pairs))
