"""Addressing a pytree's arrays by name, such as `profile/0/logits`."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

import jax

from eqgames.core.trees import is_shaped
from eqgames.core.types import Tree


def _name(path: tuple) -> str:
    return "/".join(quote(jax.tree_util.keystr((key,), simple=True), safe="") for key in path)


def named_arrays(tree: Tree) -> dict[str, Any]:
    """Each array under the fields, keys and indices that lead to it."""
    leaves = [(_name(path), x) for path, x in jax.tree.leaves_with_path(tree) if is_shaped(x)]
    arrays = dict(leaves)
    if len(arrays) < len(leaves):
        raise ValueError("Two arrays of a pytree have one name: give its nodes distinct keys.")
    return arrays


def first_mismatch(
    tree: Tree, template: Tree, *, leading: int = 0, dtypes: bool = True
) -> str | None:
    """How the arrays of `tree` differ from the template's, past `leading` axes; None if not."""
    arrays, expected = named_arrays(tree), named_arrays(template)
    for name in sorted(arrays.keys() | expected.keys()):
        if name not in arrays or name not in expected:
            return f"it has {'an extra' if name in arrays else 'no'} array `{name}`"
        if (shape := arrays[name].shape[leading:]) != expected[name].shape:
            return f"`{name}` has shape {shape}, not {expected[name].shape}"
        if dtypes and arrays[name].dtype != expected[name].dtype:
            return f"`{name}` is {arrays[name].dtype}, not {expected[name].dtype}"
    return None


def fill_by_name(tree: Tree, template: Tree) -> Tree:
    """The template, with each array replaced by the one of that name in `tree`."""
    arrays = named_arrays(tree)
    return jax.tree.map_with_path(lambda p, x: arrays[_name(p)] if is_shaped(x) else x, template)


def nest(arrays: Mapping[str, Any]) -> Tree:
    """Dicts and tuples that hold these arrays under these names."""
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    children = {}
    for name, array in arrays.items():
        head, slash, rest = name.partition("/")
        if slash:
            groups[unquote(head)][rest] = array
        else:
            children[unquote(head)] = array
    children |= {head: nest(group) for head, group in groups.items()}
    indices = [str(index) for index in range(len(children))]
    return tuple(children[i] for i in indices) if set(indices) == set(children) else children
