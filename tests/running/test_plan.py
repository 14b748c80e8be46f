"""A default is a list of stages that prints, and that a checkpoint stores."""

import json
import re
import shutil
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import eqgames as eqg
from eqgames.storage import migrations
from eqgames.storage.archive import read_archive, write_archive
from eqgames.storage.recipes import describe, plan_as_data, plan_from_data
from tests.runs.make_first_release import bowl, table

KEY = jr.key(0)
GAMES = {
    "table": eqg.shapley,
    "large table": lambda: table(2, 1030),
    "tree": lambda: eqg.Sequential(eqg.kuhn_poker()),
    "smooth": eqg.cournot,
    "densities": eqg.glicksberg_gross,
    "jumps": eqg.all_pay,
    "constrained": eqg.river_basin,
    "auction": eqg.first_price,
    "networks": lambda: eqg.first_price(strategy="network"),
    "plain": lambda: eqg.Game(bowl, lambda key: tuple(jr.normal(key, (2,)))),
}
STAGES = {
    "table": ["LogitPath", "LogitPath"],
    "smooth": ["BestReplies(Newton)", "Polished(ParticleExtragradient, Newton)"],
    "jumps": ["BestReplies(Newton)", "Polished(CellDescent, Newton, BestReplies)"],
    "constrained": ["Priced(InteriorPoint)"] * 2,
    "auction": [
        "Shared(BidCollocation)",
        "Shared(BidCollocation)",
        "Shared(TruthfulAscent)",
        "Shared(Polished(DualAveraging, TremblingAscent, TremblingAscent))",
    ],
}


def printed(game):
    return re.findall(r"\d\.  (.*), for up to", str(eqg.default_plan(game)))


