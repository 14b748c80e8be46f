"""Made the files in `first_release/`, at ec17f48: `python -m tests.runs.make_first_release`.

Each is a checkpoint of a run that stopped short. They stand for what users have stored, so they
are never made again. If a test of them fails, change the reader.
"""

import json
import shutil
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import eqgames as eqg

FOLDER = Path(__file__).parent / "first_release"


def all_pay(actions):
    wins = (actions[0] > actions[1]) + 0.5 * (actions[0] == actions[1])
    return wins - actions[0], 1 - wins - actions[1]


def bowl(profile):
    x, y = profile
    return jnp.stack([x * y - x**2, -x * y - y**2])


def wrapped():
    plain = eqg.Discrete(eqg.get_dynamics("SG"), optax.adam(1e-2))
    return eqg.BestSoFar(eqg.Chain(eqg.Averaged(plain), eqg.Alternating(plain), after=6))


def table(*actions):
    size = len(actions) * np.prod(actions)
    return eqg.NormalFormGame(np.sin(np.arange(size) ** 2.0).reshape(-1, *actions))


# Each run's game, and its solver: None for the default.
RUNS = {
    "table": lambda: (table(4, 5), None),
    "large_table": lambda: (table(2, 1030), None),
    "points": lambda: (eqg.cournot([0.1, 0.2]), None),
    "particles": lambda: (eqg.glicksberg_gross(strategy="particles"), None),
    "particles_with_jumps": lambda: (eqg.ContinuousGame(all_pay, [eqg.Box(0, 1)] * 2), None),
    "densities": lambda: (eqg.glicksberg_gross(), None),
    "plain": lambda: (eqg.Game(bowl, lambda key: tuple(jr.normal(key, (2,)))), None),
    "smoothed": lambda: (eqg.Smoothed(eqg.cournot([0.1, 0.2])), None),
    "flow": lambda: (eqg.shapley(), eqg.Continuous(eqg.get_dynamics("EG"), dt=0.1)),
    "wrapped": lambda: (eqg.shapley(), wrapped()),
}
STORED_STEPS, FURTHER_STEPS = 4, 8


def solve(name, steps, **options):
    return eqg.solve(*RUNS[name](), key=jr.key(0), steps=steps, record_every=4, **options)


def flat(profile):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(profile)])


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    expected = {}
    for name in RUNS:
        path = FOLDER / f"{name}.npz"
        solve(name, STORED_STEPS, checkpoint=path)
        further = solve(name, FURTHER_STEPS, checkpoint=shutil.copy(path, tempfile.mkdtemp()))
        expected[name] = {"solver": further.solver, "further": flat(further.profile)[:16].tolist()}
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
