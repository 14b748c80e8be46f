"""Public names: dynamics."""

from eqgames.dynamics.adjusted import ConsensusOptimization, SymplecticGradientAdjustment
from eqgames.dynamics.competitive import PolymatrixCompetitiveGradient
from eqgames.dynamics.derivatives import Derivatives
from eqgames.dynamics.descent_ascent import ExtragradientDescentAscent
from eqgames.dynamics.gradient import AbstractGradientDynamics
from eqgames.dynamics.lookahead import (
    Extragradient,
    Lookahead,
    OpponentLearningAwareness,
    SymmetricLookahead,
)
from eqgames.dynamics.optimistic import OptimisticGradient
from eqgames.dynamics.surgery import LocalSymplecticSurgery, TwoTimescaleSymplecticSurgery
from eqgames.dynamics.weighted_sum import WeightedSum
from eqgames.responders.ascent import AscentResponder
from eqgames.responders.gradient import GradientResponder

__all__ = [
    "AbstractGradientDynamics",
    "AscentResponder",
    "ConsensusOptimization",
    "Derivatives",
    "Extragradient",
    "ExtragradientDescentAscent",
    "GradientResponder",
    "LocalSymplecticSurgery",
    "Lookahead",
    "OpponentLearningAwareness",
    "OptimisticGradient",
    "PolymatrixCompetitiveGradient",
    "SymmetricLookahead",
    "SymplecticGradientAdjustment",
    "TwoTimescaleSymplecticSurgery",
    "WeightedSum",
]
