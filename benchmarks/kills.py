"""Kill checkpointed runs with SIGKILL, and compare each resumed answer with an unbroken run's."""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import eqgames as eqg
from benchmarks.harness import write_table
from eqgames.core.archive import read_archive
from eqgames.solvers.checkpoint import Checkpoint

SIZE = 500
STEPS = 6000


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


def kill(path, steps, writes, delay):
    """Start a run, and kill it `delay` seconds after its write number `writes` is seen to begin.

    Returns whether it was alive until then, and whether it was in the midst of a write.
    """
    optimised = str(int(not jax.config.read("jax_disable_most_optimizations")))
    command = [sys.executable, "-m", "benchmarks.kills", str(path), str(steps), optimised]
    seen = set()
    with subprocess.Popen(command, cwd=Path(__file__).parents[1]) as child:
        try:
            while len(seen) < writes and child.poll() is None:
                seen.update(path.parent.glob("*.partial"))
                time.sleep(0.0005 if seen or path.exists() else 0.002)
            time.sleep(delay)
            alive = child.poll() is None
        finally:
            child.kill()
    if not alive and child.returncode:
        raise RuntimeError(f"The run failed by itself, with status {child.returncode}.")
    return alive, any(path.parent.glob("*.partial"))


def main(kills=20):
    expected, chance = run(STEPS), random.Random(0)
    outcomes = {True: [], False: []}
    while (done := sum(map(len, outcomes.values()))) < kills:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "run.npz"
            delay = chance.uniform(0, 1) if done % 2 else 0
            alive, writing = kill(path, STEPS, chance.randint(1, 8), delay)
            step = read_archive(path)[0]["checkpoint"]["position"] if path.exists() else 0
            if alive and step < STEPS:
                outcomes[writing].append((step, identical(run(STEPS, path), expected)))
    rows = []
    for writing, results in outcomes.items():
        steps = [step for step, _ in results] or [0]
        moment = "during a write" if writing else "between writes"
        same = sum(same for _, same in results)
        rows.append([moment, len(results), f"{min(steps):,} to {max(steps):,}", same])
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
    if len(sys.argv) > 1:
        jax.config.update("jax_disable_most_optimizations", sys.argv[3] == "0")
        Checkpoint.is_due = lambda self: True  # So that a short run has many writes to hit.
        run(int(sys.argv[2]), sys.argv[1])
    else:
        main()
