import os
import subprocess
import sys
from fractions import Fraction

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg

KEY = jr.key(0)
PENNIES = eqg.matching_pennies()
SG = eqg.Discrete(eqg.SimultaneousGradient(), optax.sgd(0.1))


def solve(game=PENNIES, solver=SG, **options):
    return eqg.solve(game, solver, key=KEY, **options)


def two_numbers(key):
    return tuple(jr.normal(key, (2,)))


def descent(responder):
    return eqg.Discrete(eqg.ExploitabilityDescent(responder), optax.sgd(0.1))


MISTAKES = {
    "`payoffs` is ragged": lambda: eqg.NormalFormGame([[[1, 2], [3]], [[1, 2], [3, 4]]]),
    r"`payoffs` must be finite, but is nan at index \(0, 1\)": lambda: eqg.NormalFormGame(
        [[1, np.nan]]
    ),
    "`payoffs` must hold real": lambda: eqg.NormalFormGame([[1j, 2]]),
    "moveaxis": lambda: eqg.NormalFormGame(np.zeros((3, 4, 2))),
    "zero_sum": lambda: eqg.NormalFormGame(np.zeros((3, 3))),
    "at least one action": lambda: eqg.NormalFormGame(np.zeros((2, 0, 3))),
    "`player_names` must be a list of 1": lambda: eqg.NormalFormGame(
        [[1]], player_names=["a", "b"]
    ),
    "player 1 3 actions": lambda: eqg.PolymatrixGame({(0, 1): np.eye(2), (1, 0): np.eye(3)}),
    "no edge for player 1": lambda: eqg.PolymatrixGame({(0, 2): np.eye(2)}),
    "loop": lambda: eqg.PolymatrixGame({(0, 0): np.eye(2)}),
    r"`utilities` must .* shape \(2,\)": lambda: solve(
        eqg.Game(lambda p: p[0] * p[1], two_numbers)
    ),
    "`init` must return a tuple": lambda: solve(eqg.Game(jnp.stack, jr.normal)),
    "nothing to train": lambda: solve(eqg.Game(lambda p: [0.0], lambda key: (1,))),
    "`init` must be a tuple of 2": lambda: solve(init=PENNIES.uniform()[:1]),
    r"`init\[0\]` does not fit": lambda: solve(init=eqg.shapley().uniform()),
    r"`profile\[0\]` does not fit.*game.profile": lambda: eqg.regrets(PENNIES, ([1, 0], [1, 0])),
    "sum to 1": lambda: PENNIES.profile([[0.5, 0.6], [1, 0]]),
    "`steps` must": lambda: solve(steps=0),
    "`trials` must": lambda: solve(trials=0),
    "`record_every` must": lambda: solve(record_every=0),
    "`tol` must not be negative": lambda: solve(tol=-1),
    "`size` must": lambda: eqg.EnsembleResponder(size=0),
    "`size` has 3 entries": lambda: solve(solver=descent(eqg.EnsembleResponder([1, 2, 3]))),
    "`network` must map": lambda: solve(
        solver=descent(eqg.FunctionResponder(eqx.nn.Linear(3, 3, key=KEY)))
    ),
    "BRE or BRF": lambda: solve(eqg.saddle(), descent(eqg.ExactResponder())),
    "Did you mean 'kuhn3'": lambda: eqg.get_game("khun3"),
    "Did you mean 'BRE'": lambda: eqg.get_dynamics("BREE"),
    "Did you mean 'softmax'": lambda: eqg.EnsembleResponder(weighting="softmx"),
    "Did you mean 'regrets'": lambda: solve(metrics=["regret"]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


WRONG_TYPES = {
    r"`key` must be .*jax.random.key\(0\)`, not 0.$": lambda: eqg.solve(PENNIES, key=0),
    "`game` must be a game.* not 'mp2'": lambda: solve("mp2"),
    "`solver` must be .*Discrete.*`SimultaneousGradient`": lambda: solve(solver=SG.dynamics),
    "`solver` must be diffrax.AbstractSolver": lambda: eqg.Continuous(SG.dynamics, solver=SG),
    "`optimizer` must .* `adam` itself": lambda: eqg.Discrete(SG.dynamics, optax.adam),
    "`steps` must be a whole number, not 10000.0": lambda: solve(steps=1e4),
    "`spaces` must be a list with a `Box`": lambda: eqg.ContinuousGame(abs, [(0, 1)]),
    "take one and unpack it": lambda: solve(eqg.Game(lambda x, y: x * y, two_numbers)),
    "simulator": lambda: solve(eqg.ContinuousGame(lambda a: [np.sin(a[0])], [eqg.Box(0, 1)])),
}


@pytest.mark.parametrize("message", WRONG_TYPES)
def test_a_wrong_type_is_told_what_to_pass(message):
    with pytest.raises(TypeError, match=message):
        WRONG_TYPES[message]()


def test_python_floats_are_trained_unless_they_are_settings_of_a_module():
    game = eqg.Game(lambda p: [0.0, 0.0], lambda key: ({"a": 0.0}, eqx.nn.Dropout(0.5)))
    numbers, module = game.init(KEY)
    assert eqx.is_inexact_array(numbers["a"]) and isinstance(module.p, float)


class Counting(eqg.AbstractSolver):
    start: object

    def init(self, game, profile, key):
        return self.start

    def step(self, game, profile, state, index, key):
        return eqg.Step(list(profile), state + 1, 2, eqg.Result.OUT_OF_STEPS)


def test_a_step_may_give_plain_numbers_but_not_count_in_one():
    solution = solve(solver=Counting(jnp.array(0)), steps=3)
    assert (solution.state.solver_state, solution.history.time[-1]) == (3, 6)
    with pytest.raises(ValueError, match="changes a Python number"):
        solve(solver=Counting(0), steps=3)


def test_a_field_may_give_a_plain_code():
    class Failing(eqg.AbstractDynamics):
        def field(self, game, variables, key):
            return variables, eqg.Result.LINEAR_SOLVE_FAILED

    for solver in (eqg.Discrete(Failing(), optax.sgd(0.1)), eqg.Continuous(Failing())):
        start = PENNIES.uniform()
        state = solver.init(PENNIES, start, KEY)
        step = eqx.filter_eval_shape(solver.step, PENNIES, start, state, jnp.array(0), KEY)
        assert step.result.dtype == jnp.int32


def test_payoffs_that_overflow_float32_say_so(float32):
    with pytest.raises(ValueError, match="overflows float32"):
        eqg.NormalFormGame([[1e300, 0]])


def test_integers_booleans_and_fractions_are_payoffs():
    for payoffs in ([[1, 0]], np.array([[True, False]]), [[Fraction(1), 0]], jnp.array([[1, 0]])):
        game = eqg.NormalFormGame(payoffs)
        assert game.payoffs.dtype == jnp.float64
        np.testing.assert_array_equal(game.payoffs, [[1, 0]])


def test_users_get_type_checks_and_importing_changes_no_setting():
    program = """
import jax, pytest
before = dict(jax.config.values)
import eqgames as eqg
assert {name: jax.config.values[name] for name in before} == before
with pytest.raises(TypeError, match="optimizer"):
    eqg.Discrete(eqg.get_dynamics("SG"), 1e-3)
with pytest.raises(TypeError, match="key"):
    eqg.solve(eqg.saddle(), key=0)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "build",
    [
        lambda row: eqg.NormalFormGame(row[None]),
        lambda row: eqg.NormalFormGame([list(row)]),
        lambda row: eqg.NormalFormGame.zero_sum([row, row]),
        lambda row: eqg.PolymatrixGame({(0, 1): [row]}),
        lambda row: eqg.ExtensiveFormGame(eqg.Terminal(row)),
        lambda row: eqg.ExtensiveFormGame(eqg.Chance({"": (1, eqg.Terminal([0, 0]))}, payoffs=row)),
        lambda row: eqg.Box(0, row),
        lambda row: PENNIES.profile([row, row]),
    ],
)
def test_a_mask_is_refused_only_if_it_hides_something(build):
    with pytest.raises(ValueError, match=r"masked entries.*\.filled\("):
        build(np.ma.array([0.25, 0.75], mask=[False, True]))
    assert eqx.tree_equal(build(np.ma.array([0.25, 0.75])), build(np.array([0.25, 0.75])))
