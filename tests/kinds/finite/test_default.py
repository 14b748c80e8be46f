import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg

KEY = jr.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target", "solver"),
    [
        ("kuhn_poker", 1e-8, "LogitPath"),
        ("kuhn_poker(players=3)", 1e-8, "LogitPath"),
        ("leduc_poker", 1e-3, "BestSoFar(RegretMatching)"),
    ],
)
def test_openspiel_confirms_poker_solutions(name, target, solver):
    pyspiel = pytest.importorskip("pyspiel")
    solution = eqg.solve(eqg.from_openspiel(name), key=KEY)
    policy = eqg.to_openspiel_policy(name, solution.profile)
    assert (solution.solver, solution.result) == (solver, eqg.Result.CONVERGED)
    assert pyspiel.nash_conv(policy.game, policy.to_dict()) <= target


def test_a_game_in_which_nobody_moves():
    solution = eqg.solve(eqg.ExtensiveFormGame(eqg.Terminal([1, 2])), key=KEY)
    assert (solution.result, solution.steps) == (eqg.Result.CONVERGED, 0)


def test_the_size_of_a_finite_game_chooses_its_solver():
    small, large = (eqg.NormalFormGame(np.zeros((2, 2, n))) for n in (1000, 1100))
    assert isinstance(eqg.default_solver(small), eqg.LogitPath)
    assert isinstance(eqg.default_solver(large).solver, eqg.RegretMatching)


@pytest.mark.slow
def test_any_other_game_is_solved_by_ensembles():
    def utilities(profile):
        x, y = profile
        return jnp.stack([x * y - (x - 1) ** 2, -3 * x * y - (y + 2) ** 2])

    game = eqg.Game(utilities, lambda key: tuple(jr.normal(key, (2,))))
    assert eqg.solve(game, key=KEY).solver == "BestReplies(Newton)"
    solution = eqg.solve(game, key=KEY, steps=20_000)
    assert solution.solver == "Polished(Discrete(ExploitabilityDescent(EnsembleResponder)), Newton)"
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(solution.profile, [0, -2], atol=0.02)


@pytest.mark.parametrize("solver", [eqg.LogitPath, eqg.RegretMatching])
def test_finite_solvers_refuse_other_games(solver):
    with pytest.raises(ValueError, match=f"{solver.__name__} needs a finite game"):
        eqg.solve(eqg.get_game("saddle"), solver(), key=KEY)
