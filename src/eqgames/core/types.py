"""Type aliases shared by every layer."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

if TYPE_CHECKING:
    from typing import Self as Self
else:
    Self = Any  # beartype cannot check `Self` on a method alone.

Key: TypeAlias = PRNGKeyArray
Tree: TypeAlias = Any
"""Any pytree."""
Profile: TypeAlias = tuple[Any, ...]
"""One strategy for each player."""
Scalar: TypeAlias = Float[Array, ""]
PerPlayer: TypeAlias = Float[Array, " players"]
Code: TypeAlias = Int[Array, ""]
"""A `Result`, held in an array."""
Index: TypeAlias = Int[Array, ""]
"""The number of a step."""
Count: TypeAlias = int | np.integer
Number: TypeAlias = float | int | np.number | np.ndarray | Array
"""A hyperparameter as a user may give it, traced or not."""
