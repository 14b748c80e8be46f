from eqgames.catalog.continuous import (
    blotto,
    cournot,
    glicksberg_gross,
    glicksberg_gross_cdf,
    security,
    tullock,
)
from eqgames.games.continuous import ContinuousGame
from eqgames.solvers.particle_extragradient import ParticleExtragradient
from eqgames.strategies.continuous import ImplicitDensity, Particles, Point
from eqgames.strategies.families import DensityFamily, ParticleFamily
from eqgames.strategies.spaces import Box, Simplex

__all__ = [
    "Box",
    "ContinuousGame",
    "DensityFamily",
    "ImplicitDensity",
    "ParticleExtragradient",
    "ParticleFamily",
    "Particles",
    "Point",
    "Simplex",
    "blotto",
    "cournot",
    "glicksberg_gross",
    "glicksberg_gross_cdf",
    "security",
    "tullock",
]
