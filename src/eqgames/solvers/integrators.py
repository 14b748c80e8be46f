"""Which of Diffrax's solvers, controllers and adjoints can follow a game's flow."""

import typing

import diffrax
import numpy as np

from eqgames.core.checks import is_traced
from eqgames.core.types import Number
from eqgames.solvers.step_sizes import Controller, can_stall


def check_solver(solver: diffrax.AbstractSolver) -> None:
    """Refuse a solver that needs the field in several terms."""
    terms = solver.term_structure
    if not (isinstance(terms, tuple) or typing.get_origin(terms) is diffrax.MultiTerm):
        return
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    reason = "needs a noise term, and a game's flow is an ordinary differential equation: use Heun"
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        reason = "needs the field split into a stiff part and the rest: use Kvaerno5 for all of it"
    elif isinstance(terms, tuple):
        reason = "needs the variables split into positions and momenta: use `Alternating` steps"
    raise ValueError(f"`solver` is {type(solver).__name__}, which {reason}.")


def check_adjoint(adjoint: diffrax.AbstractAdjoint) -> None:
    """Refuse an adjoint whose derivative would be wrong."""
    if isinstance(adjoint, diffrax.ImplicitAdjoint):
        raise ValueError(
            "`adjoint` is ImplicitAdjoint, which assumes that the flow is at rest after each `dt`. "
            "Leave it out to differentiate the path."
        )


def controller_for(
    solver: diffrax.AbstractSolver, given: Controller | None, dt: Number, jumps: bool
) -> Controller | None:
    """The given controller if it suits, or else fixed steps; None for the default error control."""
    estimates_error, name = (
        isinstance(solver, diffrax.AbstractAdaptiveSolver),
        type(solver).__name__,
    )
    if given is None and estimates_error and not jumps:
        return None
    controller = inner = given or diffrax.ConstantStepSize()
    while isinstance(inner, diffrax.ClipStepSizeController):
        inner = inner.controller
    if jumps and can_stall(controller):
        raise ValueError(
            "This field jumps, as those of BRE and ED do, so an adaptive `stepsize_controller` "
            "would shrink its steps without end. Leave it out for fixed steps, or set its `dtmin`."
        )
    if isinstance(inner, diffrax.PIDController) and not estimates_error:
        raise ValueError(
            f"`solver` is {name}, which has no error estimate for an adaptive "
            "`stepsize_controller`. Leave the controller out, or use a solver such as Tsit5."
        )
    if isinstance(inner, diffrax.ConstantStepSize | diffrax.StepTo) and _borrows_tolerance(solver):
        raise ValueError(
            f"`solver` is {name}, which takes its tolerances from an adaptive controller, but "
            f"these steps are fixed. Pass `{name}(root_finder=diffrax.VeryChord(rtol, atol))`."
        )
    if isinstance(inner, diffrax.StepTo) and not is_traced((inner, dt)):
        first, last = np.asarray(inner.ts)[[0, -1]]
        if first != 0 or not np.isclose(last, dt, rtol=1e-6, atol=0):
            raise ValueError(
                f"StepTo's times run from {first:g} to {last:g}, but it is used anew for each "
                f"step: they must run from 0 to `dt`, which is {dt:g}."
            )
    return controller


def _borrows_tolerance(solver: diffrax.AbstractSolver) -> bool:
    root_finder = getattr(solver, "root_finder", None)
    return type(getattr(root_finder, "rtol", 0.0)).__module__.startswith("diffrax.")
