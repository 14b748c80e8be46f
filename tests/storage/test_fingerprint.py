import json

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from eqgames.interfaces.validation import check_game
from eqgames.storage.fingerprint import agree, difference, fingerprint, read_array, read_optimizer
from eqgames.storage.migrations import comparable

SADDLE = eqg.get_game("saddle")
TABLE = np.random.default_rng(0).normal(size=(2, 100, 100)).astype(np.float32)


def of(game=SADDLE, solver=None):
    solver = solver or eqg.Continuous(eqg.get_dynamics("SG"))
    identity = fingerprint(game, solver, jr.key(0), template=check_game(game))
    stored = json.dumps(identity, allow_nan=False)
    assert "0x" not in stored
    return json.loads(stored)


def function_game(utility):
    return eqg.Game(lambda p, key: jnp.stack([utility(*p, key), -p[1]]), SADDLE.init)


def reading(optimizer):
    return read_optimizer(optimizer, check_game(SADDLE))


def test_optimisers_that_behave_alike_agree_however_they_are_built():
    by_hand = optax.chain(optax.scale_by_adam(), optax.scale(-1e-3))
    assert agree(reading(optax.adam(1e-3)), reading(by_hand))


def test_a_checkpoint_from_before_fresh_noise_had_none():
    inner = eqg.Continuous(eqg.get_dynamics("SG"))
    shared, fresh = (of(solver=eqg.Alternating(inner, fresh_noise=x)) for x in (False, True))
    old = shared | {"solver": {k: x for k, x in shared["solver"].items() if k != "fresh_noise"}}
    assert difference(comparable(old, shared), shared) is None
    assert "fresh_noise" in difference(comparable(old, fresh), fresh)


def test_each_setting_of_an_optimiser_shows():
    def per_player(rate):
        return optax.partition({"a": optax.sgd(1e-3), "b": optax.sgd(rate)}, ("a", "b"))

    optimizers = [
        optax.sgd(1e-3),
        optax.adam(1e-3),
        optax.adam(1.001e-3),
        optax.adam(1e-3, b2=0.99),
        optax.adam(1e-3, eps=1e-7),
        optax.adamw(1e-3),
        optax.chain(optax.clip(10.0), optax.adam(1e-3)),
        optax.adam(optax.piecewise_constant_schedule(1e-3, {500_000: 0.5})),
        optax.adam(optax.piecewise_constant_schedule(1e-3, {600_000: 0.5})),
        per_player(2e-3),
        per_player(3e-3),
    ]
    readings = [reading(optimizer) for optimizer in optimizers]
    same = [[agree(a, b) for a in readings] for b in readings]
    np.testing.assert_array_equal(same, np.eye(len(readings)))


def test_an_array_may_differ_by_rounding_but_not_by_an_entry():
    changed, swapped = TABLE.copy(), TABLE[::-1]
    changed[1, 37, 5] += 0.001
    assert agree(read_array(TABLE), read_array(np.nextafter(TABLE, np.float32(9))))
    for other in (changed, swapped, TABLE.reshape(2, -1)):
        assert not agree(read_array(TABLE), read_array(other))


def test_a_game_is_known_by_what_it_pays_not_by_its_code_or_names():
    product = of(function_game(lambda x, y, key: x * y + jr.normal(key)))
    assert not difference(product, of(function_game(lambda x, y, key: jr.normal(key) + y * x)))
    assert "game" in difference(product, of(function_game(lambda x, y, key: x + jr.normal(key))))
    named = eqg.NormalFormGame(TABLE, player_names=["row", "column"], title="Named")
    assert not difference(of(eqg.NormalFormGame(TABLE)), of(named))


def test_a_game_outlives_a_change_of_jaxs_generator():
    before = of(function_game(lambda x, y, key: x * y + jr.normal(key)))
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        after = of(function_game(lambda x, y, key: x * y + jr.normal(key)))
    assert before["game"] != after["game"]
    assert not difference(before, after)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: eqg.Continuous(eqg.get_dynamics("SG"), dt=x),
        lambda x: eqg.Continuous(eqg.get_dynamics("SG" if x < 0.15 else "EG")),
        lambda x: eqg.Continuous(
            eqg.get_dynamics("SG"), stepsize_controller=diffrax.PIDController(x, 1e-6)
        ),
        lambda x: eqg.Averaged(
            eqg.Discrete(eqg.get_dynamics("SG"), [optax.sgd(0.1), optax.sgd(x)])
        ),
    ],
)
def test_a_setting_deep_in_a_solver_shows(build):
    first = of(solver=build(0.1))
    assert difference(first, of(solver=build(0.1))) is None
    assert "another solver" in difference(first, of(solver=build(0.2)))


def test_a_setting_that_a_later_release_adds_is_not_a_difference():
    later = of()
    later["solver"]["new_option"] = "true"
    assert difference(of(), later) is None


@pytest.mark.slow
@pytest.mark.parametrize("names", [("gan-ring", "gan-grid"), ("cournot", "tullock")])
def test_catalog_games_are_told_apart_with_their_default_solvers(names):
    first, again, other = (
        of(game, eqg.default_solver(game)) for game in map(eqg.get_game, (names[0], *names))
    )
    assert difference(first, again) is None
    assert "another game" in difference(first, other)
