"""Two-player games as spreadsheets save them and people type them."""

import csv
import io
import re
import warnings

import numpy as np
import pytest

import eqgames as eqg
from eqgames.formats.sheets import readings
from tests.formats.samples import assert_same
from tests.formats.test_writing import random_name, random_payoff


@pytest.fixture(autouse=True)
def no_unexpected_warning(request):
    with warnings.catch_warnings():
        if not request.node.get_closest_marker("filterwarnings"):
            warnings.simplefilter("error")
        yield


DILEMMA = [[[3, 0], [5, 1]], [[3, 5], [0, 1]]]
PLAIN = ',Quiet,Confess\nQuiet,"3, 3","0, 5"\nConfess,"5, 0","1, 1"\n'


def zero_sum(matrix):
    return [matrix, (-np.array(matrix)).tolist()]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(", ", ","),
        PLAIN.replace(", ", ";").replace('"', ""),
        PLAIN.replace("\n", "\r"),
        "\ufeff" + PLAIN.replace("\n", "\r\n\r\n"),
        "The dilemma, 2024\n,,\n" + PLAIN + ",,\nSource: a textbook\n",
        "```csv\n" + PLAIN + "```",
        "# saved 1, 2\n" + PLAIN,
        "sep=|\n|Quiet|Confess\nQuiet|3, 3|0, 5\nConfess|5, 0|1, 1",
        ",Quiet,Confess\nQuiet,(3, 3),(0, 5)\nConfess,(5,0),[1, 1]",
        "\tQuiet\tConfess\nQuiet\t3, 3\t0, 5\nConfess\t5, 0\t1, 1\n",
        ';Quiet;Confess\nQuiet;"3;3";"0;5"\nConfess;"5;0";"1;1"\n',
        '"Quiet","Confess"\n"Quiet","3, 3","0, 5"\n"Confess","5, 0","1, 1"\n',
        "x;Quiet;Confess;;\nQuiet;(3,3);(0,5);;\nConfess;(5,0);(1,1);;\n;;;;\n",
        ',,,\n,,Quiet,Confess\n,Quiet,"3, 3","0, 5"\n,Confess,"5, 0","1, 1"\n',
        ",Quiet,Confess\nQuiet,3,0\nConfess,5,1\n\n,Quiet,Confess\nQuiet,3,5\nConfess,0,1\n",
    ],
)
@pytest.mark.parametrize("name", ["game.CSV", "game.txt"])
def test_forms_of_one_labelled_game(load, text, name):
    game = load(text, name)
    assert game.payoffs.tolist() == DILEMMA
    assert game.action_names == (("Quiet", "Confess"),) * 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"3, 3","0, 5"\n"5, 0","1, 1"', DILEMMA),
        ("(3;3);(0;5)\n(5;0);(1;1)", DILEMMA),
        (',1,2\n1,"3, 3","0, 5"\n2,"5, 0","1, 1"', DILEMMA),
        ("1,-1\n−2,1/4", zero_sum([[1, -1], [-2, 0.25]])),
        ("1.0e+00 -1.0e+00\n2.0e+00 5.0e-01\n", zero_sum([[1, -1], [2, 0.5]])),
        ("Elfmeter;;\n;l;r\nl;1,5;-1\nr;-1;1\n;;\n", zero_sum([[1.5, -1], [-1, 1]])),
        ("1,5;-1\n-1;1.000,5", zero_sum([[1.5, -1], [-1, 1000.5]])),
        ("(1,5; 2);(0; −0,5)", [[[1.5, 0]], [[2, -0.5]]]),
        ('"1,250",2\n3,4', zero_sum([[1250, 2], [3, 4]])),
        (",10,20\n10,3,4\n20,5,6", zero_sum([[3, 4], [5, 6]])),
        ("price,10,20\n10,3,4\n20,5,6", zero_sum([[3, 4], [5, 6]])),
        ("up,3,0\ndown,5,1", zero_sum([[3, 0], [5, 1]])),
        ("left,right\n3,0\n5,1", zero_sum([[3, 0], [5, 1]])),
        (',"(2,0)","(1,1)"\n"(1,0)",3,0\n"(0,1)",5,1', zero_sum([[3, 0], [5, 1]])),
        ("3,0,1", zero_sum([[3, 0, 1]])),
        ("3\n0", zero_sum([[3], [0]])),
    ],
)
def test_payoffs(load, text, expected):
    assert load(text, "game.csv").payoffs.tolist() == expected


