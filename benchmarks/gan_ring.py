"""How near the ring GAN's samples come to its data."""

from pathlib import Path

import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import eqgames as eqg
from benchmarks.harness import remembered, write_table
from eqgames import plots

RUNS = {"BRF": "SGD", "BRE": "Adam"}
OPTIMIZERS = {"Adam": optax.adam, "SGD": optax.sgd}
STEPS, TRIALS = 20_000, 4
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "gan-ring.png"


def train(game, method):
    solution = eqg.solve(
        game,
        eqg.Discrete(eqg.get_dynamics(method), OPTIMIZERS[RUNS[method]](1e-3)),
        key=jr.key(0),
        steps=STEPS,
        trials=TRIALS,
        metrics=["wasserstein", "wasserstein_floor"],
        record_every=STEPS,
    )
    return {
        "distance": solution.history["wasserstein"][:, -1].tolist(),
        "floor": solution.history["wasserstein_floor"][:, -1].tolist(),
        "exploitability": solution.exploitability.tolist(),
        "samples": solution.trial(0).profile[0].sample(jr.key(1), 1000).tolist(),
    }


def summary(values):
    return f"{np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def main():
    game = eqg.get_game("gan-ring")
    runs = {m: remembered(f"gan_ring/{m}", lambda m=m: train(game, m)) for m in RUNS}
    write_table(
        "gan_ring",
        ["Method", "Optimiser", "EWD", "Floor", "Exploitability (estimate)"],
        [
            [m, RUNS[m], *(summary(run[name]) for name in ("distance", "floor", "exploitability"))]
            for m, run in runs.items()
        ],
        command="python -m benchmarks.gan_ring",
        method=f"Mean and range of {TRIALS} trials after {STEPS:,} steps, learning rate 1e-3.",
    )
    figure, axes = plt.subplots(1, len(runs), figsize=(7, 3.6), layout="constrained")
    for ax, (method, run) in zip(axes, runs.items(), strict=True):
        plots.samples({method: run["samples"]}, data=game.sample_data(jr.key(2), 1000), ax=ax)
        ax.set(title=f"{method}, {RUNS[method]}", xlim=(-1.8, 1.8), ylim=(-1.8, 1.8))
    figure.savefig(FIGURE, dpi=80)


if __name__ == "__main__":
    main()
