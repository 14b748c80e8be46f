"""Markov games of tables, against value iteration in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import sparse

import eqgames as eqg
from eqgames import plots
from tests.references import markov_games as reference

KEY = jr.key(0)
TABLES = reference.draw(0, 5, (2, 3))


def truth(tables, profile):
    return reference.values_and_regrets(*tables, [strategy.probs for strategy in profile])


@pytest.mark.parametrize("actions, discount", [((2, 3), 0.9), ((2, 2, 3), [0.0, 0.5, 0.99])])
def test_values_and_regrets_are_exact(actions, discount):
    tables = reference.draw(1, 5, actions, successors=2, discount=discount)
    game = eqg.MarkovGame(*tables)
    values, regrets = truth(tables, profile := game.init(KEY))
    np.testing.assert_allclose(game.values(profile), values, rtol=1e-11)
    gap = eqg.measure_gap(game, profile)
    assert gap.exact
    np.testing.assert_allclose(gap.regrets, regrets, rtol=1e-10)
    np.testing.assert_allclose(eqx.filter_jit(game.exact_regrets)(profile), regrets, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("unit, offset, fine", [(1, 0, 0), (1e6, 1e9, 0), (1e-6, 0, 1e9)])
def test_the_default_finds_an_equilibrium(seed, unit, offset, fine):
    rewards, transitions, discount = reference.draw(seed, 5, (2, 3), successors=seed % 3 or None)
    rewards[1, :, :, 2] -= fine
    solution = eqg.solve(eqg.MarkovGame(offset + unit * rewards, transitions, discount), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    assert truth((rewards, transitions, discount), solution.profile)[1].max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, eqg.MarkovLogitPath()])
def test_states_with_different_actions_where_value_iteration_cycles(solver):
    game = eqg.MarkovGame(*reference.no_pure_stage_equilibrium())
    solution = eqg.solve(game, solver, key=KEY, tol=solver and 1e-10)
    first, second = solution.profile
    np.testing.assert_allclose(first.probs, [[1 / 3, 2 / 3], [1, 0]], atol=1e-9)
    np.testing.assert_allclose(second.probs, [[1, 0], [7 / 12, 5 / 12]], atol=1e-9)
    assert "state 1  #0: 0.5833  #1: 0.4167" in str(solution) and "1 to 2 actions" in str(game)


def test_sparse_transitions_are_the_same_game():
    rewards, transitions, discount = tables = reference.draw(2, 9, (2, 2), successors=1)
    game = eqg.MarkovGame(rewards, sparse.csr_array(transitions.reshape(-1, 9)), discount)
    assert game.transitions.shape[-1] <= 4
    values, regrets = truth(tables, profile := game.init(KEY))
    np.testing.assert_allclose(game.values(profile), values, rtol=1e-11)
    np.testing.assert_allclose(eqg.regrets(game, profile), regrets, rtol=1e-10)


def changed(index, value):
    table = TABLES[1].copy()
    table[index] = value
    return table


@pytest.mark.parametrize(
    "change, message",
    [
        ({"transitions": changed((3, 1, 2), 0.18)}, r"`transitions\[3, 1, 2\]` sums to 0.9,"),
        ({"transitions": changed((0, 0, 1), [2, -1, 0, 0, 0])}, r"\[0, 0, 1\]` holds -1,"),
        ({"transitions": TABLES[1][:, :1]}, r"so shape \(5, 2, 3, 5\)"),
        ({"transitions": [x[: 1 + bool(k)] for k, x in enumerate(TABLES[1])]}, "in state 0"),
        ({"rewards": TABLES[0][0]}, "an axis of actions for each player"),
        ({"rewards": 1.0}, "must be a table"),
        ({"rewards": np.where(TABLES[0] > 0.9, np.nan, 1)}, "must be finite"),
        ({"discount": 1}, "below 1"),
        ({"discount": [0.9] * 3}, "one number or 2"),
        ({"successors": np.tile(np.arange(1, 6), (5, 1))}, "names 5, but the states are 0 to 4"),
        ({"states": 5}, "two tables; or as two functions"),
    ],
)
def test_bad_input_is_named(change, message):
    given = dict(zip(("rewards", "transitions", "discount"), TABLES, strict=True))
    with pytest.raises(ValueError, match=message):
        eqg.MarkovGame(**given | change)


def test_traced_bad_input_has_no_gap():
    def gap(discount):
        game = eqg.MarkovGame(*TABLES[:2], discount)
        return eqg.exploitability(game, game.init(KEY))

    assert np.isnan(jax.vmap(gap)(jnp.array([0.9, 1.5]))).tolist() == [False, True]


@pytest.mark.slow
def test_a_batch_of_games_and_the_derivative_of_their_values():
    def value(subsidy):
        rewards = jnp.asarray(TABLES[0]).at[0, :, 1].add(subsidy)
        game = eqg.MarkovGame(rewards, *TABLES[1:])
        return game.values(eqg.solve(game, eqg.PolicyIteration(), **options).profile)[:, 0]

    options = {"key": KEY, "derivatives": "implicit", "steps": 50, "tol": 1e-10}
    subsidies = jnp.array([0, -1e-6, 1e-6])
    (_, low, high), slopes = jax.vmap(lambda s: jax.jvp(value, (s,), (1.0,)))(subsidies)
    np.testing.assert_allclose(slopes[0], (high - low) / 2e-6, atol=1e-6)


def test_the_field_of_simultaneous_gradients_is_the_policy_gradient():
    game = eqg.MarkovGame(*TABLES)
    first, second = profile = game.init(KEY)

    def value(change):
        moved = second.with_logits(second.logits.at[3, 1].add(change))
        return truth(TABLES, (first, moved))[0][1].mean()

    field = eqg.velocity(game, eqg.get_dynamics("SG"), profile, key=KEY)
    slope = (value(1e-5) - value(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.tree.leaves(field)[1][3, 1], slope, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name, is_flow", [("BRE", 0), ("BRF", 1), ("ED", 0), ("LOLA", 1)])
def test_the_methods_lower_the_gap(name, is_flow):
    game, method = eqg.MarkovGame(*TABLES), eqg.get_dynamics(name)
    solver = eqg.Continuous(method, dt=0.5) if is_flow else eqg.Discrete(method, optax.adam(0.05))
    gaps = eqg.solve(game, solver, key=KEY, steps=300).history["exploitability"]
    assert gaps[-1] < gaps[0] / 3


@pytest.mark.slow
def test_it_saves_resumes_and_plots(tmp_path):
    game = eqg.MarkovGame(*TABLES)
    solution = eqg.solve(game, key=KEY, checkpoint=tmp_path / "run.npz")
    stored = eqg.load_solution(tmp_path / "run.npz", game)
    assert str(stored) == str(solution)
    assert eqg.solve(game, key=KEY, init=stored).result == eqg.Result.CONVERGED
    *_, values = plots.solution(stored).axes
    np.testing.assert_allclose(values.lines[1].get_ydata(), truth(TABLES, stored.profile)[0][1])
