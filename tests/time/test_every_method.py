"""A sample of the pairs that `benchmarks/every_method.py` runs in full."""

import equinox as eqx
import jax.numpy as jnp
import pytest

import eqgames as eqg
from benchmarks.every_method import SOLVERS, build_game, outcome
from eqgames.dynamics.registry import DYNAMICS
from tests.time.games import KEY

FAMILIES = ["mp3", "kuhn2", "cournot", "blotto", "security2", "gan-ring"]


@pytest.mark.slow
@pytest.mark.parametrize(("turn", "method"), list(enumerate(DYNAMICS)))
def test_each_method_traces_in_continuous_time_and_keeps_its_state(turn, method):
    game = build_game("kuhn2" if method == "ED" else FAMILIES[turn % len(FAMILIES)])

    def before_and_after(solver):
        profile = game.init(KEY)
        state = solver.init(game, profile, KEY)
        step = solver.step(game, profile, state, jnp.int32(0), KEY)
        return (profile, state), (step.profile, step.state)

    solver = SOLVERS["Continuous"](eqg.get_dynamics(method))
    assert eqx.tree_equal(*eqx.filter_eval_shape(before_and_after, solver))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "kind", "expected"),
    [
        ("mp3", "LOLA", "Continuous", "ran"),
        ("cournot", "BRE", "Continuous", "ran"),
        ("gan-ring", "OP", "Discrete", "ran"),
        ("saddle", "ED", "Continuous", "refused"),
        ("saddle", "ED", "Discrete", "refused"),
    ],
)
def test_pairs_run_or_are_refused(float32, name, method, kind, expected):
    game = build_game(name)
    profile = eqx.filter_jit(game.init)(KEY)
    assert outcome(game, SOLVERS[kind](eqg.get_dynamics(method)), profile) == expected
