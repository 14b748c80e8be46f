"""Draw the figure on the front page."""

import jax.random as jr
import matplotlib.pyplot as plt
import optax

import eqgames as eqg
from benchmarks.harness import RESULTS
from eqgames import plots


def main():
    game = eqg.shapley()
    solutions = {
        name: eqg.solve(
            game,
            eqg.Discrete(eqg.get_dynamics(name), optax.adam(1e-3)),
            key=jr.key(0),
            steps=50_000,
            trials=16,
            metrics=["exploitability", "profile"],
            record_every=100,
        )
        for name in ["SG", "BRE"]
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    first = {name: solution.trial(0) for name, solution in solutions.items()}
    plots.simplex(first, action_names=game.action_names[0], ax=left)
    plots.convergence(solutions, ax=right)
    figure.suptitle("Shapley's game: simultaneous gradients (SG) cycle, ApproxED (BRE) converges")
    figure.savefig(RESULTS.parents[1] / "docs" / "figures" / "headline.png", dpi=110)


if __name__ == "__main__":
    main()
