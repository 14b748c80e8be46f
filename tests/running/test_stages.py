"""The default plan on models as people write them, under transformations, and against the clock."""

import contextlib
import io
import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import optimize, stats

import eqgames as eqg
from eqgames.running import chunks, watch
from tests.running.test_plan import Rest, kind

KEY, PURE = jr.key(0), "BestReplies(Newton)"


def duopoly(cost, **options):
    return eqg.ContinuousGame(
        lambda q: tuple(x * (1 - cost - sum(q)) for x in q), [eqg.Box(0, 1)] * 2, **options
    )


@pytest.mark.slow
def test_cars_in_dollars_have_the_logit_markups(float32):
    worth = 1e3 * np.array([22, 27, 37, 24, 32, 29])
    costs, cars = 0.8 * worth, np.array([3, 2, 1])

    def shares(prices):
        appeal = jnp.exp((worth - prices) / 5_000)
        return appeal / (1 + appeal.sum())

    def profits(actions):
        each = 1e6 * ((prices := jnp.concatenate(actions)) - costs) * shares(prices)
        return [part.sum() for part in jnp.split(each, np.cumsum(cars)[:-1])]

    game = eqg.ContinuousGame(profits, [eqg.Box(np.zeros(n), np.inf) for n in cars])
    solution = eqg.solve(game, key=KEY)
    assert solution.solver == PURE and solution.result == eqg.Result.CONVERGED
    prices = np.concatenate([firm.mean() for firm in solution.profile])
    own = np.add.reduceat(np.asarray(shares(prices)), np.cumsum(cars) - cars)
    np.testing.assert_allclose(prices, costs + np.repeat(5_000 / (1 - own), cars), rtol=1e-5)


@pytest.mark.slow
def test_the_sweeps_of_a_costly_market_bring_back_what_is_priced_out(float32):
    costs = np.random.default_rng(1).uniform(15e3, 40e3, (20, 10))

    def shares(prices, xp):
        appeal = xp.exp((costs - prices) / 5e3 - 3)
        return appeal / (1 + appeal.sum())

    def profits(prices):
        return (1e6 * (prices - costs) * shares(prices, jnp)).sum(axis=1)

    game = eqg.ContinuousGame(profits, [eqg.Box(np.zeros(10), np.inf)] * 20, stacked=True)
    solution = eqg.solve(game, key=KEY)
    prices = np.array([firm.mean() for firm in solution.profile], float)
    markups = 5e3 / (1 - shares(prices, np).sum(axis=1, keepdims=True))
    assert solution.solver == PURE and solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(prices, costs + markups, rtol=1e-4)


@pytest.mark.slow
def test_a_simulator_is_called_sparingly_and_counts_its_calls():
    def sales(stock, mean):
        z = (stock - mean) / 20
        return mean - 20 * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    def demand(rival):
        return 100 + (100 - sales(rival, 100)) / 2

    seen = []

    @eqg.simulator
    def payoff(q):
        seen.append(q)
        return [10 * sales(q[i], demand(q[1 - i])) - (4 + i) * q[i] for i in (0, 1)]

    solution = eqg.solve(eqg.ContinuousGame(payoff, [eqg.Box(0, 300)] * 2), key=KEY)
    fractiles = 20 * stats.norm.ppf([0.6, 0.5])
    exact = optimize.fixed_point(lambda q: demand(q[::-1]) + fractiles, np.full(2, 100.0))
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose([firm.mean() for firm in solution.profile], exact, rtol=1e-5)
    assert payoff.calls == len(seen) < 5_000


@pytest.mark.slow
def test_outside_jit_a_derivative_needs_the_pure_stage_alone():
    def quantity(cost):
        solution = eqg.solve(duopoly(cost), key=KEY)
        assert solution.solver == PURE
        return solution.profile[0].mean()

    np.testing.assert_allclose(jax.value_and_grad(quantity)(0.1), [0.3, -1 / 3], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f))])
def test_in_a_batch_only_the_game_that_needs_it_takes_the_later_stage(transform):
    def solved(sign):  # At -1 the first player hides, and must mix.
        def payoff(actions):
            distance = (actions[0] - actions[1]) ** 2
            return -sign * distance - (sign > 0) * (actions[0] - 0.3) ** 2, -distance

        solution = eqg.solve(eqg.ContinuousGame(payoff, [eqg.Box(0, 1)] * 2), key=KEY)
        return solution.result, solution.profile[1].mean(), solution.stats["gain"]

    results, seekers, gains = transform(solved)(jnp.array([1.0, -1.0]))
    assert (results == eqg.Result.CONVERGED).all()
    np.testing.assert_allclose(seekers, [0.3, 0.5], atol=2e-3)
    assert gains[0] == 0 and abs(seekers[0] - 0.3) < 1e-12


