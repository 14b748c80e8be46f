"""Utilities that are computed outside JAX."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from eqgames.core.checks import checked
from eqgames.core.signatures import takes_key
from eqgames.core.trees import float_dtype
from eqgames.core.types import Key, Payoff, PerPlayer, Profile


@checked
def simulator(function: Payoff) -> Payoff:
    """Make any Python function the `utilities` of a `Game`, or a `ContinuousGame`'s `payoff`.

    It is called on the host through `jax.pure_callback` and has no gradient, so wrap the game
    in `Smoothed`. Calls may be repeated, dropped or reordered.

    Args:
        function: `function(profile)` or `function(profile, rng)`, giving one number for each
            player. The profile holds NumPy arrays. Take all randomness from `rng`, a
            `numpy.random.Generator`: the evaluations that are compared then share it.

    Returns:
        A function `(profile, key)` that JAX can trace.

    Raises:
        ValueError: If `function` takes an `rng`, and is later called with no key.

    Example:
        ```python
        import eqgames as eqg, jax.random as jr

        @eqg.simulator
        def utilities(profile, rng):
            x, y = profile
            return (1, 0) if x - y > rng.normal() else (0, 1)

        game = eqg.Smoothed(eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2,)))))
        ```
    """

    def seeded(profile: Profile, key: Key | None) -> PerPlayer:
        if key is None:
            raise ValueError("This simulator takes an `rng`, so its utilities need a `key`.")
        return _simulate(function, profile, jr.key_data(key))

    def unseeded(profile: Profile) -> PerPlayer:
        return _simulate(function, profile, None)

    return seeded if takes_key(function) else unseeded


def _simulate(function: Callable[..., Any], profile: Profile, seed: Any) -> PerPlayer:
    everything, structure = jax.tree.flatten(tuple(profile))
    # The callback outlives this trace, so it may hold no array of it.
    others = {i: leaf for i, leaf in enumerate(everything) if not eqx.is_array(leaf)}
    arrays = {i: jnp.asarray(leaf) for i, leaf in enumerate(everything) if i not in others}
    if not arrays:
        raise ValueError("A simulator's `profile` must hold arrays, as `game.init(key)` gives.")
    first, count = min(arrays), len(everything)
    rank, players, dtype = arrays[first].ndim, len(profile), float_dtype(profile)

    def on_host(leaves: dict, seed: Any) -> np.ndarray:
        # One callback serves a whole batch, since each costs far more than a small simulation.
        leaves, seed = jax.tree.map(np.array, (leaves, seed))
        batch = leaves[first].shape[: leaves[first].ndim - rank]
        values = np.empty((*batch, players), dtype)
        for index in np.ndindex(batch):
            one = structure.unflatten(
                [others[i] if i in others else leaves[i][index] for i in range(count)]
            )
            rng = () if seed is None else (np.random.default_rng(seed[index]),)
            values[index] = _one_each(function(one, *rng), players)
        return values

    @jax.custom_jvp
    def call(leaves: dict, seed: Any) -> PerPlayer:
        result = jax.ShapeDtypeStruct((players,), dtype)
        return jax.pure_callback(on_host, result, leaves, seed, vmap_method="broadcast_all")

    @call.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise ValueError("A simulator has no gradient: wrap its game in `Smoothed(game)`.")

    return call(arrays, seed)


def _one_each(values: Any, players: int) -> Any:
    if np.shape(values) != (players,):
        raise ValueError(
            f"A simulator must return one number for each of {players} players, not {values!r}."
        )
    return values
