import itertools
import json
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqgames as eqg
from eqgames import Chance, Decision, Terminal
from eqgames.cli import main
from eqgames.kinds.finite.enumeration import extreme_equilibria as enumerated
from tests.references.equilibria import are_same, as_rows, extreme_equilibria

GAMBIT = Path(__file__).resolve().parents[3] / "shared" / "games" / "gambit"
TIED = np.random.default_rng(0).integers(0, 4, (12, 2, 3, 4))


def listed(tables):
    found = eqg.all_equilibria(eqg.NormalFormGame(tables))
    assert found.complete and len(found.gaps) == len(found)
    return as_rows(found)


def actions(found):
    return [[float(strategy.mean()) for strategy in profile] for profile in found]


def test_tables_with_and_without_ties_match_brute_force():
    for tables in [*TIED, *np.random.default_rng(1).normal(size=(6, 2, 3, 4)), 0 * TIED[0]]:
        assert are_same(listed(tables), extreme_equilibria(tables))


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 2), (5, 5)])
def test_very_degenerate_tables_of_any_shape_match_brute_force(shape):
    for tables in np.random.default_rng(2).integers(0, 2, (6, 2, *shape)):
        rows = np.exp([np.concatenate(x) for x in enumerated(eqg.NormalFormGame(tables))])
        assert are_same(rows, extreme_equilibria(tables))


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_units_and_offsets_keep_a_degenerate_game_so(wide):
    changes = [(0.1, 0), (1 / 3, 0), (1e-9, 0), (1e12, 0), (1e32, -4e32), (1, 1e9), (0.1, 1000)]
    with jax.enable_x64(wide):
        for tables, (unit, offset) in itertools.product(TIED[:6], changes):
            assert are_same(listed(tables * unit + offset), extreme_equilibria(tables), 1e-6)


@pytest.mark.parametrize("wide", [False, True])
def test_huge_fines_hide_no_equilibrium(wide):
    with jax.enable_x64(wide):
        for tables in TIED:
            fined = np.where(tables == 0, -(10**18), tables)
            assert are_same(listed(fined), extreme_equilibria(fined), 1e-5)


def test_numbers_one_rounding_apart_are_no_tie():
    tables = np.ones((2, 3, 4))
    tables[0, 1], tables[1, :, 2] = np.nextafter(1, 2), np.nextafter(1, 2)
    assert listed(tables).tolist() == [[0, 1, 0, 0, 0, 1, 0]]


def test_no_equilibrium_meets_a_forbidden_outcome():
    meeting = np.where(np.eye(2), 1, -np.inf)
    assert are_same(listed([meeting, meeting]), [[1, 0, 1, 0], [0, 1, 0, 1]])
    assert not len(listed([meeting, meeting[::-1]]))


def test_a_polymatrix_game_of_two_is_its_table():
    a, b = TIED[0]
    found = eqg.all_equilibria(eqg.PolymatrixGame({(0, 1): a, (1, 0): b.T}))
    assert found.complete and are_same(as_rows(found), extreme_equilibria(TIED[0]))


def test_kuhn_poker_has_the_two_ends_of_its_known_family():
    game = eqg.kuhn_poker()
    found = eqg.all_equilibria(game)
    assert found.complete and len(found) == 2
    np.testing.assert_allclose(found[0][1].probs, found[1][1].probs)
    np.testing.assert_allclose([first.probs[0, 1] for first, _ in found], [0, 1 / 3])


def test_a_tie_off_the_path_of_play_makes_no_extreme_equilibrium():
    """Any reply keeps the entrant out, though which way in is better changes at one half."""

    def reply(low, high):
        return Decision(1, "reply", {"l": Terminal([low, 0]), "r": Terminal([high, 0])})

    inside = Decision(0, "how", {"a": reply(0, 1), "b": reply(1, 0)})
    game = eqg.ExtensiveFormGame(Decision(0, "start", {"out": Terminal([2, 0]), "in": inside}))
    assert sorted(second.probs[0, 0] for _, second in eqg.all_equilibria(game)) == [0, 1]


def test_a_tree_with_chance_matches_its_table():
    chances = [Fraction(1, 10), Fraction(3, 10), Fraction(6, 10)]
    for states in np.random.default_rng(3).integers(0, 2, (8, 3, 2, 3, 3)):

        def play(tables):
            leaves = [{str(j): Terminal(tables[:, i, j] + 7) for j in range(3)} for i in range(3)]
            return Decision(0, "row", {str(i): Decision(1, "column", leaves[i]) for i in range(3)})

        root = Chance([("", (float(p), play(s))) for p, s in zip(chances, states, strict=True)])
        rows = np.exp([np.ravel(x) for x in enumerated(eqg.ExtensiveFormGame(root))])
        mean = np.tensordot(np.array(chances), states.astype(object), 1)
        assert are_same(rows, extreme_equilibria(mean))


