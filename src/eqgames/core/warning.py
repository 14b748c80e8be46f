"""Warnings that point at the user's own line."""

import inspect
import warnings

_BETWEEN = {"eqgames", "beartype", "contextlib", "equinox", "functools", "jax", "jaxtyping"}


def warn(message: str) -> None:
    """Warn at the first frame outside this package and the decorators that it uses."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
