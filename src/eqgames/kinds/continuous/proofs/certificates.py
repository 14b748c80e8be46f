"""Certificates of profiles over spaces: at length for `certify`, and quickly for `solve`."""

import jax
import numpy as np
from jaxtyping import Array

from eqgames.core.trees import float_dtype, map_arrays, take
from eqgames.core.types import Profile
from eqgames.interfaces.certificate import Certificate
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import Gap
from eqgames.interfaces.reading import game_jit
from eqgames.kinds.continuous.constraints import ConstrainedGame
from eqgames.kinds.continuous.proofs.regret import (
    NotOnHost,
    Outside,
    Prover,
    QuickProver,
    Regret,
    require_host,
)
from eqgames.kinds.continuous.strategies import Cells, Particles, Point, is_listed, purely
from eqgames.numerics.intervals.graph import Unprovable

_MOST_PLAYERS, _MOST_REGRETS = 64, 1024  # Beyond these, a quick proof would barely begin.


def quick_proof(game: AbstractGame, profile: Profile, tols: np.ndarray) -> Certificate | None:
    """Bounds from a small, fixed amount of work; None if it gives none, or would be wasted.

    Each search ends once the upper bound is within `tols`, of shape `(*batch, players)`, or a
    larger gain is proven and its top located. Trials are taken in turn while the work lasts.
    The deviations are built like the profile's strategies, so that a solver can start from them.
    """
    if not is_listed(profile) or len(profile) > _MOST_PLAYERS or tols.size > _MOST_REGRETS:
        return None
    try:
        require_host(game, profile, tols)
        found = proof(game, profile, tols.shape[:-1], tols, kind=QuickProver)
    except (Unprovable, Outside, NotOnHost):
        return None
    pairs = zip(profile, found.deviations or (), strict=True)
    deviations = tuple(purely(like, np.asarray(point.action)) for like, point in pairs)
    return Certificate(found, found.upper_bounds, deviations, found.reason)


def proof(
    game: AbstractGame,
    profile: Profile,
    batch: tuple = (),
    tols: list | np.ndarray | None = None,
    budget: int | None = None,
    kind: type[Prover] = Prover,
) -> Certificate:
    """The certificate of a profile that fits an unwrapped game over spaces; or `Unprovable`."""
    dtype, plain = np.dtype(float_dtype(profile)), (Point, Particles, Cells)
    # In NumPy, taking a trial compiles nothing.
    profile = tuple(map_arrays(np.asarray, s) if type(s) in plain else s for s in profile)
    prover, reasons = kind(game, dtype), []
    allowed = np.broadcast_to(np.asarray(tols), (*batch, len(profile)))
    violation, feasible = np.zeros(batch, dtype), np.ones(batch, bool)
    if isinstance(game, ConstrainedGame):
        violation, feasible = map(np.asarray, _violation(game, profile, len(batch)))
    trials: list[list[Regret]] = []
    for trial in np.ndindex(batch):
        try:
            given = take(profile, (*trial, ...)), bool(feasible[trial]), allowed[trial].tolist()
            trials.append(prover.regrets(*given, budget))
        except Unprovable as refusal:  # One trial that failed must not cost the others their proof.
            reasons.append(str(refusal))
            trials.append([Regret(0.0, np.inf, np.full(s.size, np.nan)) for s in prover.spaces])
    if reasons and len(reasons) == len(trials):
        raise Unprovable(reasons[0])

    def stacked(field: str, player: int, shape: tuple = ()) -> np.ndarray:
        return np.reshape([getattr(trial[player], field) for trial in trials], batch + shape)

    players = range(len(profile))
    lower, upper = (np.stack([stacked(end, i) for i in players], -1) for end in ("lower", "upper"))
    lower, upper = _rounded(lower, dtype, 0.0), _rounded(upper, dtype, np.inf)
    deviations = tuple(
        Point(jax.device_put(stacked("action", i, space.shape).astype(dtype)), space)
        for i, space in enumerate(prover.spaces)
    )
    reasons += [
        f"no finite bound was found for player {i}: their payoff may be NaN or unbounded, "
        "or the budget too small"
        for i in players
        if np.isinf(upper[..., i]).any()
    ]
    # Arrays that are already on the device cost `Gap` no compiling.
    fields = lower, upper, np.zeros_like(lower), np.ones(batch, bool), violation, feasible
    lower, upper, zero, informative, violation, feasible = jax.device_put(fields)
    gap = Gap(lower, zero, informative, False, zero, zero, violation, feasible)
    return Certificate(gap, upper, deviations, reasons[0] if reasons else None)


@game_jit
def _violation(game: ConstrainedGame, profile: Profile, axes: int) -> tuple[Array, Array]:
    measure = game.violation
    for _ in range(axes):
        measure = jax.vmap(measure)
    return measure(game.joint(profile))


def _rounded(values: np.ndarray, dtype: np.dtype, toward: float) -> np.ndarray:
    """Numbers of at least 0 in this precision, rounded one way, and none subnormal."""
    tiny = float(np.finfo(dtype).tiny)
    values = np.where((values > 0) & (values < tiny), min(toward, tiny), values)
    with np.errstate(over="ignore"):
        near = values.astype(dtype)
    short = near < values if toward else near > values
    return np.where(short, np.nextafter(near, dtype.type(toward)), np.abs(near))
