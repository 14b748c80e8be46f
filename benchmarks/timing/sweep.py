"""A sweep over a closed-over number, and the default proof's share of a first answer."""

import time

import jax.random as jr
import numpy as np

import eqgames as eqg
from benchmarks.harness import write_table
from eqgames.running import solve as entry

VALUES = 200


def main():
    def payoff(outputs):
        return tuple(q * (1 - sum(outputs) - cost) for q in outputs)

    def timed_proof(*arguments, with_proof=entry.with_proof):
        start, solution = time.perf_counter(), with_proof(*arguments)
        proving.append(time.perf_counter() - start)
        return solution

    entry.with_proof, proving, seconds, right = timed_proof, [], [], 0
    for cost in np.linspace(0, 0.9, VALUES).tolist():
        start = time.perf_counter()
        solution = eqg.solve(eqg.ContinuousGame(payoff, [eqg.Box(0, 1)] * 2), key=jr.key(0))
        seconds.append(time.perf_counter() - start)
        outputs = [np.asarray(strategy.positions) for strategy in solution.profile]
        is_proven = np.isfinite(solution.gap.upper_bounds).all()
        right += bool(is_proven and np.allclose(outputs, (1 - cost) / 3, rtol=1e-5))
    first, total = seconds[0], sum(seconds)
    write_table(
        "sweep",
        ["Costs", "Right and proven", "First answer", "Of which the proof", "All"],
        [
            [
                VALUES,
                right,
                f"{first:.1f} s",
                f"{proving[0] / first:.0%}",
                f"{total / first:.1f}× the first",
            ]
        ],
        command="python -m benchmarks.timing.sweep",
        method="A loop changes a closed-over cost, and solves a new Cournot duopoly each time.",
    )


if __name__ == "__main__":
    main()
