import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg

KEY, GAME = jr.key(0), eqg.rock_paper_scissors()
Adaptive = eqg.AdaptiveEnsembleResponder


def test_between_reviews_it_is_the_paper_s_ensemble_of_those_present():
    responder, profile = Adaptive(3, capacity=5), GAME.init(KEY)
    members, roster = responder.init(GAME, profile, KEY), responder.init_memory(GAME, profile, KEY)
    descent, ascent, _ = responder.gradients_with_memory(GAME, profile, members, roster, KEY)
    for player in (0, 1):

        def utility(logits, player=player):
            return GAME.deviation_utilities(profile, (eqg.Mixed(logits),) * 2)[player]

        values, slopes = jax.vmap(jax.value_and_grad(utility))(members[player].logits[:3])
        ranks = 1 + np.argsort(np.argsort(values))
        np.testing.assert_allclose(ascent[player].logits[:3], ranks[:, None] / 3 * slopes)
        assert not ascent[player].logits[3:].any()
    present = jax.tree.map(lambda x: x[:3], members)
    best = eqg.EnsembleResponder(3).respond(GAME, profile, present, KEY)
    plain = jax.grad(lambda x: eqg.nikaido_isoda(GAME, x, best))(profile)
    assert eqx.tree_equal(descent, plain, atol=1e-14)


def after_reviews(responder, reviews):
    """With the profile and the members held still, so that the gain stalls."""
    profile = GAME.init(KEY)
    start = responder.init(GAME, profile, KEY), responder.init_memory(GAME, profile, KEY)

    def revise(index, state):
        return responder.revise(GAME, profile, *state, index, jr.fold_in(KEY, index))

    members, roster = jax.lax.fori_loop(jnp.int32(0), jnp.int32(2 * reviews), revise, start)
    is_kept = (members[0].logits == start[0][0].logits).all(axis=1)
    values = jax.vmap(lambda y: GAME.deviation_utilities(profile, y)[0])(start[0])
    return roster.is_present[:, 0].tolist(), is_kept.tolist(), values


@pytest.mark.parametrize(("growth", "kept"), [("warm", True), ("cold", False)])
def test_a_stall_adds_a_member(growth, kept):
    responder = Adaptive(2, capacity=4, growth=growth, restarts=False, patience=2)
    assert after_reviews(responder, 1)[:2] == ([True, True, False, False], [True] * 4)
    assert after_reviews(responder, 2)[:2] == ([True, True, True, False], [kept, kept, False, True])


def test_members_that_never_win_start_again():
    _, is_kept, values = after_reviews(Adaptive(4, capacity=4, patience=2), 2)
    assert is_kept == (values == values.max()).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("is_flow", [False, True])
def test_one_member_grows_into_enough_without_compiling_again(is_flow, caplog):
    method = eqg.WeightedSum([eqg.ExploitabilityDescent(Adaptive(capacity=8, patience=200))])
    solver = eqg.Continuous(method, dt=0.1) if is_flow else eqg.Discrete(method, optax.adam(3e-3))
    options = {"key": KEY, "steps": 500, "metrics": []}
    solution = eqg.solve(GAME, solver, init=eqg.solve(GAME, solver, **options), **options)
    before = solution.state.solver_state.memory[0].is_present.tolist()
    with jax.log_compiles():
        for _ in range(20):
            solution = eqg.solve(GAME, solver, init=solution, **options)
    assert "Compiling" not in caplog.text
    assert np.sum(before) < np.sum(solution.state.solver_state.memory[0].is_present.tolist())
    assert solution.exploitability < 0.02


@pytest.mark.slow
def test_a_checkpoint_keeps_the_roster(tmp_path):
    solver = eqg.Discrete(eqg.ExploitabilityDescent(Adaptive(patience=10)), optax.adam(1e-2))
    options = {"key": KEY, "trials": 2, "metrics": [], "record_every": 35}
    eqg.solve(GAME, solver, steps=35, checkpoint=tmp_path / "run.npz", **options)
    resumed = eqg.solve(GAME, solver, steps=105, checkpoint=tmp_path / "run.npz", **options)
    whole = eqg.solve(GAME, solver, steps=105, **options)
    assert eqx.tree_equal(resumed.state.solver_state, whole.state.solver_state, atol=1e-12)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="`capacity`"):
        Adaptive(20)
    with pytest.raises(ValueError, match="warm"):
        Adaptive(growth="hot")
