"""Checking arguments against their annotations, with errors that say what to pass."""

import functools
import inspect
import re
import reprlib
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar, cast

from beartype import beartype
from beartype.door import is_bearable
from jaxtyping import TypeCheckError, jaxtyped

_Function = TypeVar("_Function", bound=Callable[..., Any])

# By the name of an annotation's first alternative, as this layer cannot import the classes.
_WANTED = {
    "int": "a whole number",
    "float": "a number",
    "Key[Array, '']": "a JAX random key, such as `jax.random.key(0)`",
    "tuple[Any, ...]": "a profile: a tuple with one strategy for each player",
    "AbstractGame": 'a game, such as `get_game("shapley")`',
    "Sequence[AbstractSpace]": "a list with a `Box` or a `Simplex` for each player",
    "AbstractResponder": "a responder, such as `EnsembleResponder()`",
    "AbstractEstimator": "an estimator, such as `SearchEstimator()`",
    "AbstractDynamics": 'a dynamics, such as `get_dynamics("BRE")` or `Extragradient()`',
    "AbstractSolver": 'a solver, such as `Discrete(get_dynamics("BRE"), optax.adam(1e-3))`',
    "GradientTransformation": "an Optax `GradientTransformation`, such as `optax.adam(1e-3)`",
}


def checked(function: _Function) -> _Function:
    """Check a public function's or constructor's arguments against its annotations."""

    @functools.cache  # At the first call, so that importing does not pay for every check.
    def typed() -> Any:
        return jaxtyped(typechecker=beartype)(function)

    @functools.wraps(function)
    def explained(*arguments: Any, **keywords: Any) -> Any:
        try:
            return typed()(*arguments, **keywords)
        except TypeCheckError:
            signature = inspect.signature(function)
            for name, value in signature.bind(*arguments, **keywords).arguments.items():
                annotation = signature.parameters[name].annotation
                if annotation is not signature.empty and not is_bearable(value, annotation):
                    message = f"`{name}` must be {_wanted(annotation)}, not {_given(value)}."
                    raise TypeError(message) from None
            raise

    return cast(_Function, explained)


def _wanted(annotation: Any) -> str:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    names = list(map(_name, typing.get_args(annotation) if is_union else [annotation]))
    if names[0].startswith("Callable["):
        return "a function"
    return _WANTED.get(names[0], " or ".join(names))


def _name(annotation: Any) -> str:
    """An annotation with no module names, but for Diffrax's: its classes share names with ours."""
    text = inspect.formatannotation(annotation).replace("NoneType", "None")
    return re.sub(r"(?:\w+\.)+(?=\w)", lambda m: "diffrax." * m[0].startswith("diffrax."), text)


def _given(value: Any) -> str:
    if inspect.isclass(value) or inspect.isfunction(value):
        return f"the {'class' if inspect.isclass(value) else 'function'} `{value.__name__}` itself"
    if value is None or isinstance(value, int | float | str | tuple | list | dict):
        return reprlib.repr(value)
    return f"an object of type `{type(value).__name__}`"