def test_names_around_the_table(load):
    game = load('Duel,,,\n,,Bo,\n,,l,r\nAl,u,"1, 2","3, 4"\n,d,"5, 6","7, 8"\n\nA note', "a.csv")
    assert (game.title, game.comment, game.player_names) == ("Duel", "A note", ("Al", "Bo"))
    assert game.action_names == (("u", "d"), ("l", "r"))
    assert load("Al \\ Bo,1,2\nu,3,4\nd,5,6", "a.csv").player_names == ("Al", "Bo")


@pytest.mark.parametrize(
    ("text", "argument", "choices"),
    [
        ("3,3;0,5\n5,0;1,1", "decimal", {".": DILEMMA, ",": zero_sum([[3.3, 0.5], [5, 1.1]])}),
        ("1.250;2", "decimal", {".": zero_sum([[1.25, 2]]), ",": zero_sum([[1250, 2]])}),
        ("3;3,0;5\n5;0,1;1", "delimiter", {",": DILEMMA, ";": zero_sum([[3, 3, 5], [5, 0.1, 1]])}),
        ('"1,250","2,500"', "zero_sum", {True: zero_sum([[1250, 2500]])}),
        ("3,0\n5,1\n\n3,5\n0,1", "zero_sum", {False: DILEMMA}),
    ],
)
def test_two_readings_are_refused_with_the_argument_that_decides(load, text, argument, choices):
    with pytest.raises(eqg.GameFileError, match=f"Choose with `{argument}=`"):
        load(text, "game.csv")
    for value, expected in choices.items():
        hints = {argument: value} | ({"decimal": ","} if value == ";" else {})
        assert load(text, "game.csv", **hints).payoffs.tolist() == expected


def test_rows_that_may_be_no_actions_are_warned_of(load):
    with pytest.warns(UserWarning, match="last row, 'Total'"):
        load(",l,r\nu,1,2\nd,3,4\nTotal,4,6", "game.csv")
    with pytest.warns(UserWarning, match="Every column is labelled 'EUR'"):
        load("x,l,r\nx,EUR,EUR\nu,1,2\nd,3,4", "game.csv")


def test_numbers_that_may_be_labels_are_warned_of(load):
    with pytest.warns(UserWarning, match="first row.*`labels=`"):
        load("0,1\n3,0\n5,1", "game.csv")
    assert load("0,1\n3,0\n5,1", "game.csv", labels="columns").payoffs[0].tolist() == DILEMMA[0]
    assert load("0,1\n3,0\n5,1", "game.csv", labels="none").payoffs.shape == (2, 3, 2)
    assert load("7,3,0\n9,5,1", "game.csv", labels="rows").payoffs[0].tolist() == DILEMMA[0]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (PLAIN.replace('"1, 1"', "1"), 3, "Column 3 should hold a pair"),
        (PLAIN.replace('"3, 3","0, 5"', "x,y"), 2, "Column 2 .* 'x'"),
        (PLAIN.replace(',"5, 0","1, 1"', ""), 3, "has nothing"),
        (PLAIN.replace('"', ""), 1, "2 labels for 4 columns.*quotes"),
        ("3,0\nx,1\n2,2", 2, "'x'"),
        ("3,0\n5,1,7\n2,2", 2, "3 cells"),
        ("3\n5,1\n2,2", 1, "nothing"),
        ('"1,5",2\n3,4', 1, "`decimal=`"),
        ("a,b\nc,d", None, "No row holds payoffs"),
        ("1e999,2", None, "overflows"),
        (b"PK\x03\x04", None, "archive"),
        (b"\xd0\xcf\x11\xe0", None, "save its sheet as CSV"),
    ],
)
def test_a_mistake_is_named_and_placed(load, text, line, cause):
    with pytest.raises(eqg.GameFileError, match=cause) as error:
        load(text, "game.csv")
    assert error.value.line == line


