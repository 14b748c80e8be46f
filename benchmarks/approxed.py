"""What ApproxED reaches on the paper's finite games and the saddle."""

import jax.random as jr
import optax

import eqgames as eqg
from benchmarks.harness import remembered, write_table

STEPS, TRIALS = 100_000, 16
OPTIMIZERS = {"SGD": optax.sgd(1e-3), "Adam": optax.adam(1e-3)}
CASES = [
    *(
        (game, "BRE", "Adam")
        for game in ["mp2", "mp3", "rps3", "rps4", "shapley", "kuhn2", "kuhn3"]
    ),
    *((game, "BRF", "SGD") for game in ["mp2", "mp3", "rps3", "shapley"]),
    *(("saddle", method, "SGD") for method in ["BRE", "BRF", "SG"]),
]


def measure(game, method, optimizer):
    metric = "distance" if game == "saddle" else "exploitability"
    solver = eqg.Discrete(eqg.get_dynamics(method), OPTIMIZERS[optimizer])
    solution = eqg.solve(eqg.get_game(game), solver, key=jr.key(0), steps=STEPS, trials=TRIALS)
    final = solution.history[metric][:, -1]
    return [metric, f"{final.mean():.1e}", f"{final.max():.1e}"]


def main():
    rows = [
        [*case, *remembered("approxed/" + "-".join(case), lambda case=case: measure(*case))]
        for case in CASES
    ]
    write_table(
        "approxed",
        ["Game", "Method", "Optimiser", "Metric", "Mean", "Worst trial"],
        rows,
        command="python -m benchmarks.approxed",
        method=f"The last iterate of {STEPS:,} steps, {TRIALS} trials, learning rate 1e-3, float32.",
    )


if __name__ == "__main__":
    main()
