"""Estimating regrets where actions are continuous, and what is at stake in them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from eqgames.core.checks import checked, count
from eqgames.core.names import tagged
from eqgames.core.trees import stop_gradient
from eqgames.core.types import Count, Key, PerPlayer, Profile, Vector
from eqgames.interfaces.distributions import AbstractContinuousStrategy
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import AbstractEstimator, Gap
from eqgames.interfaces.integers import has_integers, integer_mask
from eqgames.interfaces.joint_spaces import columns_of_rivals, joined, parted, product_of
from eqgames.interfaces.reading import game_jit
from eqgames.kinds.continuous import search
from eqgames.kinds.continuous.actions import (
    AbstractActionGame,
    deviation_payoffs,
    needs_spaces,
    own_payoff,
)
from eqgames.kinds.continuous.probing import (
    at_every_scale,
    payoff_ranges,
    reads_own_action,
    sees_own_effect,
)
from eqgames.kinds.continuous.strategies import Cells, Point, inverse_cdf
from eqgames.numerics.qmc import lattice
from eqgames.numerics.scales import LEAP
from eqgames.search.climber import Blocks
from eqgames.search.integers import is_enumerable
from eqgames.search.pipeline import candidates
from eqgames.search.stakes import gains_of, rounding_of, stakes_of
from eqgames.search.terrain import Rows

_PROBES = 32  # Joint actions that stand for the play.
_SHAKEN_IF_PURE, _SHAKEN = 8, 256  # Those for the stakes. Beside a jump, their effects vary widely.
_BATCHES = 32  # Independent replicates, whose spread gives a standard error even on a lattice.
_FINER_ON_A_LATTICE = 8  # A coarser one blurs a jump by as much as the tolerance for cells.
_CLEAR_GAIN = (
    0.01  # As a share of the payoffs that it compares: well above every default tolerance.
)
_INSIDE = 0.5 - 1e-6  # In widths of a cell: short of its edge, where the payoff may jump.


class SearchEstimator(AbstractEstimator):
    """Searches each player's space for their best single action, in an `AbstractActionGame`.

    It screens many actions, at every distance and in every direction. It then changes one
    coordinate at a time, climbs from several starts, and scores the best on draws that the search
    never saw. The regrets are estimates of a lower bound. They are exact where nothing is sampled
    and each space holds at most 4,096 actions, all whole numbers, since it then scores them all.

    The gap is not `informative` where a payoff reads its player's action but looks constant in it,
    or where a player with over three coordinates mostly has NaN for a slope, unless a gain above
    1% of the payoffs refutes the profile.

    Args:
        candidates: The actions spread over each space, beside those in play and near them.
        steps: The length of each climb.
        samples: The draws that score the best action, where utilities are sampled. Where they
            come from a lattice, as those of `Cells` do, eight times as many are taken.

    Raises:
        ValueError: If `candidates` or `steps` is below 1; or `samples` is too few for a standard
            error.

    Example:
        ```python
        import eqgames as eqg

        game, estimator = eqg.cournot(), eqg.SearchEstimator(candidates=4096)
        print(eqg.measure_gap(game, game.profile([0.1, 0.1]), estimator=estimator))
        ```
    """

    candidates: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    @checked
    def __init__(
        self, *, candidates: Count = 1024, steps: Count = 60, samples: Count = 131_072
    ) -> None:
        self.candidates = count("candidates", candidates)
        self.steps = count("steps", steps)
        self.samples = count("samples", samples, minimum=_BATCHES)

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        game = needs_spaces(game, self, strict=True)
        keys = jr.split(key, 5 + _BATCHES)
        fixed_game, fixed = stop_gradient((game, profile))
        best = search.best_actions(fixed_game, fixed, keys[:4], self.candidates, self.steps)
        draws = self.samples // _BATCHES
        draws *= _FINER_ON_A_LATTICE if game.is_integrated(profile) else 1

        def score(key: Key) -> Float[Array, "2 players"]:
            utilities = game.against(profile, key, draws)
            deviated, own = utilities(search.points(game, best)), utilities(profile)
            return jnp.stack([gains_of(deviated, own), rounding_of(deviated, own)])

        if game.is_sampled(profile):
            batches = jax.lax.map(score, keys[5:])
            gain, rounding = batches.mean(axis=0)
            errors = jax.lax.stop_gradient(batches[:, 0]).std(axis=0, ddof=1) / _BATCHES**0.5
        else:
            gain, rounding = score(keys[5])
            errors = jnp.zeros_like(gain)
        if has_integers(game.spaces):
            gain = jnp.where(_plays_fractions(fixed_game, fixed), jnp.inf, gain)
            if is_enumerable(product_of(game.spaces)) and not game.is_sampled(profile):
                return Gap(jnp.maximum(gain, 0), exact=True, rounding=rounding)
        missed = _unsampled_penalties(fixed_game, fixed, keys[4])
        errors = jnp.where(jnp.isinf(gain), 0, errors + missed)
        # Where a payoff looks constant, all its wins are narrow and the search can miss them. It
        # may then refute an equilibrium, but never confirm one.
        refuted = gain - 2 * errors > _CLEAR_GAIN * rounding / jnp.finfo(gain.dtype).eps
        rounding *= reads_own_action(fixed_game)
        can_confirm = sees_own_effect(fixed_game) & search.has_gradients(fixed_game, fixed, keys[4])
        informative = can_confirm | refuted.any()
        return Gap(jnp.maximum(gain, 0), errors, informative, rounding=rounding)


@tagged("ScreeningEstimator")
class ScreeningEstimator(AbstractEstimator):
    """Takes the best of some actions in an `AbstractActionGame`, all on one set of draws.

    It does not climb, and gives no standard error. Use it to rank profiles, as `Polished` does, and
    leave the verdict to `SearchEstimator`.

    Args:
        candidates: The actions spread over each space, beside those in play and near them.
        samples: The draws, where utilities are sampled.

    Raises:
        ValueError: If `candidates` or `samples` is below 1.

    Example:
        ```python
        import eqgames as eqg

        game, estimator = eqg.cournot(), eqg.ScreeningEstimator()
        print(eqg.measure_gap(game, game.profile([0.1, 0.1]), estimator=estimator))
        ```
    """

    candidates: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    @checked
    def __init__(self, *, candidates: Count = 256, samples: Count = 16_384) -> None:
        self.candidates, self.samples = count("candidates", candidates), count("samples", samples)

    def measure(self, game: AbstractGame, profile: Profile, key: Key) -> Gap:
        game = needs_spaces(stop_gradient(game), self, strict=True)
        profile = stop_gradient(profile)
        played, space = _joint_draws(game, profile, key), product_of(game.spaces)
        utilities = game.against(profile, key, self.samples)
        terrain = search.terrain_of(
            space, lambda x: utilities(search.points(game, x)), played.dtype
        )
        tried = candidates(terrain, *search.offers(space, played, self.candidates, key))
        best, own = terrain.scores(tried).max(axis=0), utilities(profile)
        missed = _unsampled_penalties(game, profile, key)
        regrets, rounding = gains_of(best, own) + missed, rounding_of(best, own)
        return Gap(regrets, informative=sees_own_effect(game), rounding=rounding)


def _plays_fractions(game: AbstractActionGame, profile: Profile) -> Array:
    """Whether anyone does where they may not, as an average of points can. It is no equilibrium."""
    flags = [jnp.array(False)]
    for strategy, space in zip(profile, game.spaces, strict=True):
        if (support := strategy.support()) is not None:
            actions = support[0].reshape(-1, space.size)[:, integer_mask(space)]
            flags.append((actions % 1 > 0).any())
    return jnp.stack(flags).any()


def _joint_draws(
    game: AbstractActionGame, profile: Profile, key: Key, count: int = _PROBES
) -> Rows:
    """A few joint actions, spread as the profile plays them."""

    def draws(strategy: AbstractContinuousStrategy, order: np.ndarray) -> Array:
        if (support := strategy.support()) is None:
            return search.in_play(strategy, key, count)[order]
        actions, probs = support
        if len(actions) == 1:
            return jnp.broadcast_to(actions, (count, *actions.shape[1:]))
        return actions[inverse_cdf(probs, jnp.asarray((order + 0.5) / count, float))[0]]

    return joined(game.spaces, list(map(draws, profile, lattice(count, len(profile)))))


@game_jit  # So that its trace is cached.
def stakes(game: AbstractActionGame, profile: Profile, key: Key) -> tuple[PerPlayer, PerPlayer]:
    """The `stakes_of` the actions in play."""
    is_one = all(isinstance(strategy, Point) for strategy in profile) and not game.is_random()
    space = product_of(game.spaces)
    whole = integer_mask(space)
    # Two probes often agree on a whole number, so more are needed to see its effect.
    if_pure = _PROBES if whole.any() else _SHAKEN_IF_PURE
    played = _joint_draws(game, profile, key, if_pure if is_one else _SHAKEN)
    # Cells reach no pure profile exactly, so there the players may earn less than their error.
    is_pure = (played == played[:1]).all() & (not any(isinstance(s, Cells) for s in profile))

    def payoffs(joint: Vector, own: Vector, key: Key | None) -> PerPlayer:
        return deviation_payoffs(game, space.project(joint), space.project(own), key)

    shared = jnp.abs(played).mean(axis=0)[columns_of_rivals(space)].max(axis=0)
    sizes = jnp.where(is_pure, jnp.abs(played[0]), shared)
    counts = None
    if whole.any():
        # Pure play hits a whole number exactly, so it sets no scale. Mixing moves it by at least 1.
        sizes = jnp.where(whole, jnp.where(is_pure, 0, jnp.maximum(sizes, 1)), sizes)
        counts = np.array([integer_mask(part).any() for part in space.parts])
    found, noise = stakes_of(
        payoffs,
        played,
        jr.split(key, len(played)) if game.is_random() else None,
        sizes=sizes,
        is_zero=Blocks(space.sizes).reduce(jnp.sum, sizes) == 0,
        anywhere=at_every_scale(game.spaces)[: len(played)].astype(played.dtype),
        is_pure=is_pure,
        is_discrete=counts,
    )
    return found, jnp.zeros_like(noise) if whole.all() else noise  # Whole numbers are not rounded.


def _unsampled_penalties(game: AbstractActionGame, profile: Profile, key: Key) -> PerPlayer | float:
    """The most that penalties at the corners of cells could cost. Draws can miss a light cell."""
    if not any(isinstance(strategy, Cells) for strategy in profile):
        return 0.0
    played, ranges = _joint_draws(game, profile, key), payoff_ranges(game)

    def of(player: int) -> Array:
        cells = profile[player]
        if not isinstance(cells, Cells):
            return jnp.zeros((), ranges.dtype)

        def earned(action: Array) -> Array:
            payoffs = jax.vmap(lambda rivals: own_payoff(game, player, rivals, action, key))
            return payoffs(parted(game.spaces, played)).min()

        corners = jnp.stack([cells.positions + s * cells.widths for s in (-_INSIDE, _INSIDE)])
        values = jax.vmap(jax.vmap(earned))(cells.space.project(corners))
        losses = values[:, cells.logits.argmax()].max() - values.min(axis=0)
        is_penalised = (losses > LEAP * ranges[player]) & (cells.probs > 0)
        return jnp.where(is_penalised, cells.probs * losses, 0).sum()

    return jnp.stack([of(player) for player in range(len(profile))])
