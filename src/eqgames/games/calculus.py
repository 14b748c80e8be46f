"""The two quantities that every method is built from."""

import equinox as eqx

from eqgames.core.checks import checked
from eqgames.core.types import Key, Profile, Scalar
from eqgames.games.base import AbstractGame


@checked
def nikaido_isoda(
    game: AbstractGame, profile: Profile, deviations: Profile, key: Key | None = None
) -> Scalar:
    r"""The players' total gain from deviating one at a time.

    $$\phi(x, y) = \sum_i u_i(y_i, x_{-i}) - u_i(x)$$

    Its supremum over the `deviations` $y$ is the exploitability of the `profile` $x$.

    Args:
        game: The game.
        profile: $x$.
        deviations: $y$, with one strategy for each player.
        key: Draws the sample of a stochastic game.

    Returns:
        One number, which may be negative.

    Example:
        ```python
        import eqgames as eqg

        print(eqg.nikaido_isoda(eqg.saddle(), (1.0, 2.0), (3.0, 0.0)))
        ```
    """
    return game.total_gain(profile, deviations, key)


def simultaneous_gradient(game: AbstractGame, profile: Profile, key: Key | None) -> Profile:
    r"""Each player's gradient of their own utility, $v_i = \nabla_i u_i$."""
    return eqx.filter_grad(lambda own: game.deviation_utilities(profile, own, key).sum())(profile)
