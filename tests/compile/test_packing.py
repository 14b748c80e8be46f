"""With many players `solve` holds their arrays as one, and takes the very same steps."""

import operator

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg

PLAYERS = 13
# Each leaf has a norm of its own, which stacking must not merge.
BY_LEAF = optax.chain(optax.clip_by_block_rms(0.05), optax.adam(1e-2))


def ring():
    generator, actions = np.random.default_rng(0), [2, *[3] * (PLAYERS - 1)]
    pairs = [(i, (i + step) % PLAYERS) for i in range(PLAYERS) for step in (1, 5)]
    return eqg.PolymatrixGame(
        {(i, j): generator.normal(size=(actions[i], actions[j])) for i, j in pairs}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver, trials",
    [(eqg.Discrete(eqg.get_dynamics("BRE"), BY_LEAF), None), (eqg.LogitPath(), 2)],
)
def test_the_steps_are_those_of_the_program_as_written(solver, trials):
    def run(game, **options):
        return eqg.solve(game, solver, key=jr.key(0), steps=30, trials=trials, **options)

    packed, plain, chunked = run(ring()), jax.jit(run)(ring()), run(ring(), progress=True)
    for ours, theirs, again in zip(*map(jax.tree.leaves, (packed, plain, chunked)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
        np.testing.assert_array_equal(ours, again)


@pytest.mark.parametrize("method", ["SG", "BRE"])
def test_the_optimiser_is_compiled_once_for_like_players(method, monkeypatch):
    programs = []

    def record(function, *arguments):
        programs.append(eqx.filter_jit(function).lower(*arguments).as_text())
        raise NotImplementedError

    monkeypatch.setattr("eqgames.compile.xla.compiler", lambda: record)
    monkeypatch.setattr("eqgames.compile.xla.quick_compiler", lambda is_light: operator.call)
    solver = eqg.Discrete(eqg.get_dynamics(method), optax.adam(1e-2))
    with pytest.raises(NotImplementedError):
        eqg.solve(ring(), solver, key=jr.key(0), steps=1000)
    assert 0 < programs[0].count("stablehlo.sqrt") < PLAYERS  # Adam takes a root for each array.