def test_the_size_limits_hold(load, monkeypatch):
    monkeypatch.setattr("eqgames.formats.errors.MAX_ENTRIES", 7)
    with pytest.raises(eqg.GameFileError, match="8 payoffs; the limit"):
        load(PLAIN, "game.csv")
    monkeypatch.setattr("eqgames.formats.sheets.cells.MAX_ENTRIES", 7)
    with pytest.raises(eqg.GameFileError, match="more than 14 cells"):
        load("," * 20, "game.csv")
    with pytest.raises(eqg.GameFileError, match="the limit"):
        load("2\n100000 100000\n", "game.gam")


def test_a_gam_file_lists_each_players_table_with_the_first_action_fastest(load):
    tables = np.arange(72.0).reshape(3, 2, 3, 4)
    cells = [(a, b, c) for c in range(4) for b in range(3) for a in range(2)]
    text = "3\n2 3 4\n\n" + " ".join(str(table[cell]) for table in tables for cell in cells)
    for name in ("game.GAM", "game.txt"):
        np.testing.assert_array_equal(load(text, name).payoffs, tables)
    with pytest.raises(eqg.GameFileError, match="72 payoffs in all"):
        load(text.rpartition(" ")[0], "game.gam")


@pytest.mark.filterwarnings("ignore:.*does not keep")
@pytest.mark.parametrize("name", ["game.csv", "game.TSV"])
def test_written_sheets_keep_their_payoffs_whatever_the_names(tmp_path, name):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shape = rng.integers(1, 4, size=2)

        def names(n, rng=rng):
            return [[random_name(rng), "1", "=1", "2, 3"][rng.integers(4)] for _ in range(n)]

        payoffs = np.reshape([random_payoff(rng) for _ in range(2 * shape.prod())], (2, *shape))
        game = eqg.NormalFormGame(
            payoffs.astype(float),
            player_names=names(2),
            action_names=list(map(names, shape)),
            title=names(1)[0],
        )
        eqg.save_game(game, tmp_path / name)
        np.testing.assert_array_equal(eqg.load_game(tmp_path / name).payoffs, game.payoffs)


def test_no_written_cell_is_a_formula(tmp_path):
    names = [["=1+1", "-x", "'+a"], ["@b", "+1"]]
    game = eqg.NormalFormGame(
        -np.ones((2, 3, 2)), action_names=names, player_names=["=p", "é"], title="=SUM(A1)"
    )
    eqg.save_game(game, tmp_path / "game.csv")
    rows = csv.reader(io.StringIO((tmp_path / "game.csv").read_text(encoding="utf-8-sig")))
    assert not [cell for row in rows for cell in row if cell[0] in "=+-@"]
    assert_same(eqg.load_game(tmp_path / "game.csv"), game)