@pytest.mark.parametrize("name", STAGES)
def test_it_prints_every_stage_with_its_adapters(name):
    assert printed(GAMES[name]()) == STAGES[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", STAGES)
def test_what_runs_is_the_first_stage_or_with_steps_the_last(name):
    game = GAMES[name]()
    assert eqg.solve(game, key=KEY, steps=1).solver == STAGES[name][-1]
    if len(STAGES[name]) > 1 and name != "jumps":  # That auction has no pure equilibrium.
        assert eqg.solve(game, key=KEY).solver == STAGES[name][0]


def test_it_names_the_game_that_a_try_runs_on():
    assert "on the padded table" in str(eqg.default_plan(eqg.shapley()))
    assert len(eqg.default_plan(table(70, 70))) == 1  # Too large to pad.


class Rest(eqg.AbstractSolver):
    def init(self, game, profile, key):
        return jnp.zeros(())

    def step(self, game, profile, state, index, key):
        return eqg.Step(profile, state, 1, 0)


class Bowl(eqg.AbstractGame):
    def init(self, key):
        return tuple(jr.normal(key, (2,)))

    def utilities(self, profile, key=None):
        return bowl(profile)

    def best_responses(self, profile):
        return profile[1] / 2, -profile[0] / 2


class Doubled(eqg.AbstractShortcut):
    """The bowl at twice the actions and a quarter of the utilities, which is the bowl again."""

    def game(self, original):
        return eqg.Game(lambda x: bowl(x) / 4, lambda key: self.into(original, original.init(key)))

    def into(self, original, profile):
        return tuple(2 * x for x in profile)

    def back(self, original, profile):
        return tuple(x / 2 for x in profile)

    def estimator(self, estimator):
        return eqg.AscentEstimator(steps=10)


def kind(**fields):
    own = type("Own", (Bowl,), {})
    eqg.register_kind(eqg.Kind(own, tol=1e-9, **fields))
    return own()


def test_tries_run_in_order_until_one_converges():
    plan = [eqg.Stage(x, steps=20) for x in (Rest(), eqg.Newton(), eqg.BestReplies())]
    solution = eqg.solve(kind(plan=plan), key=KEY)
    assert solution.solver == "Newton" and solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(solution.profile, 0, atol=1e-9)


@pytest.mark.slow
def test_a_try_runs_on_a_shortcut_of_the_users_and_records_in_their_terms():
    game = kind(plan=[eqg.Stage(eqg.Newton()), eqg.Stage(Rest())], shortcut=Doubled())
    assert "on the Doubled" in str(eqg.default_plan(game))
    start = jnp.array(1.0), jnp.array(3.0)
    solution = eqg.solve(game, key=KEY, init=start, metrics=["profile"])
    assert solution.solver == "Newton" and not solution.gap.exact
    assert solution.history["profile"][1][0] == 3
    np.testing.assert_allclose(solution.profile, 0, atol=1e-9)


def test_a_plan_with_no_stage_is_refused():
    with pytest.raises(ValueError, match="at least one `Stage`"):
        eqg.default_plan(kind(plan=lambda game: []))


@pytest.mark.parametrize("name", GAMES)
def test_every_built_in_plan_comes_back_from_its_data(name):
    plan = list(eqg.default_plan(GAMES[name]()))
    again = plan_from_data(json.loads(json.dumps(plan_as_data(plan))))
    assert eqx.tree_equal(again, plan)


def test_every_released_plan_is_built_as_it_is_described():
    path = Path(migrations.__file__).with_name("released_plans.json")
    for solver, stages in json.loads(path.read_text()).items():
        built = [describe(stage.solver) for (stage,) in migrations.released_plans(solver)]
        assert built == [solver] * len(stages)


@pytest.fixture
def stopped(tmp_path):
    """A game, and the checkpoint of a default that its kind has dropped since."""
    game, path = kind(plan=[eqg.Stage(eqg.Newton(), steps=30, check_every=30)]), tmp_path / "run"
    assert eqg.solve(game, key=KEY, steps=1, tol=0, checkpoint=path).steps == 1
    eqg.register_kind(eqg.Kind(type(game), plan=[eqg.Stage(Rest(), steps=5)]))
    return game, path


def test_a_checkpoint_goes_on_with_the_plan_that_it_stores(stopped):
    game, path = stopped
    solution = eqg.solve(game, key=KEY, tol=0, checkpoint=path)
    assert solution.solver == "Newton" and solution.history.steps[1] == 1
    assert read_archive(path)[0]["checkpoint"]["steps"] == 30
    np.testing.assert_allclose(solution.profile, 0, atol=1e-9)


@pytest.mark.parametrize("solver", [{"make": "os.system"}, {"make": "Newton", "atoms": 0}, 3])
def test_a_stored_plan_that_cannot_be_built_leaves_the_file_alone(stopped, solver):
    game, path = stopped
    header, arrays = read_archive(path)
    header["checkpoint"]["plan"][0]["solver"] = solver
    write_archive(path, header, arrays)
    before = path.read_bytes()
    with pytest.raises(eqg.SolutionFileError, match="another solver"):
        eqg.solve(game, key=KEY, tol=0, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_raised_budget_holds_for_a_stored_run(tmp_path):
    game, path = kind(plan=[eqg.Stage(eqg.Newton(), steps=1)]), tmp_path / "run"
    eqg.solve(game, key=KEY, tol=0, checkpoint=path)
    eqg.register_kind(eqg.Kind(type(game), plan=[eqg.Stage(eqg.Newton(), steps=3)]))
    assert eqg.solve(game, key=KEY, tol=0, checkpoint=path).history.steps[2] > 0
    assert read_archive(path)[0]["checkpoint"]["steps"] == 3


def test_the_plan_of_another_games_checkpoint_is_not_tried(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "runs/second_release/constrained.npz", tmp_path)
    with pytest.raises(eqg.SolutionFileError, match="another game"):
        eqg.solve(eqg.shapley(), key=KEY, checkpoint=path)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "taken"), [(2, 3), (5, 5)])
def test_a_try_by_the_last_solver_is_final_unless_that_has_more_steps(steps, taken):
    plan = [eqg.Stage(Rest(), steps=3), eqg.Stage(Rest(), steps=steps)]
    assert eqg.solve(kind(plan=plan), key=KEY).steps == taken
