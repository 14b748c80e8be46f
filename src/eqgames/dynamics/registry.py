"""Dynamics by the paper's abbreviations."""

from collections.abc import Callable

from eqgames.core.checks import checked, choice
from eqgames.dynamics.base import AbstractDynamics
from eqgames.dynamics.exploitability_descent import ExploitabilityDescent
from eqgames.dynamics.simultaneous import SimultaneousGradient
from eqgames.responders.ensemble import EnsembleResponder
from eqgames.responders.exact import ExactResponder
from eqgames.responders.function import FunctionResponder

DYNAMICS: dict[str, tuple[str, Callable[[], AbstractDynamics]]] = {
    "SG": ("simultaneous gradients", SimultaneousGradient),
    "ED": ("exploitability descent", lambda: ExploitabilityDescent(ExactResponder())),
    "BRF": ("ApproxED, best-response function", lambda: ExploitabilityDescent(FunctionResponder())),
    "BRE": (
        "ApproxED, best-response ensembles",
        lambda: ExploitabilityDescent(EnsembleResponder()),
    ),
}
"""Each abbreviation's description and constructor."""


@checked
def get_dynamics(name: str) -> AbstractDynamics:
    """A method by its abbreviation, with the paper's settings. `eqgames list` prints the names."""
    _, build = DYNAMICS[choice("method", name, DYNAMICS)]
    return build()
