import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.running.loop import BEFORE_START, Schedule

KEY = jr.key(0)
PENNIES = eqg.matching_pennies()


def bre(rate=1e-2):
    return eqg.Discrete(eqg.get_dynamics("BRE"), optax.adam(rate))


def sg(rate=0.1):
    return eqg.Discrete(eqg.get_dynamics("SG"), optax.sgd(rate))


class Chase(eqg.AbstractGame):
    """One player, with noisy gradients towards `target`; undefined past 10."""

    target: jax.Array = eqx.field(converter=jnp.asarray, default=1.0)
    noise: jax.Array = eqx.field(converter=jnp.asarray, default=0.0)

    def init(self, key):
        return (jr.normal(key),)

    def utilities(self, profile, key=None):
        (x,) = profile
        shake = 0 if key is None else self.noise * jr.normal(key)
        return (-((x - self.target) ** 2) / 2 + shake * x + 0 * jnp.sqrt(10 - x))[None]

    def best_responses(self, profile):
        return (jnp.minimum(self.target, 9.99),)


def assert_identical(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y)


def test_history_follows_the_closed_form_and_includes_both_ends():
    metrics = {"x": lambda game, profile, key: profile[0], "gap": "exploitability"}
    solution = eqg.solve(
        Chase(), sg(), key=KEY, steps=10, init=(0,), record_every=4, metrics=metrics
    )
    history, steps = solution.history, np.array([0, 4, 8, 10])
    np.testing.assert_array_equal(history.steps, steps)
    np.testing.assert_allclose(history.time, 0.1 * steps)
    np.testing.assert_allclose(history["x"], 1 - 0.9**steps)
    np.testing.assert_allclose(history["gap"], 0.9 ** (2 * steps) / 2)
    assert solution.result == eqg.Result.OUT_OF_STEPS
    with pytest.raises(KeyError, match="metrics="):
        history["utilities"]


@pytest.mark.slow
def test_recording_progress_trials_and_resuming_do_not_change_the_answer(capsys):
    game, options = Chase(noise=1.0), {"key": KEY, "trials": 3}
    whole = eqg.solve(game, bre(), steps=300, record_every=1, **options)
    assert len(np.unique(whole.profile[0])) == 3
    assert_identical(
        eqg.solve(game, bre(), steps=300, record_every=1, progress=True, **options), whole
    )
    assert "step" in capsys.readouterr().err
    half = eqg.solve(game, bre(), steps=150, record_every=7, **options)
    resumed = eqg.solve(game, bre(), steps=150, record_every=7, key=KEY, init=half)
    assert_identical(resumed.state, whole.state)
    assert resumed.history.steps[0, 0] == 150
    alone = eqg.solve(game, bre(), steps=150, key=KEY, init=half.trial(2))
    np.testing.assert_allclose(alone.profile[0], whole.profile[0][2], rtol=1e-10)


@pytest.mark.slow
def test_each_trial_stops_at_its_own_tolerance_and_can_go_on():
    starts = (jnp.array([1.0, 0.0, -1000.0]),)
    options = {"key": KEY, "steps": 100, "check_every": 5, "record_every": 3}
    solution = eqg.solve(Chase(), sg(), init=starts, tol=1e-4, **options)
    np.testing.assert_array_equal(solution.steps, [0, 45, 100])  # 0.81ⁿ / 2 ≤ 1e-4 from n = 41.
    np.testing.assert_array_equal(solution.result, [1, 1, 0])
    assert solution.best().steps == 0
    assert "1 out of steps, 2 converged" in str(solution)
    further = eqg.solve(Chase(), sg(), init=solution, tol=1e-8, **options)
    np.testing.assert_array_equal(further.steps, [0, 85, 150])
    assert np.all(further.exploitability <= 1e-8)


def test_a_trial_that_goes_nan_keeps_its_last_finite_profile_and_spoils_no_other():
    starts = (jnp.array([9.9, -1000.0]),)
    solution = eqg.solve(Chase(target=20.0), sg(), key=KEY, steps=10, init=starts)
    np.testing.assert_array_equal(solution.result, [eqg.Result.NOT_FINITE, eqg.Result.OUT_OF_STEPS])
    np.testing.assert_allclose(solution.profile[0], [9.9 + 1.01, 20 - 1020 * 0.9**10])
    np.testing.assert_array_equal(solution.steps, [1, 10])
    assert solution.best().steps == 10
    assert "last finite" in str(solution)


