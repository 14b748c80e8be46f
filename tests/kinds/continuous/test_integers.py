"""Boxes of whole numbers, against brute force and closed forms."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import eqgames as eqg
from tests.references import integer_games as reference

KEY = jr.key(0)
BINARY = eqg.Box(0, 1, integer=True)


def inspection(actions):
    """No pure equilibrium: the first plays 1 with probability 1/4, and the second with 1/3."""
    a, b = actions
    return a * (1 - 3 * b), b * (4 * a - 1)


def test_projection_and_draws_are_whole_only_where_asked():
    box = eqg.Box([-2.5, 0], [3.7, 1], integer=[True, False])
    assert box.integer.tolist() == [True, False] and not eqg.Box(0, [1, 2]).integer.any()
    assert repr(box) == "Box([-2.0, 0.0], [3.0, 1.0], integer=[True, False])"
    assert repr(BINARY) == "Box(0.0, 1.0, integer=True)"
    projected = box.project(jnp.array([[-9, 0.3], [-0.2, 2], [1.6, 0.5], [3.6, -1]]))
    np.testing.assert_array_equal(projected, [[-2, 0.3], [0, 1], [2, 0.5], [3, 0]])
    assert not np.signbit(projected[1, 0])
    fractions = jnp.repeat((jnp.arange(600.0)[:, None] + 0.5) / 600, 2, axis=1)
    values, counts = np.unique(box.from_unit_cube(fractions)[:, 0], return_counts=True)
    assert values.tolist() == [-2, -1, 0, 1, 2, 3] and counts.tolist() == [100] * 6


@pytest.mark.parametrize(
    ("low", "high", "integer", "message"),
    [
        ([0, 0], 3, [True] * 3, r"shape of the bounds, \(2,\)"),
        ([0, 0], 3, [0, 1], "mask"),
        (0.2, 0.8, True, "No whole number"),
        (0, 1e9, True, "float32 holds every whole number only up to 16,777,216"),
    ],
)
def test_bad_boxes_are_refused(float32, low, high, integer, message):
    with pytest.raises(ValueError, match=message):
        eqg.Box(low, high, integer=integer)


def test_a_fraction_is_no_profile():
    game = eqg.ContinuousGame(inspection, [BINARY] * 2, strategy="point")
    with pytest.raises(ValueError, match=r"`actions\[1\]` plays 0.5, where"):
        game.profile([1, 0.5])
    # The relaxed game's equilibrium, from which no whole number gains.
    relaxed = tuple(eqg.Point(jnp.array(x), BINARY) for x in (1 / 4, 1 / 3))
    for use in (eqg.measure_gap, eqg.certify, lambda g, p: eqg.solve(g, key=KEY, init=p)):
        with pytest.raises(ValueError, match="needs a whole number"):
            use(game, relaxed)
    assert jax.jit(lambda profile: eqg.exploitability(game, profile))(relaxed) == np.inf


def test_what_follows_gradients_is_refused_by_name():
    game, dynamics = eqg.ContinuousGame(inspection, [BINARY] * 2), eqg.get_dynamics("SG")
    solvers = {
        "Discrete": eqg.Averaged(eqg.Discrete(dynamics, optax.sgd(0.1))),
        "Continuous": eqg.Continuous(dynamics, dt=0.1),
        "ParticleExtragradient": eqg.ParticleExtragradient(),
        "CellDescent": eqg.CellDescent(),
    }
    for name, solver in solvers.items():
        with pytest.raises(ValueError, match=rf"^{name}.* follows gradients.*integer=True"):
            eqg.solve(game, solver, key=KEY, steps=1)
    with pytest.raises(ValueError, match="follows gradients"):
        eqg.velocity(game, dynamics, game.profile([0, 1]), key=KEY)
    with pytest.raises(ValueError, match="A density cannot"):
        eqg.solve(eqg.ContinuousGame(inspection, [BINARY] * 2, strategy="density"), key=KEY)
    with pytest.raises(ValueError, match="BayesianGame cannot have a Box with `integer`"):
        eqg.BayesianGame(lambda a, t: a, lambda key: jr.uniform(key, (2,)), [BINARY] * 2)


def test_a_small_space_is_searched_exhaustively():
    """A random table has no structure that a search could use."""
    table = np.random.default_rng(0).normal(size=(2, 64, 64, 3))

    def payoff(actions):
        (a, b), c = (action.astype(int) for action in actions)
        return jnp.asarray(table)[:, a, b - 10, c + 1]

    spaces = [eqg.Box([0, 10], [63, 73], integer=True), eqg.Box(-1, 1, integer=True)]
    game, probs = eqg.ContinuousGame(payoff, spaces), np.array([0.2, 0.3, 0.5])
    gap = eqg.measure_gap(game, game.profile([[5, 17], [-1, 0, 1]], [None, probs]))
    first, second = table[0] @ probs, table[1, 5, 7]
    assert gap.exact
    np.testing.assert_allclose(
        gap.regrets, [first.max() - first[5, 7], second.max() - second @ probs]
    )


def test_the_search_opens_plants_and_sets_their_outputs_at_once():
    """Only three plants of the six, each near its own output, pay. All else is flat or worse."""
    wanted, best = np.array([1.0, 0, 1, 0, 0, 1]), np.array([700.0, 30])

    def payoff(actions):
        is_open, outputs = actions[0][:6], actions[0][6:]
        profit = 1 - 1e3 * ((outputs / best - 1) ** 2).sum()
        return (jnp.where((is_open == wanted).all(), profit, -is_open.sum()),)

    space = eqg.Box([0] * 8, [1] * 6 + [np.inf] * 2, integer=np.arange(8) < 6)
    game = eqg.ContinuousGame(payoff, [space], strategy="point")
    np.testing.assert_allclose(eqg.regrets(game, game.profile([np.zeros(8)])), [1], rtol=1e-4)


def test_the_search_swaps_sites_where_they_are_too_many_to_list():
    worth = np.random.default_rng(0).permutation(40) + 1.0

    def payoff(actions):
        return (jnp.where(actions[0].sum() <= 20, actions[0] @ worth, -1e9),)

    game = eqg.ContinuousGame(payoff, [eqg.Box([0] * 40, 1, integer=True)], strategy="point")
    gap = eqg.measure_gap(game, game.profile([1.0 * ((worth > 21) | (worth == 20))]))
    assert gap.regrets[0] == 1 and not gap.exact


@pytest.mark.parametrize("high", [30, np.inf])
def test_proofs_bound_the_regret_over_whole_numbers(high):
    """The relaxation has a spike at 2.5, and the payoff a needle at 17."""

    def payoff(actions):
        (n, q), m = actions
        spikes = 50 * jnp.exp(-1e4 * (n - 2.5) ** 2) + 300 * jnp.exp(-1e4 * (n - 17) ** 2)
        return spikes - (n - 3) ** 2 - (q - n / 40) ** 2, -((m - n - 0.4) ** 2)

    spaces = [eqg.Box([0, 0], [high, 1], integer=[True, False]), eqg.Box(0, high, integer=True)]
    game = eqg.ContinuousGame(payoff, spaces, strategy="point")
    proof = eqg.certify(game, game.profile([[3, 3 / 40], 3]))
    np.testing.assert_allclose([proof.regrets, proof.upper_bounds], [[104, 0]] * 2, atol=1e-4)
    np.testing.assert_allclose(proof.deviations[0].action, [17, 17 / 40], atol=1e-2)


def test_whole_numbers_print_in_full():
    game = eqg.ContinuousGame(inspection, [eqg.Box(0, np.inf, integer=True)] * 2)
    pure, mixed = game.profile([1234567, [100001, 100002]])
    assert "action 1234567" in repr(pure)
    assert "100001" in repr(mixed) and "100002" in repr(mixed)


@pytest.mark.slow
def test_the_default_mixes_and_its_solution_is_stored(tmp_path):
    def game_with(fine):
        def payoff(actions):
            return inspection(actions)[0], actions[1] * (fine * actions[0] - 1)

        return eqg.ContinuousGame(payoff, [BINARY] * 2)

    game, path = game_with(4.0), tmp_path / "run.npz"
    solution = eqg.solve(game, key=KEY, checkpoint=path)
    assert solution.result == eqg.Result.CONVERGED and solution.gap.exact
    np.testing.assert_allclose([s.mean() for s in solution.profile], [1 / 4, 1 / 3], atol=1e-5)
    loaded = eqg.load_solution(path, game)
    assert loaded.gap.exact and str(loaded) == str(solution)
    for old, new in zip(solution.profile, loaded.profile, strict=True):
        assert new.space == BINARY and np.array_equal(old.positions, new.positions)
    with pytest.raises(eqg.SolutionFileError, match="another game"):
        eqg.solve(game_with(5.0), key=KEY, checkpoint=path)


def test_a_pure_equilibrium_is_found_where_best_replies_cycle():
    """Matching pennies, and a corner that is a best reply only to itself."""
    table = np.full((2, 3, 3), -2.0)
    table[0, :2, :2], table[1, :2, :2], table[:, 2, 2] = np.eye(2), -np.eye(2), -1

    def payoff(actions):
        return jnp.asarray(table)[:, actions[0].astype(int), actions[1].astype(int)]

    game = eqg.ContinuousGame(payoff, [eqg.Box(0, 2, integer=True)] * 2, strategy="point")
    solution = eqg.solve(game, key=KEY, init=game.profile([0, 0]))
    assert solution.result == eqg.Result.CONVERGED
    assert [float(point.action) for point in solution.profile] == [2, 2]


def test_a_fine_on_a_whole_number_does_not_loosen_the_tolerance(float32):
    def payoff(actions):
        fines = [1e9 * (a[1] + 1 - a[2]) for a in actions]
        gains = inspection([a[0] for a in actions])
        return gains[0] - fines[0], gains[1] - fines[1]

    game = eqg.ContinuousGame(payoff, [eqg.Box([0] * 3, 1, integer=True)] * 2)
    rows = [[0, 0, 1], [1, 0, 1]]
    for actions in ([rows[1]] * 2, [rows] * 2):
        assert (eqg.measure_gap(game, game.profile(actions)).stakes <= 3).all()


def checked_answers(family, seeds):
    """The default's mixtures, each checked by brute force."""
    for seed in seeds:
        model = reference.draw(family, seed)
        solution = eqg.solve(model.game(), key=jr.key(seed))
        mixtures = reference.mixtures_of(solution.profile)
        regrets, sizes = reference.regrets(model, mixtures)
        assert solution.result == eqg.Result.CONVERGED and (regrets <= 1e-4 * sizes).all()
        is_pure = all(len(atoms) == 1 for atoms, _ in mixtures)
        assert is_pure == bool(len(reference.pure_equilibria(model)[0]))
        yield mixtures


