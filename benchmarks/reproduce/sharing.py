"""Letting cells share a compiled program. With networks, compiling rivals a short run in cost."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import eqgames as eqg

PLANAR_GANS = ("gan-ring", "gan-grid", "gan-spiral")


class SgdOrAdam(eqg.AbstractSolver):
    """`Discrete` under either optimiser, chosen by an array instead of by compiling again."""

    dynamics: eqg.AbstractDynamics
    learning_rate: float
    uses_adam: jax.Array

    def _discrete(self):
        adam, sgd = optax.adam(self.learning_rate), optax.sgd(self.learning_rate)

        def update(gradient, state, parameters):
            return jax.lax.cond(
                self.uses_adam,
                lambda: adam.update(gradient, state),
                lambda: (sgd.update(gradient, sgd.init(parameters))[0], state),
            )

        either = optax.GradientTransformation(adam.init, update)
        return eqg.Discrete(self.dynamics, either, step_size=self.learning_rate)

    def init(self, game, profile, key):
        return self._discrete().init(game, profile, key)

    def step(self, game, profile, state, index, key):
        return self._discrete().step(game, profile, state, index, key)


class _DataOfOne(eqx.Module):
    games: tuple
    index: jax.Array

    def __call__(self, key, n):
        return jnp.stack([game.sample_data(key, n) for game in self.games])[self.index]


def planar_gan(name):
    """The catalog's game, with its data chosen by an array: the networks are alike in all three."""
    games, index = tuple(map(eqg.get_game, PLANAR_GANS)), PLANAR_GANS.index(name)
    return eqx.tree_at(lambda game: game._data, games[index], _DataOfOne(games, jnp.int32(index)))
