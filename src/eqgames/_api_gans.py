"""Public names: gans."""

from eqgames.catalog.gans import cube_gan, grid_gan, mnist_gan, ring_gan, spiral_gan
from eqgames.catalog.mnist import load_mnist
from eqgames.games.gan import GANGame
from eqgames.games.simulator import simulator
from eqgames.games.smoothed import Smoothed
from eqgames.metrics.wasserstein import wasserstein_distance

__all__ = [
    "GANGame",
    "Smoothed",
    "cube_gan",
    "grid_gan",
    "load_mnist",
    "mnist_gan",
    "ring_gan",
    "simulator",
    "spiral_gan",
    "wasserstein_distance",
]