@pytest.mark.slow
def test_a_leader_whose_payoff_solves_for_the_followers(optimised):
    def payoff(actions):
        (own,) = actions
        followers = eqg.solve(duopoly(own), key=KEY).profile
        return (own * (1 - own - sum(firm.mean() for firm in followers)),)

    solution = eqg.solve(eqg.ContinuousGame(payoff, [eqg.Box(0, 1)]), key=KEY)
    assert solution.result == eqg.Result.CONVERGED
    np.testing.assert_allclose(solution.profile[0].mean(), 0.5, atol=1e-6)


class Halve(Rest):
    def step(self, game, profile, state, index, key):
        return eqg.Step(tuple(x / 2 for x in profile), state, 1, 0)


class Interrupted(Rest):
    def init(self, game, profile, key):
        raise KeyboardInterrupt


START = jnp.array(1.0), jnp.array(3.0)


def test_a_time_limit_gives_the_answer_so_far_and_it_can_go_on():
    game = kind()
    cut = eqg.solve(game, Halve(), key=KEY, init=START, tol=1e-9, time_limit=0)
    assert cut.result == eqg.Result.OUT_OF_TIME and "time ran out" in str(cut)
    np.testing.assert_allclose(cut.profile, [0.5, 1.5])
    np.testing.assert_allclose(cut.gap.regrets, eqg.regrets(game, cut.profile))
    assert eqg.solve(game, Halve(), key=KEY, init=cut, tol=1e-9).result == eqg.Result.CONVERGED


def test_an_answer_within_the_tolerance_has_converged_though_time_is_up():
    solution = eqg.solve(kind(), Halve(), key=KEY, init=START, tol=4, time_limit=0)
    assert solution.steps == 1 and solution.result == eqg.Result.CONVERGED


def test_no_stage_begins_after_the_time_limit():
    game = kind(plan=[eqg.Stage(Halve(), steps=5), eqg.Stage(Interrupted())])
    solution = eqg.solve(game, key=KEY, init=START, time_limit=0)
    assert solution.solver == "Halve" and solution.result == eqg.Result.OUT_OF_TIME


@pytest.mark.slow
def test_a_try_that_ran_out_of_time_is_not_checkpointed_as_finished(tmp_path):
    game = kind(plan=[eqg.Stage(Halve(), steps=5), eqg.Stage(Halve(), steps=100)])
    options = {"key": KEY, "init": START, "checkpoint": tmp_path / "run"}
    assert eqg.solve(game, time_limit=0, **options).result == eqg.Result.OUT_OF_TIME
    assert eqg.solve(game, **options).result == eqg.Result.CONVERGED


def test_ctrl_c_in_a_later_stage_keeps_the_best_of_the_earlier():
    game = kind(plan=[eqg.Stage(Halve(), steps=2), eqg.Stage(Interrupted())])
    with pytest.raises(eqg.SolveInterrupted) as caught:
        eqg.solve(game, key=KEY, init=START)
    np.testing.assert_allclose(caught.value.solution.profile, [0.25, 0.75])


@pytest.mark.parametrize("limit", [-1, float("nan")])
def test_a_time_limit_must_be_seconds(limit):
    with pytest.raises(ValueError, match="`time_limit`"):
        eqg.solve(kind(), Halve(), key=KEY, time_limit=limit)


def test_a_time_limit_needs_the_host():
    with pytest.raises(ValueError, match=chunks.NEEDS_HOST[:12]):
        jax.jit(lambda key: eqg.solve(kind(), Halve(), key=key, time_limit=5))(KEY)


@pytest.mark.slow
@pytest.mark.parametrize(("is_terminal", "quiet"), [(True, False), (True, True), (False, False)])
def test_it_says_what_it_is_doing_on_a_terminal_unless_quiet(monkeypatch, is_terminal, quiet):
    monkeypatch.setattr(watch, "_SILENCE", 0)
    monkeypatch.setattr(watch, "_GLANCE", 1e-3)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    game = kind(plan=[eqg.Stage(Halve(), steps=2), eqg.Stage(eqg.Newton())])
    with contextlib.redirect_stderr(screen):
        eqg.solve(game, key=KEY, init=START, quiet=quiet)
    said = screen.getvalue()
    if is_terminal and not quiet:
        assert "compiling stage 1 of 2, Halve; no gap yet" in said
        assert "compiling stage 2 of 2, Newton; best gap so far 0." in said
    else:
        assert not said