def test_plants_in_dollars_match_brute_force(float32):
    assert len(list(checked_answers("plants", range(4)))) == 4


@pytest.mark.slow
def test_entry_with_a_size_matches_brute_force(float32):
    for mixtures in checked_answers("malls", range(4)):
        for atoms, _ in mixtures:  # A closed shop is one atom, whatever size it would have had.
            assert not atoms[atoms[:, 0] == 0].any()


@pytest.mark.slow
def test_derivatives_hold_whole_coordinates_fixed():
    """Cournot with plants that cut the unit cost: each firm makes (a − 2 cᵢ + cⱼ) / 3."""
    costs = np.array([9.0, 4, 2, 1.9])

    def outputs(intercept):
        def payoff(actions):
            price = intercept - actions[0][1] - actions[1][1]
            return tuple(
                (price - jnp.asarray(costs)[n.astype(int)]) * q - 3 * n for n, q in actions
            )

        space = eqg.Box([0, 0], [3, np.inf], integer=[True, False])
        game = eqg.ContinuousGame(payoff, [space] * 2, strategy="point")
        return jnp.stack([point.action for point in eqg.solve(game, key=KEY).profile])

    values, slopes = jax.jvp(outputs, (32.0,), (1.0,))
    np.testing.assert_allclose(values, [[2, 10]] * 2, atol=1e-6)
    np.testing.assert_allclose(slopes, [[0, 1 / 3]] * 2, atol=1e-6)
