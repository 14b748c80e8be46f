"""Step-size control that carries on from one call of Diffrax to the next."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqgames.core.types import Scalar, Self

Controller = diffrax.AbstractStepSizeController
Adaptive = diffrax.AbstractAdaptiveStepSizeController


def _largest(errors: Any) -> Array:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(errors)]).max()


def default_controller(
    duration: Scalar, resolution: float, order: int | None, shortest: Scalar | None = None
) -> Controller:
    """Error control for numbers of that `resolution`, over times from 0 to `duration`."""
    # A low order would need over 20,000 steps for each unit of time to reach the finer one.
    tolerance = max(1e-6 if order is not None and order <= 2 else 1e-9, 8 * resolution)
    if shortest is None:  # A step too short to change the time would be tried for ever.
        shortest = 4 * jnp.finfo(duration.dtype).eps * duration
    # A mean over the variables would let a large responder hide the profile's error.
    return diffrax.PIDController(tolerance, tolerance, norm=_largest, dtmin=shortest)


def can_stall(controller: Controller) -> bool:
    """Whether `controller` may shrink its steps without limit."""
    if isinstance(controller, diffrax.ClipStepSizeController):
        return can_stall(controller.controller)
    return isinstance(controller, Adaptive) and getattr(controller, "dtmin", None) is None


class _Resumed(Controller):
    """Starts `controller` at `size`. Its state ends with the size to resume from.

    Diffrax does not return that size, and its own `dt0` is checked by a call to the host.
    """

    controller: Any
    size: Scalar

    def wrap(self, direction: Any) -> Self:
        return type(self)(self.controller.wrap(direction), self.size)

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *others: Any
    ) -> tuple[Any, tuple]:
        size: Any = None if isinstance(self.controller, diffrax.StepTo) else self.size
        end, state = self.controller.init(terms, t0, t1, y0, size, *others)
        return end, (state, self.size)

    def adapt_step_size(self, *arguments: Any) -> Any:  # pyright: ignore
        *others, (state, size) = arguments
        keep, start, end, jump, state, result = self.controller.adapt_step_size(*others, state)
        # The last step is cut to fit the interval, which is no reason to shorten the next.
        size = jnp.where(keep, jnp.maximum(end - start, size), end - start).astype(size.dtype)
        return keep, start, end, jump, (state, jax.lax.stop_gradient(size)), result


class _ResumedAdaptive(_Resumed, Adaptive):  # pyright: ignore[reportIncompatibleMethodOverride]
    """The same, showing the tolerances that implicit solvers borrow."""

    rtol = property(lambda self: self.controller.rtol)  # pyright: ignore[reportAssignmentType]
    atol = property(lambda self: self.controller.atol)  # pyright: ignore[reportAssignmentType]
    norm = property(lambda self: self.controller.norm)  # pyright: ignore[reportAssignmentType]


def resumed(controller: Controller, size: Scalar) -> Controller:
    """`controller` with a first step of `size`; the last entry of its state is the next size."""
    kind: Any = _ResumedAdaptive if isinstance(controller, Adaptive) else _Resumed
    return kind(controller, size)