def test_what_a_sheet_cannot_hold_is_said(tmp_path):
    with pytest.warns(UserWarning, match="`comment`"):
        eqg.save_game(eqg.NormalFormGame(DILEMMA, comment="kept?"), tmp_path / "game.csv")
    with pytest.raises(ValueError, match="two players"):
        eqg.save_game(eqg.NormalFormGame([[1]]), tmp_path / "game.csv")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Duel\n\n" + PLAIN, "game.csv"),
        ("x;l;r\nl;1,5;-1\nr;-1;1\n\nl;1;2\nr;3;4", "game.csv"),
        (",,Bo\n,,l,r\nAl,u,(1, 2),(3, 4)\n,d,(5, 6),(7, 8)", "game"),
        ("2\n2 2\n\n3 5 0 1 3 0 5 1\n", "game.gam"),
    ],
)
def test_a_mutated_file_gives_a_game_or_a_file_error(load, text, name):
    rng, loaded = np.random.default_rng(0), 0
    pieces = [*(bytes([c]) for c in b'",;\t\n\r ()\\/#0.-e\x00\xff'), b"", b"9" * 400, b"sep="]
    for _ in range(400):
        data = text.encode()
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(data) + 1)
            data = data[:at] + pieces[rng.integers(len(pieces))] + data[at + rng.integers(6) :]
        try:
            loaded += np.isfinite(load(data, name).payoffs).all()
        except eqg.GameFileError as error:
            assert error.cause
    assert 0 < loaded < 400


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"1,200","(1,500)"\n300,(40)', [[1200, -1500], [300, -40]]),
        ('"$1,200","($1,500)"\n-$3,$4.50', [[1200, -1500], [-3, 4.5]]),
        (',l,r\nu," $1,200.50 "," $(1,500.00)"\nd, $-   , $2 ', [[1200.5, -1500], [0, 2]]),
        ('"1,200,000","(1,500)"', [[1200000, -1500]]),
        ('"1,000","(1,500)"', [[1000, -1500]]),
        ("1.200,50 €;(1.500,25 €)", [[1200.5, -1500.25]]),
    ],
)
def test_accounting_numbers(load, text, expected):
    assert load(text, "game.csv").payoffs.tolist() == zero_sum(expected)


@pytest.mark.parametrize("text", ['"1,200","(1,500)"', '"1,200.00","(1,500.00)"', "1,200\t(1,500)"])
def test_amounts_that_may_be_pairs_are_refused(load, text):
    with pytest.raises(eqg.GameFileError, match=r"1 and 200 in a cell.*Choose with"):
        load(text, "game.csv")
    amounts = load(text, "game.csv", zero_sum=True, decimal=".")
    assert amounts.payoffs.tolist() == zero_sum([[1200, -1500]])
    assert load(text, "game.csv", zero_sum=False).payoffs.tolist() == [[[1, 1]], [[200, 500]]]


def test_one_plain_pair_settles_the_rest(load):
    game = load('In $\n"10,100","(1,500)","-1,-1"', "game.csv")
    assert game.payoffs.tolist() == [[[10, 1, -1]], [[100, 500, -1]]]


def test_a_year_in_brackets_is_no_table(load):
    assert load('Duel (2024)\n\n"3, 1"\n"0, 5"\n"2, 2"', "a.csv").payoffs.shape == (2, 3, 1)


def test_amounts_that_may_be_labels(load):
    assert load(",$1,$2\n$1,3,0\n$2,5,1", "a.csv").action_names == (("$1", "$2"),) * 2
    with pytest.warns(UserWarning, match="read as labels.*`labels=`"):
        assert load("(1),3\n(2),5", "a.csv").payoffs.shape == (2, 2, 1)
    assert load("(1),3\n(2),5", "a.csv", labels="none").payoffs[0].tolist() == [[-1, 3], [-2, 5]]


@pytest.mark.parametrize("row", ["5,2,3,4\n", 'u,"1, 2",(3, 4),"5,6","7,8"\r\n', "5 2 3 4\n\n"])
def test_an_oversized_sheet_is_refused_from_its_first_rows(load, monkeypatch, row):
    for module in ("errors", "sheets.readings"):
        monkeypatch.setattr(f"eqgames.formats.{module}.MAX_ENTRIES", 800)
    monkeypatch.setattr(readings, "_HEAD", re.compile(r"(?:.*\n){8}"))
    assert load("Plan2,,,\n" + row * 100, "a.csv").payoffs.size == 800
    if row[0] == "5" and "\n\n" not in row:
        assert load(row * 100 + "\n" + row * 100, "a.csv", zero_sum=False).payoffs.size == 800
    with pytest.raises(eqg.GameFileError, match="the limit is 800") as refusal:
        load(row * 120, "a.csv")
    assert refusal.value.line is None  # A full reading gives the table's first line.
