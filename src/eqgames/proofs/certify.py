"""`certify`: regrets between proven bounds."""

import decimal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqgames.core.checks import checked, count, is_traced, real_array
from eqgames.core.overrides import bypasses
from eqgames.core.trees import float_dtype, map_arrays, take
from eqgames.core.types import ArrayLike, Count, Profile
from eqgames.interfaces.game import AbstractGame
from eqgames.interfaces.gap import Gap
from eqgames.interfaces.validation import check_game, fit_profile
from eqgames.judge import measure_gap
from eqgames.kinds.continuous.constraints import ConstrainedGame
from eqgames.kinds.continuous.strategies import Cells, Particles, Point
from eqgames.kinds.finite.game import ExactEstimator, has_exact_regrets
from eqgames.proofs.intervals.graph import Unprovable
from eqgames.proofs.regret import NotOnHost, Outside, Prover, QuickProver, Regret, require_host

_MOST_PLAYERS, _MOST_REGRETS = 64, 1024  # Beyond these, a quick proof would barely begin.


class Certificate(Gap):
    """What `certify` returns. Arrays may have a trials axis.

    The `regrets` are proven lower bounds, unless there is a `reason`: then they may be estimates.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.cournot()
        proof = eqg.certify(game, game.profile([0.1, 0.3]))
        print(proof.regrets, proof.upper_bounds, proof.deviations[0].action)
        ```
    """

    deviations: Profile | None
    """Each player's best deviation found, as a strategy; None if nothing was searched."""
    reason: str | None = eqx.field(static=True)
    """Why an upper bound is infinite; None if none is."""

    def __init__(
        self, gap: Gap, upper_bounds: ArrayLike, deviations: Profile | None, reason: str | None
    ) -> None:
        for name, value in vars(gap).items():
            setattr(self, name, value)
        self._upper_bounds = jnp.asarray(upper_bounds)
        self.deviations = deviations
        self.reason = reason

    @property
    def upper_bounds(self) -> Float[Array, "*batch players"]:
        """What each regret is proven not to exceed."""
        return self._upper_bounds

    def within(self, tol: ArrayLike) -> Bool[Array, "*batch"]:
        """Whether the gap is proven to be within `tol`: one number, or one for each player."""
        tol = jnp.asarray(tol)
        if tol.ndim == 0:
            return self.feasible & (self.upper_bounds.sum(axis=-1) <= tol)
        fits = self.upper_bounds <= jnp.broadcast_to(tol, self.upper_bounds.shape)
        return self.feasible & fits.all(axis=-1)

    def __repr__(self) -> str:
        if not eqx.is_array(self.regrets) or is_traced(self):
            return f"Certificate(regrets={self.regrets!r}, upper_bounds={self.upper_bounds!r})"
        trials = np.ndindex(self.regrets.shape[:-1])
        lines = [f"exploitability {in_words(self, trial)}" for trial in trials]
        if self.regrets.ndim > 1:
            lines = [f"trial {number}: {line}" for number, line in enumerate(lines)]
        lines += [f"No proof, because {self.reason}."] if self.reason else []
        return "\n  ".join(["Certificate", *lines])


def in_words(certificate: Certificate, trial: tuple[int, ...] = ()) -> str:
    """One trial's exploitability, and whether it is exact, between proven bounds or an estimate."""
    gaps = certificate.regrets, certificate.upper_bounds
    lower, upper = (float(np.asarray(gap, float)[trial].sum()) for gap in gaps)
    if certificate.exact:
        return f"{lower:.3g} (exact)"
    if not np.isfinite(upper):
        return f"{lower:.3g} (a lower-bound estimate)"
    low, high = _digits(lower, decimal.ROUND_FLOOR), _digits(upper, decimal.ROUND_CEILING)
    return f"between {low} and {high} (proven bounds)"


def _digits(value: float, rounding: str) -> str:
    return f"{float(decimal.Context(3, rounding).create_decimal(value)):.3g}"


@checked
def certify(
    game: AbstractGame,
    profile: Profile | list,
    *,
    tol: ArrayLike | None = None,
    budget: Count | None = None,
) -> Certificate:
    """Prove bounds on each player's regret, by branch and bound over their space.

    The bounds come from the payoff's own JAX program. A game with exact regrets gives those.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        tol: Stop once a regret's bounds are this close: one number, or one for each player. By
            default it is 1e-7 of the payoffs at stake, or 1e-4 where a density is integrated.
        budget: About the most boxes on which to bound the payoff, for each player and trial. By
            default it is a few seconds' worth. Once it is spent the bounds are wider, and hold.

    Returns:
        A `Gap` whose `regrets` are lower bounds and whose `upper_bounds` are proven, with the best
        `deviations` found, and the `reason` if an upper bound is infinite.

    Raises:
        ValueError: If `budget` is below 1, or `profile` does not fit the game or plays an action
            outside a player's space.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.cournot()
        gap = eqg.certify(game, game.profile([0.3, 0.3]))
        assert gap.upper_bounds.sum() < 1e-6
        ```
    """
    require_host(game, profile, tol)
    game = game.unwrapped()
    profile, batch = fit_profile("profile", profile, check_game(game))
    tols = _tolerances(tol, len(profile))
    budget = None if budget is None else count("budget", budget)
    if has_exact_regrets(game):
        gap = measure_gap(game, profile, estimator=ExactEstimator())
        return Certificate(gap, gap.upper_bounds, _best_responses(game, profile, batch), None)
    try:
        return proof(game, profile, batch, tols, budget)
    except Unprovable as refusal:
        gap = measure_gap(game, profile)
        return Certificate(gap, gap.upper_bounds, None, None if gap.exact else str(refusal))


def quick_proof(game: AbstractGame, profile: Profile, tols: np.ndarray) -> Certificate | None:
    """Bounds from a small, fixed amount of work; None if it gives none, or would be wasted.

    Each search ends once the upper bound is within `tols`, of shape `(*batch, players)`, or a
    larger gain is proven and its top located. Trials are taken in turn while the work lasts.
    """
    if len(profile) > _MOST_PLAYERS or tols.size > _MOST_REGRETS:
        return None
    try:
        require_host(game, profile, tols)
        return proof(game, profile, tols.shape[:-1], tols, kind=QuickProver)
    except (Unprovable, Outside, NotOnHost):
        return None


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


@eqx.filter_jit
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


def _tolerances(tol: ArrayLike | None, players: int) -> list[float | None]:
    if tol is None:
        return [None] * players
    values = np.asarray(real_array("tol", tol), float)
    if values.shape not in ((), (players,)) or (values < 0).any():
        raise ValueError(
            f"`tol` must be a number of at least 0, or one for each of {players} players: {tol}."
        )
    return np.broadcast_to(values, players).tolist()


def _best_responses(game: AbstractGame, profile: Profile, batch: tuple) -> Profile | None:
    if bypasses(type(game), "best_responses", "utilities"):
        return None
    respond = type(game).best_responses
    for _ in batch:
        respond = eqx.filter_vmap(respond, in_axes=(None, eqx.if_array(0)))
    return eqx.filter_jit(respond)(game, profile)
