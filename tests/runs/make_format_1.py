"""Made the files in `format_1/`: `python -m tests.runs.make_format_1`.

They stand for what users have stored, so they are never made again. If a test of them fails,
change the reader. A new format gets a folder of its own.
"""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.random as jr
import optax

import eqgames as eqg
from eqgames.core.names import named_arrays
from eqgames.dynamics.registry import DYNAMICS

FOLDER = Path(__file__).parent / "format_1"


def solve(steps, **options):
    solver = eqg.Discrete(eqg.get_dynamics("BRE"), optax.adam(1e-2))
    options |= {"trials": 2, "metrics": ["exploitability", "profile"], "record_every": 10}
    return eqg.solve(eqg.get_game("kuhn2"), solver, key=jr.key(0), steps=steps, **options)


def array_names(methods):
    """The names that each kind of strategy, and each solver's state, is stored under."""

    def discrete(method):
        return eqg.Discrete(eqg.get_dynamics(method), optax.sgd(0.1))

    def start(game, solver):
        profile = game.init(jr.key(0))
        return {"iterate": profile, "state": solver.init(game, profile, jr.key(0))}

    pennies, plain = eqg.get_game("mp2"), discrete("SG")
    solvers = {method: discrete(method) for method in methods} | {
        "Continuous": eqg.Continuous(eqg.get_dynamics("SG")),
        "LogitPath": eqg.LogitPath(),
        "RegretMatching": eqg.RegretMatching(),
        "wrappers": eqg.BestSoFar(eqg.Chain(eqg.Averaged(plain), eqg.Alternating(plain), after=1)),
    }
    cases = {name: (pennies, solver) for name, solver in solvers.items()}
    cases |= {
        "particles": (eqg.glicksberg_gross(strategy="particles"), eqg.ParticleExtragradient()),
        "point": (eqg.glicksberg_gross(strategy="point"), plain),
        "density": (eqg.glicksberg_gross(strategy="density"), plain),
        "gan": (eqg.get_game("gan-ring"), plain),
    }
    return {
        name: sorted(named_arrays(eqx.filter_eval_shape(start, *case)))
        for name, case in cases.items()
    }


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    solution = solve(20, checkpoint=FOLDER / "kuhn2.npz")
    expected = {
        "exploitability": solution.exploitability.tolist(),
        "methods": list(DYNAMICS),
        "names": array_names(DYNAMICS),
    }
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
