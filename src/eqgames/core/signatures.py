"""Reading what a user's function accepts."""

import inspect
from collections.abc import Callable
from typing import Any


def takes_key(function: Callable[..., Any]) -> bool:
    """Whether the second positional parameter is meant for a random key.

    One with a default is not, unless it is named `key`: `lambda x, scale=2: ...` takes none.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return True
    if any(p.kind is p.VAR_POSITIONAL for p in parameters[:2]):
        return True
    if len(parameters) < 2 or parameters[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return parameters[1].default is inspect.Parameter.empty or parameters[1].name == "key"
