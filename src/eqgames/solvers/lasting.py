"""The part of a solver's state that outlives the end of its trial."""

from typing import Any

import equinox as eqx
import jax

from eqgames.core.types import Tree


class Lasting(eqx.Module):
    """A value that the loop keeps even from a step that it discards.

    An ended trial is still stepped beside the others, from its last good state. A solver whose
    failures are slow notes them here, so as not to fail slowly again at every step.
    """

    value: Any


def keep_lasting(kept: Tree, stepped: Tree) -> Tree:
    """The state `kept`, with the `Lasting` parts of `stepped`."""

    def is_lasting(node: Any) -> bool:
        return isinstance(node, Lasting)

    return jax.tree.map(lambda a, b: b if is_lasting(a) else a, kept, stepped, is_leaf=is_lasting)
