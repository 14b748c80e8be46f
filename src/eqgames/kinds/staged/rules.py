"""The stages and the constraints of a staged game, as a user states them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqgames.core.types import ArrayLike, Payoff, PerPlayer, Tree
from eqgames.interfaces.joint_spaces import parted
from eqgames.interfaces.spaces import AbstractSpace, Box, Simplex
from eqgames.interfaces.validation import call_with_key
from eqgames.kinds.continuous import SHARED, rule_values

Movers: TypeAlias = tuple[tuple[int, AbstractSpace], ...]
"""The players of one stage, in order, with their spaces."""
Outcome: TypeAlias = tuple[tuple[Array, ...], ...]
Rule: TypeAlias = Callable[..., ArrayLike] | Mapping[int, Callable[..., ArrayLike]] | None


class Scope(NamedTuple):
    """Whom a function of constraints binds, and when."""

    stage: int
    owner: int
    is_equality: bool
    name: str


class Rules(eqx.Module):
    """All the constraints as one function, in the order of their stages."""

    functions: tuple[Callable[..., ArrayLike], ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, actions: Tree) -> tuple[Array, ...]:
        pairs = zip(self.names, self.functions, strict=True)
        return tuple(rule_values(name, function, actions) for name, function in pairs)


def shapes_of(stages: tuple[Movers, ...]) -> Tree:
    """Those of what `payoff` gets."""
    dtype = jnp.result_type(float)
    return tuple(tuple(jax.ShapeDtypeStruct(s.shape, dtype) for _, s in each) for each in stages)


def payoffs_of(payoff: Payoff, actions: Outcome) -> PerPlayer:
    """What `payoff` returns, checked, as a vector."""
    try:
        values = jnp.asarray(call_with_key("payoff", payoff, actions, None))
    except (TypeError, ValueError, IndexError) as error:
        shapes = jax.tree.map(lambda action: str(action.shape), actions)
        error.add_note(
            f"`payoff` gets a tuple of stages, each a tuple of actions: shapes {shapes}."
        )
        raise
    if values.ndim != 1:
        raise ValueError(
            f"`payoff` must return a number for each player, not shape {values.shape}."
        )
    return values.astype(actions[0][0].dtype)


def nested(stages: tuple[Movers, ...], path: Array) -> Outcome:
    """A path as `payoff` gets it, after any leading axes."""
    actions = iter(parted([space for movers in stages for _, space in movers], path))
    return tuple(tuple(next(actions) for _ in movers) for movers in stages)


def read_stages(stages: Sequence[Tree]) -> tuple[Movers, ...]:
    """The stages, checked."""
    for number, stage in enumerate(stages):
        if not isinstance(stage, Mapping) or not stage:
            raise ValueError(
                f"`stages[{number}]` must be a dict from the players who move to their spaces, "
                f"such as `{{0: Box(0, 1)}}`, but is {stage!r}."
            )
        for player, space in stage.items():
            if not isinstance(player, int | np.integer) or player < 0:
                raise ValueError(f"Players are numbered from 0, but stage {number} has {player!r}.")
            if type(space) not in (Box, Simplex):
                raise ValueError(f"In stage {number}, give player {player} a Box or a Simplex.")
    if not stages:
        raise ValueError("`stages` must list at least one stage.")
    return tuple(tuple((int(i), stage[i]) for i in sorted(stage)) for stage in stages)


def read_rules(
    stages: tuple[Movers, ...], players: int, **given: Rule | Sequence[Rule]
) -> tuple[tuple[Scope, ...], Rules]:
    """The arguments `constraints`, `equalities` and their `own_` forms; and each row's scope."""
    found = []
    for name, entry in given.items():
        entries: dict[int, Tree] = {SHARED: entry}
        if name.startswith("own_") and entry is not None:
            if not isinstance(entry, Sequence) or len(entry) != players:
                raise ValueError(f"`{name}` must list an entry for each of {players} players.")
            entries = dict(enumerate(entry))
        for owner, rule in ((i, rule) for i, rule in entries.items() if rule is not None):
            label = name + f"[{owner}]" * (owner != SHARED)
            turns = [k for k, movers in enumerate(stages) if owner in (SHARED, *dict(movers))]
            by_stage = rule if isinstance(rule, Mapping) else {turns[-1]: rule}
            if not all(k in turns and callable(function) for k, function in by_stage.items()):
                raise ValueError(
                    f"`{label}` must be a function, or a dict from stages to functions. "
                    f"It can bind in the stages {turns}."
                )
            found += [(Scope(k, owner, "equal" in name, label), f) for k, f in by_stage.items()]
    found.sort(key=lambda pair: pair[0])
    rules = Rules(tuple(f for _, f in found), tuple(scope.name for scope, _ in found))
    sizes = (rows.size for rows in eqx.filter_eval_shape(rules, shapes_of(stages)))
    return tuple(s for (s, _), n in zip(found, sizes, strict=True) for _ in range(n)), rules
