"""The table that says how each kind of game is measured and solved by default."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx

from eqgames.core.overrides import overridden_bases
from eqgames.core.types import Count, Number
from eqgames.core.warning import warn
from eqgames.games.base import AbstractGame

_Game = TypeVar("_Game", bound=AbstractGame)
_Value = TypeVar("_Value")

Default: TypeAlias = _Value | Callable[..., _Value | None] | None
"""A value, or a function that gives one for a game."""

_TABLE: dict[type, dict[str, Any]] = {}


def register_kind(
    kind: type,
    *,
    estimator: Default[eqx.Module] = None,
    tol: Default[Number | eqx.Module] = None,
    solver: Default[eqx.Module] = None,
    steps: Default[Count] = None,
    check_every: Default[Count] = None,
    first_try: Default[eqx.Module] = None,
) -> None:
    """Set what `solve`, `measure_gap` and `compare` use by default on a class of games.

    Each keyword is the default for that argument of `solve`: a value, or a function that gives one
    for a game. What is left out stays as it was, or comes from the nearest base class; the last
    three belong with the solver. Subclasses and wrappers such as `Smoothed` share the entry, but a
    subclass that overrides `utilities` is treated as a general game.

    Args:
        kind: A subclass of `AbstractGame`.
        estimator: The `AbstractEstimator` that measures its regrets.
        tol: The tolerance when `solve` chooses the solver.
        solver: That `AbstractSolver`.
        steps: Its budget.
        check_every: The steps between tests of the tolerance, if not the solver's own interval.
        first_try: A solver that is quick to compile, which `solve` runs before `solver` unless
            it is given `steps`; in a game over spaces, on pure strategies. If it converges,
            `solver` is never compiled.

    Raises:
        ValueError: If `steps`, `check_every` or `first_try` comes without a `solver`.
        TypeError: If `kind` is no class of games, or a class is given in place of an object.

    Example:
        ```python
        import eqgames as eqg

        class Market(eqg.ContinuousGame):
            pass

        eqg.register_kind(Market, solver=eqg.Newton(), steps=50)
        ```
    """
    if not issubclass(kind, AbstractGame):
        raise TypeError(f"`kind` must be a subclass of AbstractGame, not {kind.__name__}.")
    for name, entry in {"estimator": estimator, "solver": solver, "first_try": first_try}.items():
        if isinstance(entry, type):
            raise TypeError(
                f"`{name}` must be an object, not its class: write `{entry.__name__}()`."
            )
    settings = {"steps": steps, "check_every": check_every, "first_try": first_try}
    if solver is None and any(setting is not None for setting in settings.values()):
        raise ValueError(
            "`first_try`, `steps` and `check_every` belong with a solver: give `solver` too."
        )
    row = _TABLE.setdefault(kind, {})
    row |= {name: x for name, x in {"estimator": estimator, "tol": tol}.items() if x is not None}
    if solver is not None:
        row |= {"solver": solver, **settings}


def _left_behind(game: AbstractGame) -> set[type]:
    """The kinds whose structure no longer describes the game's utilities."""
    bases = (overridden_bases(type(game), name) for name in ("utilities", "deviation_utilities"))
    return set().union(*bases) - {AbstractGame}


def is_kind(game: AbstractGame, kind: type) -> bool:
    """Whether the game is a `kind`, with the utilities that the structure of that kind gives."""
    return isinstance(game, kind) and kind not in _left_behind(game)


def entry_for(game: AbstractGame, argument: str) -> Any:
    """What was registered for an argument of `solve`: a value, or a function of the game."""
    rows = (_TABLE.get(kind, {}) for kind in type(game).__mro__ if is_kind(game, kind))
    return next(row[argument] for row in rows if argument in row)


def default_for(game: AbstractGame, argument: str) -> Any:
    """The table's value of an argument of `solve`."""
    entry = entry_for(game := game.unwrapped(), argument)
    return entry(game) if callable(entry) else entry


def of_kind(game: AbstractGame, kind: type[_Game], user: object, *, strict: bool = False) -> _Game:
    """The unwrapped game, for a solver or an estimator that reads the structure of one kind.

    If a subclass has other utilities, a solver is warned, and a `strict` user is refused.
    """
    game, name = game.unwrapped(), type(user).__name__
    wanted, method = "a game over spaces, such as a ContinuousGame", "action_payoffs"
    if not hasattr(kind, method):
        wanted, method = "a finite game", "plan_payoffs"
    if not isinstance(game, kind):
        raise ValueError(
            f"{name} needs {wanted}, but `game` is a {type(game).__name__}. "
            "Leave it out to get one that suits the game."
        )
    if not is_kind(game, kind):
        message = (
            f"{name} reads `{method}`, and so does not see the `utilities` that "
            f"{type(game).__name__} overrides. Override `{method}` instead, or leave {name} out."
        )
        if strict:
            raise TypeError(message)
        warn(message)
    return game
