"""Only a measured gap makes a trial converge, and it is that of the game as the user wrote it."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.storage.archive import read_archive, write_archive

KEY = jr.key(0)
BONUS = jnp.array([0.0, 5.0])


class Claims(eqg.AbstractSolver):
    code: jax.Array

    def init(self, game, profile, key):
        return None

    def step(self, game, profile, state, index, key):
        return eqg.Step(game.uniform() if self.code.ndim else profile, state, 1, self.code.sum())


@pytest.mark.parametrize(
    ("tol", "result"), [(None, "STOPPED"), (1e-6, "STOPPED"), (10.0, "CONVERGED")]
)
def test_a_solvers_claim_only_stops_it(tol, result):
    solution = eqg.solve(eqg.shapley(), Claims(jnp.array(1)), key=KEY, steps=5, tol=tol)
    assert solution.exploitability > 0.01 and solution.steps <= 1
    assert solution.result == eqg.Result[result]


def test_a_finished_checkpoints_verdict_must_follow_from_its_gap(tmp_path):
    path = tmp_path / "run.npz"

    def run():
        solver = Claims(jnp.array(1))
        return eqg.solve(eqg.shapley(), solver, key=KEY, steps=5, tol=1e-6, checkpoint=path)

    assert run().result == run().result == eqg.Result.STOPPED
    header, arrays = read_archive(path)  # As the first release wrote it, believing the solver.
    del arrays["_result"]
    write_archive(path, header, arrays | {"state/result": np.array(1, np.int32)})
    assert eqg.load_solution(path).result == eqg.Result.CONVERGED
    assert run().result == eqg.Result.OUT_OF_STEPS


def test_a_true_claim_is_confirmed():
    solution = eqg.solve(eqg.shapley(), Claims(jnp.array([1])), key=KEY, steps=5, tol=1e-6)
    assert solution.result == eqg.Result.CONVERGED and solution.steps == 1


def test_a_failure_code_of_ones_own_is_shown():
    solver = Claims(jnp.array(117))
    solution = eqg.solve(eqg.shapley(), solver, key=KEY, steps=5)
    assert solution.result == 117 and "own code 117" in repr(solution)
    race = eqg.compare(eqg.shapley(), {"mine": solver}, key=KEY, steps=5, trials=2)
    assert "failure 117" in repr(race) and "failure_117" in race.to_json()


def test_a_claim_in_one_turn_does_not_hide_a_failure_in_the_next():
    class FailsSecond(Claims):
        def step(self, game, profile, state, index, key):
            code = jnp.where(profile[0].logits.any(), 1, 117)  # The first turn zeroes them.
            return eqg.Step(game.uniform(), state, 1, code)

    solver = eqg.Alternating(FailsSecond(jnp.array(0)))
    assert eqg.solve(eqg.shapley(), solver, key=KEY, steps=5, tol=1e-6).result == 117


class Taxed(eqg.ContinuousGame):
    def utilities(self, profile, key=None):
        return super().utilities(profile, key) - jnp.stack([s.action for s in profile])


class TaxedActions(eqg.ContinuousGame):
    def action_payoffs(self, actions, key):
        return tuple(map(jnp.subtract, super().action_payoffs(actions, key), actions))


def targets(kind):
    return kind(lambda a: [-((x - 0.8) ** 2) for x in a], [eqg.Box(0, 1)] * 2, strategy="point")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Taxed, TaxedActions])
def test_a_continuous_subclass_is_solved_as_itself(kind):
    game = targets(kind)
    np.testing.assert_allclose(eqg.regrets(game, game.profile([0.8, 0.8])), 0.25)
    solution = eqg.solve(game, key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose([point.action for point in solution.profile], 0.3, atol=0.01)


@pytest.mark.slow
def test_parts_that_cannot_see_an_override_say_what_to_override():
    game = targets(Taxed)
    with pytest.raises(TypeError, match="Override `action_payoffs`"):
        eqg.measure_gap(game, game.init(KEY), estimator=eqg.SearchEstimator())
    with pytest.warns(UserWarning, match="Override `action_payoffs`"):
        solution = eqg.solve(game, eqg.ParticleExtragradient(), key=KEY, steps=300, tol=1e-3)
    assert solution.result == eqg.Result.OUT_OF_STEPS


def bonuses(profile):
    return jnp.stack([strategy.probs.ravel() @ BONUS for strategy in profile])


class InUtilities:
    def utilities(self, profile, key=None):
        return super().utilities(profile, key) + bonuses(profile)


class InDeviations:
    def deviation_utilities(self, profile, deviations, key=None):
        return super().deviation_utilities(profile, deviations, key) + bonuses(deviations)


class InPlans:
    def plan_payoffs(self, plans):
        return tuple(v.at[:2].add(BONUS) for v in super().plan_payoffs(plans))


def reply(first):
    leaves = {str(i): eqg.Terminal([10 * (i == first)] * 2) for i in range(2)}
    return eqg.Decision(1, "second", leaves)


# One coordination game, three ways.
FINITE = {
    eqg.NormalFormGame: [10 * np.eye(2)] * 2,
    eqg.PolymatrixGame: {(0, 1): 10 * np.eye(2), (1, 0): 10 * np.eye(2)},
    eqg.ExtensiveFormGame: eqg.Decision(0, "first", {"0": reply(0), "1": reply(1)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("base", FINITE)
@pytest.mark.parametrize("change", [InUtilities, InDeviations, InPlans])
def test_a_finite_subclass_is_measured_as_itself(base, change):
    game = type("Changed", (change, base), {})(FINITE[base])
    profile = game.uniform()
    gap = eqg.measure_gap(game, profile)
    np.testing.assert_allclose(gap.regrets, 2.5, rtol=1e-3)
    assert gap.exact == (change is InPlans)
    np.testing.assert_allclose(game.utilities(profile), 7.5)
    second = tuple(s.with_probs(np.reshape([0, 1], s.probs.shape)) for s in profile)
    assert eqg.nikaido_isoda(game, profile, second) == pytest.approx(5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plan_payoffs", "payoff_bounds"])
def test_a_further_subclass_keeps_changed_deviations(name):
    parent = type("Changed", (InDeviations, eqg.NormalFormGame), {})
    further = type("Further", (parent,), {name: lambda self, *a: getattr(parent, name)(self, *a)})
    game = further(FINITE[eqg.NormalFormGame])
    np.testing.assert_allclose(game.utilities(game.uniform()), 7.5)
    np.testing.assert_allclose(eqg.regrets(game, game.uniform()), 2.5, rtol=1e-3)


def test_a_users_closed_forms_are_not_trusted_for_other_utilities():
    class Bowl(eqg.AbstractGame):
        def init(self, key):
            return (jr.normal(key),)

        def utilities(self, profile, key=None):
            return -(jnp.stack(profile) ** 2)

        def best_responses(self, profile):
            return (jnp.zeros(()),)

    class Tilted(Bowl):
        def utilities(self, profile, key=None):
            return super().utilities(profile) + 2 * profile[0]

    assert eqg.measure_gap(Bowl(), (0.0,)).exact
    assert eqg.exploitability(Tilted(), (0.0,)) == pytest.approx(1)


def path(dynamics, **options):
    solver = eqg.Discrete(dynamics, optax.sgd(0.1))
    return eqg.solve(eqg.shapley(), solver, key=KEY, steps=5, **options).profile[0].logits


@pytest.mark.slow
@pytest.mark.parametrize(
    "base", [eqg.EnsembleResponder, eqg.FunctionResponder, eqg.AscentResponder]
)
def test_a_responders_own_response_is_the_one_descended_against(base):
    exact = type("Exact", (base,), {"respond": lambda self, *a: eqg.ExactResponder().respond(*a)})
    np.testing.assert_allclose(
        path(eqg.ExploitabilityDescent(exact())), path(eqg.get_dynamics("ED"))
    )


def test_a_dynamics_own_field_is_the_one_stepped():
    class Plain(eqg.ExploitabilityDescent):
        def field(self, game, variables, key):
            return eqg.SimultaneousGradient().field(game, variables, key)

    np.testing.assert_allclose(path(Plain(eqg.ExactResponder())), path(eqg.get_dynamics("SG")))


def test_devices_keep_the_memory_of_an_ensemble():
    class Hurrying(eqg.EnsembleResponder):
        def init_memory(self, game, profile, key):
            return jnp.ones(())

        def gradients_with_memory(self, game, profile, learned, memory, key):
            descent, ascent = self.gradients(game, profile, learned, key)
            return jax.tree.map(lambda g: memory * g, descent), ascent, memory + 1

    method = eqg.ExploitabilityDescent(Hurrying(size=4, start="random"))
    np.testing.assert_allclose(path(method, devices=1), path(method))


def test_a_strategy_is_played_as_it_draws():
    class Trembling(eqg.Point):
        def draw(self, key, n):
            return self.action + jr.normal(key, (n,)), None

    def family(space, key):
        return Trembling(jnp.zeros(()), space)

    game = eqg.ContinuousGame(lambda a: [-(a[0] ** 2)], [eqg.Box(-9, 9)], strategy=family)
    assert eqg.exploitability(game, game.init(KEY)) == pytest.approx(1, abs=0.02)
    with pytest.raises(TypeError, match="override `draw`"):
        type("Loud", (eqg.Point,), {"sample": lambda self, key, n: 0})


def test_closed_forms_are_not_trusted_for_other_action_payoffs():
    class Known(eqg.ContinuousGame):
        def exact_regrets(self, profile):
            return jnp.stack([(point.action - 0.8) ** 2 for point in profile])

    class Levied(Known):
        def action_payoffs(self, actions, key):
            return tuple(map(jnp.subtract, super().action_payoffs(actions, key), actions))

    game = targets(Levied)
    np.testing.assert_allclose(eqg.regrets(game, game.profile([0.8, 0.8])), 0.25)


def test_utilities_that_come_from_deviations_are_overridden_there():
    class Parent(eqg.AbstractGame):
        def init(self, key):
            return (jr.normal(key),)

        def deviation_utilities(self, profile, deviations, key=None):
            return -(jnp.stack(deviations) ** 2)

        def utilities(self, profile, key=None):
            return self.deviation_utilities(profile, profile)

    with pytest.raises(TypeError, match="Override `deviation_utilities`"):
        type("Child", (InUtilities, Parent), {})


def test_the_best_so_far_includes_where_a_solver_stops():
    class Leaps(Claims):
        def should_stop(self, game, profile, state):
            return jnp.array(True)

    solver = eqg.BestSoFar(Leaps(jnp.array([0])), every=10)
    assert eqg.solve(eqg.shapley(), solver, key=KEY, tol=1e-9).result == eqg.Result.CONVERGED
