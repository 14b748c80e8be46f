"""Random smooth games, and each method's field written with dense Jacobians in NumPy.

Nothing here uses the package's calculus: only `Game`, to hand the utilities over.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import eqgames as eqg

SIZES = (2, 3, 4)


class RandomUtilities(eqx.Module):
    """Sums of sines of random projections of the whole profile, with shifts drawn from the key."""

    weights: jax.Array
    phases: jax.Array

    def __call__(self, profile, key):
        return self.of_vector(jnp.concatenate(profile), key)

    def of_vector(self, x, key):
        return jnp.sin(self.weights @ x + self.phases + jr.uniform(key, dtype=x.dtype)).sum(axis=1)


class Zeros(eqx.Module):
    sizes: tuple = eqx.field(static=True)

    def __call__(self, key):
        return tuple(jnp.zeros(size) for size in self.sizes)


class Dense:
    """One random game and point. Utilities and their derivatives are worked out by hand."""

    def __init__(self, seed, sizes=SIZES):
        rng = np.random.default_rng(seed)
        n = sum(sizes)
        self.weights = rng.normal(size=(len(sizes), n + 3, n)) / np.sqrt(n)
        phases = rng.uniform(0, 6, size=(len(sizes), n + 3))
        self.utilities = RandomUtilities(jnp.asarray(self.weights), jnp.asarray(phases))
        self.game = eqg.Game(self.utilities, Zeros(sizes))
        self.key = jr.key(seed)
        self.phases = phases + float(jr.uniform(self.key))
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.own = self.owner[None] == np.arange(len(sizes))[:, None]
        self.identity = np.eye(n)
        self.x, self.y = rng.normal(size=(2, n))
        self.gamma = rng.uniform(0.05, 0.3)

    def split(self, x):
        return tuple(jnp.asarray(x[mask]) for mask in self.own)

    def gradients(self, x):
        """Row i is the gradient of player i's utility in the whole profile."""
        return np.einsum("ik,ikn->in", np.cos(self.weights @ x + self.phases), self.weights)

    def v(self, x):
        return (self.gradients(x) * self.own).sum(axis=0)

    def J(self, x):
        sines = np.sin(self.weights @ x + self.phases)
        hessians = -np.einsum("ik,ikm,ikn->imn", sines, self.weights, self.weights)
        return hessians[self.owner, np.arange(len(x))]

    def Jo(self, x):
        return self.J(x) * (self.owner[:, None] != self.owner[None])

    def shaping(self, x):
        return (self.gradients(x) @ self.Jo(x) * self.own).sum(axis=0)

    def phi_gradients(self, x, y):
        """The partial derivatives of the Nikaido–Isoda function in x and in y."""
        rows = [self.gradients(np.where(own, y, x))[i] for i, own in enumerate(self.own)]
        in_x = (rows * ~self.own).sum(axis=0) - self.gradients(x).sum(axis=0)
        return in_x, (rows * self.own).sum(axis=0)

    def field(self, name, damping=1e-4):
        x, gamma, eye = self.x, self.gamma, self.identity
        v, J, Jo = self.v(x), self.J(x), self.Jo(x)
        in_x, in_y = self.phi_gradients(x, x + gamma * v)
        return {
            "SG": v,
            "EG": self.v(x + gamma * v),
            "OP": np.linalg.solve(eye - gamma * J, v),
            "CO": (eye - gamma * J.T) @ v,
            "SGA": (eye - gamma * ((J - J.T) / 2).T) @ v,
            "SLA": (eye + gamma * J) @ v,
            "LA": (eye + gamma * Jo) @ v,
            "LOLA": (eye + gamma * Jo) @ v + gamma * self.shaping(x),
            "LSS": v + J.T @ np.linalg.solve(J.T @ J + damping * eye, J.T @ v),
            "PCGD": np.linalg.solve(eye - gamma * Jo, v),
            "GNI": -(in_x + (eye + gamma * J).T @ in_y),
        }[name]


WITH_GAMMA = {
    "SG": lambda gamma: eqg.SimultaneousGradient(),
    "EG": eqg.Extragradient,
    "OP": eqg.OptimisticGradient,
    "CO": eqg.ConsensusOptimization,
    "SGA": eqg.SymplecticGradientAdjustment,
    "SLA": eqg.SymmetricLookahead,
    "LA": eqg.Lookahead,
    "LOLA": eqg.OpponentLearningAwareness,
    "LSS": lambda gamma: eqg.LocalSymplecticSurgery(),
    "PCGD": eqg.PolymatrixCompetitiveGradient,
    "GNI": lambda gamma: eqg.ExploitabilityDescent(eqg.GradientResponder(gamma)),
}


@eqx.filter_jit
def field(dynamics, game, variables, key):
    return dynamics.field(game, variables, key)


@eqx.filter_jit
def direction(dynamics, game, variables, key, step_sizes):
    return dynamics.direction(game, variables, key, step_sizes)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def field_at(dynamics, game, profile, key):
    """The profile's flat velocity, with other variables at their start, and the result code."""
    velocities, code = field(dynamics, game, dynamics.init(game, profile, key), key)
    return flat(velocities.profile), int(code)


def assert_close(actual, expected, tolerance=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
