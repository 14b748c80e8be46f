"""How hard XLA optimises each program on a CPU: less, where compiling is most of the wait."""

import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax

from eqgames.core.checks import is_traced, is_tracing
from eqgames.core.types import Tree
from eqgames.games.base import AbstractGame
from eqgames.running.stepping import fills_lanes
from eqgames.solvers.base import AbstractSolver
from eqgames.tracing.packing import call_packed

# A longer loop over trials is never unrolled, and is faster at the default level.
_MOST_TRIALS_UNROLLED = 48
_FEW_STEPS = 10
_FEWEST_TO_PACK = 12
_QUICKLY: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
_IN_LANES: dict[str, Any] = {}
if jax.__version__.startswith("0.10."):
    _QUICKLY["xla_cpu_use_fusion_emitters"] = False  # Later versions abort on it.
else:  # They make one kernel of a whole loop over steps, which runs at half the speed.
    _IN_LANES["xla_disable_hlo_passes"] = "small-while-loop-hoisting"


@cache
def _caller(**options: Any) -> Callable[..., Any]:
    return eqx.filter_jit(operator.call, compiler_options=options)  # pyright: ignore


def _takes_options(arguments: Tree) -> bool:
    """Only the outermost program takes any."""
    is_tuned = jax.config.read("jax_disable_most_optimizations")
    return jax.default_backend() == "cpu" and not is_tuned and not is_traced(arguments)


def quick_compiler(is_light: bool) -> Callable[..., Any]:
    """What calls a function as one program that runs briefly; unoptimised, if it `is_light`."""
    if is_tracing() or not _takes_options(None):
        return _caller()
    return _caller(**_QUICKLY, xla_backend_optimization_level=0 if is_light else 2)


def _has_many_players(game: AbstractGame, arguments: Tree) -> bool:
    """Whether to compile with the players' arrays stacked, which the host of one CPU does."""
    if len(getattr(game, "player_names", ())) < _FEWEST_TO_PACK or jax.default_backend() != "cpu":
        return False
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return not (is_tracing() or is_traced(arrays) or any(array.committed for array in arrays))


def call_for(game: AbstractGame, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a jitted function that runs once."""
    if _has_many_players(game, arguments):
        return call_packed(quick_compiler(is_light=True), function, *arguments)
    return function(*arguments)


def compiler_for(
    game: AbstractGame, solver: AbstractSolver, trials: int, arguments: Tree
) -> Callable[..., Any]:
    """What calls a jitted loop over this many trials."""
    if _has_many_players(game, arguments) and not fills_lanes(game, trials):
        return partial(call_packed, _caller())
    if not _takes_options(arguments):
        return operator.call
    if solver.check_interval() <= _FEW_STEPS:  # Its steps are long and few.
        return quick_compiler(is_light=False)
    if fills_lanes(game, trials) and trials <= _MOST_TRIALS_UNROLLED:
        return _caller(**_IN_LANES, xla_backend_optimization_level=2)
    return _caller(**_IN_LANES) if _IN_LANES and fills_lanes(game, trials) else operator.call
