"""ApproxED with the paper's implicit densities, on the Glicksberg–Gross and security games."""

import equinox as eqx
import jax.random as jr
import numpy as np
import optax
from scipy.special import ndtri

import eqgames as eqg
from benchmarks.harness import remembered, write_table
from benchmarks.smooth_games import grid_regrets

STEPS, TRIALS = 20_000, 4
RUNS = [
    ("glicksberg-gross", "BRE", "adam"),
    ("glicksberg-gross", "BRF", "sgd"),
    ("security1", "BRE", "adam"),
]


def quadrature(density):
    """The density's actions at a grid of equally likely noises."""
    dimensions = len(density.hidden_weight)
    side = round(2500 ** (1 / dimensions))
    axis = ndtri((np.arange(side) + 0.5) / side)
    noise = np.stack(np.meshgrid(*[axis] * dimensions), axis=-1).reshape(-1, dimensions)
    return eqx.filter_jit(density)(noise), np.ones(len(noise))


def run(name, method, optimizer):
    game = eqg.get_game(name)
    solver = eqg.Discrete(eqg.get_dynamics(method), getattr(optax, optimizer)(1e-3))
    solution = eqg.solve(game, solver, key=jr.key(0), steps=STEPS, trials=TRIALS, metrics=[])
    profiles = [solution.trial(i).profile for i in range(TRIALS)]
    return {
        "estimates": solution.exploitability.tolist(),
        "errors": solution.gap.standard_error.tolist(),
        "grid": [grid_regrets(game, map(quadrature, p), points=2500).sum() for p in profiles],
    }


def main():
    rows = []
    for name, method, optimizer in RUNS:
        got = remembered(
            f"densities/{name}-{method}-{optimizer}",
            lambda settings=(name, method, optimizer): run(*settings),
        )
        estimates = np.array(got["estimates"])
        rows.append(
            [
                name,
                f"{method}, {'Adam' if optimizer == 'adam' else 'SGD'}",
                f"{estimates.mean():.4f}",
                f"{estimates.min():.4f} to {estimates.max():.4f}",
                f"{np.mean(got['errors']):.4f}",
                f"{np.mean(got['grid']):.4f}",
            ]
        )
    write_table(
        "densities",
        ["Game", "Method", "Exploitability", "Range", "Standard error", "By quadrature"],
        rows,
        command="python -m benchmarks.densities",
        method=f"Means of {TRIALS} trials of {STEPS:,} steps, learning rate 0.001, batch 64, "
        "float32. The standard error is that of one trial's estimate. The last column checks the "
        "estimate on a grid of noises and a grid of deviations.",
    )


if __name__ == "__main__":
    main()
