"""Kill checkpointed runs with SIGKILL, and compare each resumed answer with an unbroken run's."""

import multiprocessing
import os
import random
import signal
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import eqgames as eqg
from benchmarks.harness import remembered, write_table
from eqgames.storage.archive import read_archive
from eqgames.storage.checkpoint import Checkpoint

KILLS = 20
SIZE = 100
STEPS = 10_000


class NoisyGame(eqg.AbstractGame):
    """Each step draws new noise, so a resumed run agrees only if its randomness does too."""

    def init(self, key):
        return tuple(jr.normal(key, (2, SIZE), jnp.float32))

    def utilities(self, profile, key=None):
        x, y = profile
        noise = 0 if key is None else jr.normal(key, (), x.dtype) * x.sum()
        return jnp.stack([x @ y - x @ x + noise, -x @ y - y @ y])

    def best_responses(self, profile):
        x, y = profile
        return y / 2, -x / 2


def run(steps, checkpoint=None):
    solver = eqg.Discrete(eqg.get_dynamics("BRE"), optax.adam(1e-3))
    with jax.enable_x64(False):
        return eqg.solve(
            NoisyGame(), solver, key=jr.key(0), steps=steps, trials=4, checkpoint=checkpoint
        )


def identical(first, second):
    """Whether profile, history, gap and solver state agree in every bit."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in pairs)


def victim(path, steps, unoptimised):
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    Checkpoint.is_due = lambda self: True  # So that a short run has many writes to hit.
    run(steps, path)


def kill(path, steps, writes, delay):
    """Start a run, and kill it `delay` seconds after it is seen at its write number `writes`.

    Returns whether it was alive until then, and whether it was in the midst of a write.
    """
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["eqgames"])
    unoptimised = jax.config.read("jax_disable_most_optimizations")
    child, seen = processes.Process(target=victim, args=(path, steps, unoptimised)), set()
    child.start()
    try:
        while len(seen) < writes and child.is_alive():
            time.sleep(0.001 if path.exists() else 0.005)
            seen.update(name for name in os.listdir(path.parent) if name != path.name)
        if delay:
            time.sleep(delay)
    finally:
        child.kill()
        child.join()
    if child.exitcode > 0:
        raise RuntimeError(f"The run failed by itself, with status {child.exitcode}.")
    return child.exitcode == -signal.SIGKILL, any(path.parent.glob("*.partial"))


def one_round(number, expected):
    """Even rounds aim at a write, and odd ones at any moment. A run that ends first is redone."""
    chance = random.Random(number)
    while True:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.npz"
            delay = chance.uniform(0, 0.5) if number % 2 else 0
            killed, writing = kill(path, STEPS, chance.randint(1, 7), delay)
            step = read_archive(path)[0]["checkpoint"]["position"] if path.exists() else 0
            if killed and step < STEPS:
                return writing, step, identical(run(STEPS, path), expected)


def main():
    expected = run(STEPS)
    rounds = [remembered(f"kills/{n}", partial(one_round, n, expected)) for n in range(KILLS)]
    rows = []
    for moment, during in (("during a write", True), ("between writes", False)):
        if results := [(step, same) for writing, step, same in rounds if writing == during]:
            steps, same = zip(*results, strict=True)
            rows.append([moment, len(steps), f"{min(steps):,} to {max(steps):,}", sum(same)])
    write_table(
        "kills",
        ["SIGKILL came", "Runs", "Resumed from step", "Bit-identical"],
        rows,
        command="python -m benchmarks.kills",
        method=f"BRE with Adam on a stochastic game, 4 trials of {STEPS:,} steps, writing after "
        "every chunk. Profile, history, gap and solver state are compared with those of a run "
        "that had no checkpoint.",
    )


if __name__ == "__main__":
    main()
