"""Verdicts of the default solver on applied models, in any units and in boxes of any width."""

import argparse
import importlib
import importlib.util
import time
from functools import partial

import jax
import jax.random as jr
import numpy as np

import eqgames as eqg
from benchmarks.harness import RUNS, remembered, write_table

GROUPS = {
    "Tuned": ("tests.references.applied_games", 24),
    "Unseen": ("tests.references.unseen_applied_games", 20),
}
FIRST_SEED = 1000  # Lower seeds are for development.
FALSE_ABOVE = 1e-3
RIGHT_BELOW = 1e-6
ROUNDING = 16 * float(np.finfo(np.float32).eps)
COLUMNS = {
    "pure": "With a pure equilibrium",
    "converged": "Converged",
    "proven": "Proven",
    "false": "Falsely converged",
    "refused": "Right but refused",
    "contradicted": "Proofs contradicted",
}


def outcome(draw, name, seed, *, with_reference=True):
    """One game's record. Its regret is the largest of the players', each over their earnings."""
    precision = "float64" if seed % 5 == 0 else "float32"
    with jax.enable_x64(precision == "float64"):
        case = draw(name, seed)
        start = time.perf_counter()
        solution = jax.block_until_ready(eqg.solve(case.game, key=jr.key(seed)))
        seconds = time.perf_counter() - start
        result = eqg.Result(int(solution.result))
        bounds = np.asarray(solution.gap.upper_bounds, float)
        regrets, scales = case.regrets(solution.profile), case.scales(solution.profile)
    jax.clear_caches()
    return {
        "label": f"{name} {seed}: {case.label}, {precision}",
        "result": result.name,
        "solver": solution.solver,
        "seconds": seconds,
        "regret": float((regrets / scales).max()) if np.isfinite(regrets).all() else np.inf,
        "proven": bool(np.isfinite(bounds).all()),
        "contradicted": bool((regrets > bounds + ROUNDING * np.fmax(scales, case.money)).any()),
        "pure": case.reference() is not None if with_reference else None,
    }


def judged(record):
    converged = record["result"] == "CONVERGED"
    return record | {
        "converged": converged,
        "false": converged and record["regret"] > FALSE_ABOVE,
        "refused": not converged and record["regret"] < RIGHT_BELOW,
    }


def show(record):
    faults = [fault.upper() for fault in ("false", "refused", "contradicted") if record[fault]]
    print(
        *(record[field] for field in ("label", "result", "solver")),
        f"{record['seconds']:.1f} s",
        f"regret {record['regret']:.0e}",
        "proven" if record["proven"] else "not proven",
        *faults,
        sep=" | ",
        flush=True,
    )


def row(name, records):
    regrets = [record["regret"] for record in records if record["converged"]]
    counts = [sum(record[column] for record in records) for column in COLUMNS]
    return [name, len(records), *counts, f"{max(regrets):.0e}" if regrets else ""]


def table(games):
    """Write the table, once every game has its record."""
    if missing := sum(
        not (RUNS / f"units/{name}, {seed}.json").exists() for *_, name, seed in games
    ):
        print(f"{missing} of {len(games)} games are still to run, so no table is written.")
        return
    groups = {}
    for group, _, name, seed in games:
        record = judged(remembered(f"units/{name}, {seed}", None))
        groups.setdefault(group, {}).setdefault(name, []).append(record)
    rows = []
    for group, families in groups.items():
        rows += [row(name.capitalize(), records) for name, records in families.items()]
        rows.append(row(f"**{group}**", [r for records in families.values() for r in records]))
    write_table(
        "units",
        ["Family", "Games", *COLUMNS.values(), "Largest true regret of the converged"],
        rows,
        command="python -m benchmarks.accuracy.units",
        method="Units of actions and of payoffs run from 1e-6 to 1e9. Boxes are tight, 1e6 times "
        "too wide, or open. Every fifth game is in float64, and the rest in float32. True regrets "
        "come from closed forms or a search in NumPy, over the player's own earnings, or over a "
        "typical payoff if those are under 1e-3 of one. A verdict is false above 1e-3, and an "
        "answer is right below 1e-6. Pure equilibria are those that best replies found.",
    )


def listed(seeds=None):
    """`(group, draw, family, seed)` for each game."""
    games = []
    for group, (path, count) in GROUPS.items():
        if importlib.util.find_spec(path):
            module = importlib.import_module(path)
            chosen = range(*seeds or (FIRST_SEED, FIRST_SEED + count))
            games += [(group, module.draw, name, s) for name in module.FAMILIES for s in chosen]
    return games


def pair(separator):
    def two_integers(text):
        first, second = map(int, text.split(separator))
        return first, second

    return two_integers


def main():
    everything = listed()
    names = list(dict.fromkeys(name for *_, name, _ in everything))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=pair(":"), metavar="A:B", help="from A up to B, without B")
    parser.add_argument(
        "--part", type=pair("/"), default=(1, 1), metavar="I/N", help="share I of N, from 1"
    )
    parser.add_argument("--scratch", action="store_true", help="remember nothing; write no table")
    options = parser.parse_args()
    part, parts = options.part
    if not 1 <= part <= parts:
        parser.error("--part I/N needs I from 1 to N.")
    games = [game for game in listed(options.seeds) if game[2] in options.families]
    # Shuffled, as a fixed stride would give one process all the games of one strategy or box.
    share = np.random.default_rng(0).permutation(len(games))[part - 1 :: parts]
    for _, draw, name, seed in (games[index] for index in sorted(share)):
        run = partial(outcome, draw, name, seed, with_reference=not options.scratch)
        show(judged(run() if options.scratch else remembered(f"units/{name}, {seed}", run)))
    if not options.scratch:
        table(everything)


if __name__ == "__main__":
    main()
