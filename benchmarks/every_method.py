"""Step every method on every catalog game, under `Discrete` and under `Continuous`.

Run with `python -m benchmarks.every_method [GAME ...]`. It resumes where it stopped, and tabulates
the games that it is given, all by default. Most of its time goes to compiling.
"""

import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import eqgames as eqg
from benchmarks.harness import remembered, write_table
from eqgames.catalog.registry import GAMES
from eqgames.dynamics.registry import DYNAMICS

STEPS, RATE = 2, 1e-3
REFUSALS = ("ED needs exact best responses", "is too slow for")
SOLVERS = {
    "Discrete": lambda dynamics: eqg.Discrete(dynamics, optax.sgd(RATE)),
    "Continuous": lambda dynamics: eqg.Continuous(dynamics, dt=RATE),
}


def build_game(name):
    """The catalog's game; for MNIST, its networks on a few random images."""
    if name == "gan-mnist":
        return eqg.mnist_gan(np.random.default_rng(0).random((16, 28, 28), np.float32))
    return eqg.get_game(name)


@eqx.filter_jit
def take_steps(game, solver, profile, key):
    """The profile after a few steps, and each step's code."""
    start, rest = eqx.partition((profile, solver.init(game, profile, key)), eqx.is_array)

    def advance(carry, index):
        step = solver.step(game, *eqx.combine(carry, rest), index, jr.fold_in(key, index))
        return eqx.filter((step.profile, step.state), eqx.is_array), step.result

    (end, _), codes = jax.lax.scan(advance, start, jnp.arange(STEPS))
    return end, codes


def outcome(game, solver, profile):
    """`"ran"`, `"refused"`, or what went wrong."""
    try:
        end, codes = jax.device_get(take_steps(game, solver, profile, jr.key(1)))
    except ValueError as error:
        if not any(words in str(error) for words in REFUSALS):
            raise
        return "refused"
    if codes.any():
        return eqg.Result(codes[codes != 0][0]).name
    before, after = (jax.tree.leaves(eqx.filter(p, eqx.is_inexact_array)) for p in (profile, end))
    if not all(np.isfinite(leaf).all() for leaf in after):
        return "NOT_FINITE"
    return "stood still" if all(map(np.array_equal, before, after)) else "ran"


def row(name):
    game = build_game(name)
    profile = eqx.filter_jit(game.init)(jr.key(0))
    cells = [name]
    for kind, build in SOLVERS.items():
        groups = {}
        for method in DYNAMICS:
            run = partial(outcome, game, build(eqg.get_dynamics(method)), profile)
            groups.setdefault(remembered(f"every_method/{name}-{kind}-{method}", run), []).append(
                method
            )
        ran = f"{len(groups.pop('ran', []))} ran"
        cells.append("; ".join([ran, *(f"{', '.join(ms)}: {what}" for what, ms in groups.items())]))
        jax.clear_caches()  # Hundreds of compiled programs would fill the memory.
    print(*cells, sep=" | ", flush=True)
    return cells


def main():
    jax.config.update("jax_disable_most_optimizations", True)
    rows = [row(name) for name in sys.argv[1:] or GAMES]
    write_table(
        "every_method",
        ["Game", *SOLVERS],
        rows,
        command=" ".join(["python -m benchmarks.every_method", *sys.argv[1:]]),
        method=f"{STEPS} steps of {RATE} for each of the {len(DYNAMICS)} methods, in float32. "
        "A method ran if it moved the profile to finite values and reported no failure. "
        "The MNIST networks saw 16 random images.",
    )


if __name__ == "__main__":
    main()