def test_three_players_who_coordinate_have_two_pure_equilibria_and_a_mixed_one():
    table = np.zeros((2, 2, 2))
    table[0, 0, 0], table[1, 1, 1] = 4, 1
    found = eqg.all_equilibria(eqg.NormalFormGame([table] * 3), starts=64)
    assert not found.complete and "Others may exist" in str(found)
    assert are_same(as_rows(found), [[1, 0] * 3, [0, 1] * 3, [1 / 3, 2 / 3] * 3])


@pytest.mark.slow
def test_a_tree_of_three_has_the_equilibria_of_its_table():
    def node(path):
        if len(path) == 3:
            return Terminal([{"000": 4, "111": 1}.get(path, 0)] * 3)
        return Decision(len(path), "blind", {move: node(path + move) for move in "01"})

    found = eqg.all_equilibria(eqg.ExtensiveFormGame(node("")), starts=64)
    assert are_same(as_rows(found), [[1, 0] * 3, [0, 1] * 3, [1 / 3, 2 / 3] * 3])


@pytest.mark.slow
@pytest.mark.skipif(not GAMBIT.is_dir(), reason="Gambit's sample games are not in ../shared.")
def test_all_nine_of_mckelvey_and_mclennan():
    found = eqg.all_equilibria(eqg.load_game(GAMBIT / "2x2x2.nfg"))
    assert len(found) == 9 and max(gap.exploitability for gap in found.gaps) < 1e-9
    assert len(np.unique(as_rows(found).round(3), axis=0)) == 9


def test_a_continuous_game_gives_its_unstable_equilibrium_too(float32):
    """Each best response is the cube of the other's action, and 1 and -1 repel."""

    def payoff(x):
        return -((x[0] - x[1] ** 3) ** 2), -((x[1] - x[0] ** 3) ** 2)

    found = eqg.all_equilibria(eqg.ContinuousGame(payoff, [eqg.Box(-2, 2)] * 2), starts=64)
    assert are_same(actions(found), [[x, x] for x in range(-2, 3)], 1e-5)
    assert not found.complete and "5 estimated equilibria" in str(found)


@pytest.mark.slow
def test_a_generous_box_merges_nothing_and_a_minimum_is_refused():
    def payoff(x):
        return -(((x[0] - 1) * (x[0] - 3)) ** 2), -((x[1] - x[0]) ** 2)

    found = eqg.all_equilibria(eqg.ContinuousGame(payoff, [eqg.Box(0, 1e6)] * 2))
    assert are_same(actions(found), [[1, 1], [3, 3]], 1e-6)


@pytest.mark.slow
def test_equilibria_at_kinks_are_found():
    def payoff(x):
        return -jnp.abs(jnp.abs(x[0]) - 0.5), -jnp.abs(x[1] - x[0] / 2)

    found = eqg.all_equilibria(eqg.ContinuousGame(payoff, [eqg.Box(-1, 1)] * 2), starts=32)
    assert are_same(actions(found), [[-0.5, -0.25], [0.5, 0.25]], 1e-4)


@pytest.mark.slow
def test_a_shared_constraint_leaves_an_equilibrium_on_each_side():
    game = eqg.ContinuousGame(
        lambda x: (-(x[0] ** 2), -((x[1] - x[0]) ** 2)),
        [eqg.Box(-3, 3)] * 2,
        constraints=lambda x: 1 - x[0] ** 2,
    )
    assert are_same(actions(eqg.all_equilibria(game, starts=32)), [[-1, -1], [1, 1]], 1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: eqg.NormalFormGame(np.zeros((2, 15, 15))), "14 × 14"),
        (lambda: eqg.NormalFormGame(np.zeros((3, 2, 2, 200))), "limit is 100"),
        (lambda: eqg.Sequential(eqg.kuhn_poker()), "this Sequential"),
        (lambda: eqg.glicksberg_gross(strategy="density"), "points or particles"),
        (eqg.saddle, "cannot list"),
    ],
)
def test_what_cannot_be_listed_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        eqg.all_equilibria(build())


def test_it_refuses_to_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda tables: eqg.all_equilibria(eqg.NormalFormGame(tables)))(TIED[0])


def test_the_command_line_lists_them(tmp_path, capsys):
    np.save(path := tmp_path / "meeting.npy", [np.eye(4), np.eye(4)])
    assert main(["solve", str(path), "--enumerate"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("15 extreme equilibria. That is all.") and "Equilibrium 14" in text
    assert main(["solve", str(path), "--enumerate", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["complete"] and len(report["equilibria"]) == 15
    assert report["equilibria"][-1]["strategies"][0]["infosets"][0]["probs"] == [0.25] * 4
    assert main(["solve", str(path), "--enumerate", "--tol", "0"]) == 2
    assert "`--tol` has no effect" in capsys.readouterr().err


@pytest.mark.slow
def test_neighbouring_whole_numbers_are_different_equilibria():
    spaces = [eqg.Box(0, 1000, integer=True)] * 2
    game = eqg.ContinuousGame(lambda x: [q * (300 - x[0] - x[1]) for q in x], spaces)
    found = actions(eqg.all_equilibria(game))
    assert are_same(found, [[99, 101], [100, 100], [101, 99]], 1e-9)