@pytest.mark.slow
def test_solve_under_jit_vmap_and_grad():
    def gap(payoffs, rate):
        solver = eqg.Discrete(eqg.get_dynamics("BRE"), optax.sgd(rate))
        game = eqg.NormalFormGame(payoffs)
        return eqg.solve(
            game, solver, key=KEY, steps=7, record_every=3, trials=8
        ).exploitability.sum()

    payoffs, direction = jr.normal(KEY, (2, 2, 2, 3))
    h = 1e-6
    over_payoffs = jax.vmap(gap, (0, None))(
        jnp.stack([payoffs + h * direction, payoffs - h * direction]), 0.1
    )
    over_rates = jax.vmap(gap, (None, 0))(payoffs, jnp.array([0.1 + h, 0.1 - h]))
    value, (by_payoffs, by_rate) = jax.jit(jax.value_and_grad(gap, (0, 1)))(payoffs, 0.1)
    np.testing.assert_allclose([over_payoffs.mean(), over_rates.mean()], value, rtol=1e-8)
    np.testing.assert_allclose(
        (by_payoffs * direction).sum(), -np.diff(over_payoffs) / (2 * h), rtol=1e-5
    )
    np.testing.assert_allclose(by_rate, -np.diff(over_rates) / (2 * h), rtol=1e-5)


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_new_payoffs_key_tolerance_or_optimiser_instance_compile_nothing(compilations, float32):
    def run(seed, tol):
        payoffs = np.random.default_rng(seed).integers(-5, 5, size=(2, 3, 5))
        return eqg.solve(eqg.NormalFormGame(payoffs), bre(), key=jr.key(seed), steps=2000, tol=tol)

    first = run(0, 0.1)
    assert compilations
    compilations.clear()
    second = run(1, 0.05)
    assert not compilations
    assert first.result == second.result == eqg.Result.CONVERGED
    assert second.exploitability <= 0.05
    assert second.profile[0].probs.dtype == jnp.float32


def test_optimisers_with_other_settings_are_not_confused():
    def tree(optimizer):
        return jax.tree.structure(eqg.Discrete(eqg.SimultaneousGradient(), optimizer))

    def decaying(steps):
        return optax.adam(optax.cosine_decay_schedule(1e-3, steps))

    assert tree(decaying(10)) == tree(decaying(10))
    others = [
        decaying(10),
        decaying(11),
        optax.adam(1e-3),
        optax.adam(2e-3),
        optax.adam(1e-3, b1=0.5),
    ]
    assert len({tree(optimizer) for optimizer in others}) == len(others)


def test_time_follows_a_schedule_and_optimisers_that_label_leaves(float32):
    schedule = optax.linear_schedule(0.1, 0.0, 10)
    optimizer = optax.multi_transform({"a": optax.sgd(schedule), "b": optax.sgd(0.0)}, ("a", "b"))
    solver = eqg.Discrete(eqg.SimultaneousGradient(), optimizer)
    solution = eqg.solve(eqg.matching_pennies(), solver, key=KEY, steps=10, record_every=5)
    np.testing.assert_allclose(solution.history.time, [0, 0.4, 0.55], rtol=1e-6)


def test_a_float32_game_stays_float32_beside_float64():
    game = eqg.NormalFormGame(np.asarray(PENNIES.payoffs, np.float32))
    solution = eqg.solve(game, bre(np.float64(1e-2)), key=jr.PRNGKey(0), steps=3000, trials=8)
    assert solution.exploitability.dtype == solution.profile[0].logits.dtype == jnp.float32
    assert solution.exploitability.mean() < 0.02


def test_memory_does_not_grow_with_the_steps():
    def largest_array(steps):
        text = (
            jax.jit(lambda key: eqg.solve(Chase(), sg(), key=key, steps=steps)).lower(KEY).as_text()
        )
        return max(
            int(part.split("x")[0]) for part in text.split("tensor<")[1:] if part[0].isdigit()
        )

    assert largest_array(1000) == largest_array(10**8) == 101


@pytest.mark.parametrize(
    ("steps", "record", "check"), [(10, 4, 6), (12, 4, 6), (7, 1, 7), (9, 9, 2)]
)
def test_the_schedule_counts_its_pauses(steps, record, check):
    schedule = Schedule(steps, record, check)
    for start in range(BEFORE_START, steps):
        for until in range(start + 1, steps + 1):
            stops = [n for n in range(start + 1, until) if n % record == 0 or n % check == 0]
            assert schedule.pauses(start, until) == len(stops) + 1


def test_the_best_of_mapped_runs_is_the_best_over_both_axes():
    solutions = eqx.filter_vmap(lambda key: eqg.solve(Chase(), sg(), key=key, steps=1, trials=2))(
        jr.split(KEY, 3)
    )
    assert solutions.best().exploitability == solutions.exploitability.min()
