"""Regrets and exploitability: exact where the game allows, otherwise estimated."""

import equinox as eqx
import jax.random as jr
from jaxtyping import Array, Float

from eqgames.core.checks import checked
from eqgames.core.types import Key, Profile
from eqgames.games.base import AbstractGame
from eqgames.games.validation import check_game, fit_profile
from eqgames.metrics.base import AbstractEstimator
from eqgames.metrics.gap import Gap
from eqgames.metrics.judge import judge_of


@checked
def measure_gap(
    game: AbstractGame,
    profile: Profile | list,
    key: Key | None = None,
    *,
    estimator: AbstractEstimator | None = None,
) -> Gap:
    """The regrets of `profile`, with their standard errors and whether they are exact.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        key: Drives the search where the gap is estimated; a fixed key if None.
        estimator: How to measure, if not as suits the kind of game.

    Returns:
        A `Gap` whose `regrets` and `standard_errors` have shape `(*batch, players)`.

    Raises:
        ValueError: If `profile` does not fit the game.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.kuhn_poker()
        gap = eqg.measure_gap(game, game.uniform())
        print(gap.regrets, gap.exact)
        ```
    """
    profile, batch = fit_profile("profile", profile, check_game(game))
    measure = judge_of(game, estimator).measure
    for _ in batch:
        measure = eqx.filter_vmap(measure, in_axes=(None, eqx.if_array(0), None))
    return measure(game, profile, jr.key(0) if key is None else key)


@checked
def regrets(
    game: AbstractGame, profile: Profile | list, key: Key | None = None
) -> Float[Array, "*batch players"]:
    r"""What each player could gain by deviating alone, $\sup_{y_i} u_i(y_i, x_{-i}) - u_i(x)$.

    Exact on finite games. Otherwise **an estimate of a lower bound**: `measure_gap`, which takes
    the same arguments, says which and gives the standard errors.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        key: Drives the search where the gap is estimated; a fixed key if None.

    Returns:
        One number for each player, after any leading axes of `profile`.

    Raises:
        ValueError: If `profile` does not fit the game.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.kuhn_poker()
        print(eqg.regrets(game, game.uniform()))
        ```
    """
    return measure_gap(game, profile, key).regrets


@checked
def exploitability(
    game: AbstractGame, profile: Profile | list, key: Key | None = None
) -> Float[Array, "*batch"]:
    """The sum of the `regrets`, also called NashConv: exact or an estimate, as they are.

    Args:
        game: The game.
        profile: One profile, or several along leading axes, as from `solve(..., trials=n)`.
        key: Drives the search where the gap is estimated; a fixed key if None.

    Returns:
        One number for each profile.

    Raises:
        ValueError: If `profile` does not fit the game.

    Example:
        ```python
        import eqgames as eqg

        game = eqg.kuhn_poker()
        print(eqg.exploitability(game, game.uniform()))
        ```
    """
    return measure_gap(game, profile, key).exploitability
