import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import eqgames as eqg
from eqgames.formats import efg
from eqgames.formats.errors import MAX_BYTES
from tests.formats.samples import OUTCOME_FORM, PAYOFF_FORM, SAMPLES, TREE, assert_same

NFG = 'NFG 1 R "" { "A" "B" }\n'
EFG = 'EFG 2 R "" { "A" "B" }\n'


def test_payoff_form(load):
    game = load(PAYOFF_FORM)
    assert game.payoffs.tolist() == [
        [[1, 3, 100], [2, 0.5, 0.25]],
        [[-1, -3, -0.25], [-2, 4, 2.0**65]],
    ]
    assert game.action_names == (("1", "2"), ("1", "2", "3"))
    assert (game.title, game.comment, game.outcome_names) == ("Counts", "", None)


def test_outcome_form(load):
    game = load(OUTCOME_FORM)
    assert game.payoffs.tolist() == [[[1.5, 0, 1.5], [7, 7, 1.5]], [[-0.5, 0, -0.5], [2, 2, -0.5]]]
    assert game.outcome_names == (("draw", "", "draw"), ("win", "win", "draw"))
    assert game.action_names == (("up", "up"), ("\\alpha", "", "c:\\"))
    assert game.player_names == ("Zoë", "")
    assert (game.title, game.comment) == ('Café "duel" – €', "two\nlines")


def test_tree(load):
    game = load(TREE)
    paths = [[9, 1, 1], [-1, -1, 0], [8, 0, 1], [-5, -1.5, 0], [8, 0, 1], [-4, -0.5, 0]]
    assert game.payoffs.T.tolist() == paths
    assert [game.infosets(p) for p in range(3)] == [(("blind", ("x", "y")),), (("", ("", "")),), ()]
    root = game.tree()
    assert (root.label, root.name, root.outcome) == ("root", "deal", "ante")
    assert (root.probs, root.payoffs) == ((0.25, 0.75, 0), [-1, -1, 0])


def test_smallest_and_widest_games(load):
    assert load('NFG 1 R""{"A"}{1}5').payoffs.tolist() == [[5]]
    assert load('NFG 1 R""{"A"}{2}{}0 0').payoffs.tolist() == [[0, 0]]
    assert load('EFG 2 R""{"A"}t""0').payoffs.tolist() == [[0]]
    assert load('NFG 1 R""{' + '""' * 31 + "}{" + "1 " * 31 + "}{}0").payoffs.size == 31


def test_rationals_are_divided_before_rounding(load):
    game = load(f'NFG 1 R "" {{ "A" }} {{ 1 }} {10**400}/{4 * 10**400}')
    assert game.payoffs.tolist() == [[0.25]]


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-16 unmarked big-endian": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "UTF-16 with CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "CR": lambda text: text.replace("\n", "\r"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 3),
    "blank lines": lambda text: f"\n \n{text}\n\t\n",
    "no last line end": str.rstrip,
    "DOS end mark": lambda text: f"{text}\x1a",
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_encodings_and_line_ends_give_the_same_game(load, way):
    for text in SAMPLES.values():
        assert_same(load(SAVED_AS[way](text)), load(text))


@pytest.mark.parametrize(
    ("contents", "line", "cause"),
    [
        ("", 1, "starts with NFG or EFG, but found the end of the file"),
        ("a,b\nc,d", 1, "starts with NFG or EFG, but found 'a'"),
        (b"NFG\n\x81", 2, "save the file as UTF-8"),
        (b"PK\x03\x04", None, "archive"),
        ("NFG 2 R", 1, "version 1"),
        ("EFG 2 X", 1, "R or D"),
        ("EFG 2 R “curly”", 1, "straight quotes"),
        ('NFG 1 R "" { }', 1, "players' names"),
        (NFG + '{ 1 1 }\n"open\n1 2', 3, "never closed"),
        (NFG + "{ 2 }", 2, "2 players, but actions for 1"),
        (NFG + "{ 2 0 }", 2, "whole number from 1"),
        (NFG + "{ 1 1 }\n1", 3, "2 payoffs in all.*end of the file"),
        (NFG + "{ 1 1 }\n1,5 2,5", 3, "end of the file after all 2 payoffs"),
        (NFG + "{ 1 1 }\n1\nnan", 4, "found 'nan'"),
        (NFG + "{ 1 1 }\n1 1_0", 3, "found '1_0'"),
        (NFG + "{ 1 1 }\n1 1/0", 3, "found '1/0'"),
        (NFG + "{ 1 1 }\n1 1e999999999999", 3, "overflows float64"),
        (NFG + f"{{ 1 1 }}\n1 {10**400}/3", 3, "overflows float64"),
        (NFG + '{ 1 1 }\n{ { "" 1 } } 1', 3, "each of 2 players, but this has 1"),
        (NFG + '{ 1 1 }\n{ { "" 1 2 } }\n2', 4, "from 0 to 1, but found '2'"),
        (NFG + "{ 100000 100000 }", 2, "20,000,000,000 payoffs; the limit is 16,777,216"),
        ('NFG 1 R "" {' + '"" ' * 32 + "} {" + "1 " * 32 + "}", 1, "32 players; the limit is 31"),
        (EFG + 'x "" 0', 2, "c, p or t, but found 'x'"),
        (EFG + 'p "" 3 1 "" { "a" } 0', 2, "from 1 to 2, but found '3'"),
        (EFG + 'p "" 1 1 0', 2, "set 1 of player 1 is new here"),
        (EFG + 'p "" 1 1 "" { } 0', 2, "an action's name"),
        (EFG + 'p "" 1 1 "" { "a" "b" } 0\nt "" 0\n', 3, "another node.*end of the file"),
        (EFG + 'p "" 1 1 "" { "a" } 0\np "" 1 1 "" { "b" } 0', 3, "other actions on line 2"),
        (EFG + 'c "" 1 "" { "a" 1/2 "b" 1/3 } 0\nt "" 0\nt "" 0', 2, "sum to 0.83"),
        (EFG + 't "" 4', 2, "Outcome 4 is new here"),
        (EFG + 't "" 0 "" { 1 2 }', 2, "Outcome 0 means no payoffs"),
        (EFG + 'c "" 1 "" { "" 1 } 1 "" { 1 2 }\nt "" 1 "" { 2 1 }', 3, "other payoffs on line 2"),
        (EFG + 'c "" 1 "" { "" 1 } 1 "a" { 1 2 }\nt "" 1 "b"', 3, "another name on line 2"),
        (EFG + 'c "" 1 "" { "" 1 } 1 "" { 1e308 2 }\nt "" 1', 3, "sum along the path overflows"),
        (EFG + 't "" 0\nt "" 0', 3, "end of the file after the tree's last node"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_malformed_file_gets_its_line_and_cause(load, tmp_path, contents, line, cause):
    with pytest.raises(eqg.GameFileError, match=cause) as refusal:
        load(contents)
    place = str(tmp_path / "given") + (f", line {line}" if line else "")
    assert refusal.value.line == line
    assert str(pickle.loads(pickle.dumps(refusal.value))) == f"{place}: {refusal.value.cause}"


def test_imperfect_recall_is_refused_by_name_and_line(load):
    text = EFG + 'p "" 2 5 "lost\x1b[0m" { "a" "b" } 0\np "" 2 5 0\n' + 't "" 0\n' * 3
    with pytest.raises(eqg.ImperfectRecallError, match=r"line 2.*recall.*'lost.*'B'") as refusal:
        load(text)
    assert isinstance(refusal.value, eqg.GameFileError)
    assert (refusal.value.player, refusal.value.infoset) == (1, 5)
    assert str(refusal.value).isprintable()


def test_float32_overflow_names_the_fix(load, float32):
    with pytest.raises(eqg.GameFileError, match=r"line 3.*JAX_ENABLE_X64"):
        load(NFG + "{ 1 1 }\n1 1e39")


def test_a_missing_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        eqg.load_game(tmp_path / "absent.nfg")


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "large.nfg").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(eqg.GameFileError, match="256 MiB"):
        eqg.load_game(tmp_path / "large.nfg")


def test_oversized_trees_are_refused(load, monkeypatch):
    monkeypatch.setattr(efg, "MAX_ENTRIES", 100)
    wide = 'p "" 1 0 "" {' + ' ""' * 20 + " } 0\n"
    narrow = "".join(f'p "" 1 {n} "" {{ "" }} 0 t "" 0\n' for n in range(1, 21))
    with pytest.raises(eqg.GameFileError, match=r"line 7.*6 information sets by 20 actions"):
        load(EFG + wide + narrow)
    with pytest.raises(eqg.GameFileError, match="20 nodes, the limit for 5 players"):
        load('EFG 2 R "" { "" "" "" "" "" }' + wide)
    monkeypatch.setattr(efg, "MAX_NODES", 9)
    with pytest.raises(eqg.GameFileError, match="more than 9 nodes"):
        load(TREE)


@pytest.mark.slow
def test_a_file_ten_thousand_deep(tmp_path):
    levels = (f'p "" {n % 2 + 1} {n} "" {{ "" "" }} 1 "" {{ 1 2 }} t "" 0\n' for n in range(10_000))
    (tmp_path / "deep.efg").write_text(EFG + "".join(levels) + 't "" 0')
    script = """import eqgames as eqg
eqg.save_game(eqg.load_game("deep.efg"), "again.efg")
print(eqg.load_game("again.efg").payoffs[:, -1].tolist())"""
    # A fresh interpreter is free of the suite's type checks, which cost ten times the reading.
    environment = os.environ | {"PYTHONPATH": str(Path(eqg.__file__).parents[1])}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert printed.strip() == b"[10000.0, 20000.0]"


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize("dtype", ["?", "u1", "<i8", ">i4", "f2", "f4", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy(load, dtype, order):
    table = np.arange(12).reshape(2, 2, 3).astype(dtype, order=order)
    np.testing.assert_array_equal(load(npy(table)).payoffs, table.astype(float), strict=True)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (npy(np.eye(3)), r"save `\[A, -A\]`"),
        (npy(np.zeros((3, 2, 2))), r"not \(3, 2, 2\)"),
        (npy(np.zeros((2, 0, 2))), "non-empty"),
        (npy(1.0), r"not \(\)"),
        (npy([[1j]]), "complex128"),
        (npy(np.array([[1, None]])), "object values"),
        (npy([[1, np.nan]]), r"nan at index \(0, 1\)"),
        (npy([[1.0]])[:-1], "takes 8 bytes, but 7"),
        (npy([[1.0]])[:20], "header is damaged"),
        (npy([[1.0]]).replace(b"1), }" + b" " * 9, b"9999999999), }"), "the limit is"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_npy(load, contents, cause):
    with pytest.raises(eqg.GameFileError, match=cause):
        load(contents)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*SAMPLES, "npy"])
def test_mutated_files_give_a_game_or_the_documented_error(load, reload, kind):
    original = npy(np.ones((2, 2, 2))) if kind == "npy" else SAMPLES[kind].encode()
    pieces = b'" \\ { } , / - . ( \x00 \xff 0 1 2 7 -1 1e400 1/0 99999999999 c p t "" True'.split()
    rng = np.random.default_rng(0)
    games = 0
    for _ in range(500):
        data = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            start, source = rng.integers(len(data), size=2)
            options = [b"", rng.bytes(1), data[source : source + 20], b" ", b"\n", *pieces]
            data[start : start + rng.choice([0, 1, 1, 2, 12])] = options[rng.integers(len(options))]
        try:
            game = load(bytes(data))
        except eqg.GameFileError as error:
            assert str(error).isprintable()
            assert kind == "npy" or 1 <= error.line <= data.count(b"\n") + data.count(b"\r") + 1
        else:
            games += 1
            assert_same(reload(game), game)
    assert 10 < games < 300


def test_nodes_are_counted_outside_quotes_before_any_is_read(load, monkeypatch):
    monkeypatch.setattr(efg, "MAX_NODES", 3)
    nodes = 'p "t \\" t" 1 1 "c\np" { "t" "t\\\\" } 0\n' + 't "t" 0\n' * 2
    assert load(EFG + nodes).payoffs.shape == (2, 2)
    with pytest.raises(eqg.GameFileError, match="more than 3 nodes"):
        load(EFG + "p " + nodes)


@pytest.mark.parametrize(
    "template",
    [
        NFG + "{ 2 1 }\n@0 0.5 @3 0",
        NFG + '{ 2 1 } "" { { "" @0 0 } { "" @3 0 } } 1 2',
        EFG + 'p "" 1 1 "" { "a" "b" } 0 t "" 1 "" { @0 0 } t "" 2 "" { @3/1 0 }',
        EFG + 'p "" 1 1 "" { "a" "b" } 1 "" { @0 0 } t "" 0 t "" 2 "" { 3 0 }',
        "2\n2 1\n@0 @3 0 0",
        "@0,@3.0\n1,2",
        '"@0, 1","@3, 2"',
        npy([[10**17, 10**17 + 3]]),
    ],
    ids=range(8),
)
def test_long_numbers_that_lose_their_difference_are_named(load, template):
    contents = template.replace("@", str(10**16)) if isinstance(template, str) else template
    with pytest.warns(UserWarning, match=f"{10**17} and {10**17 + 3}"):
        load(contents)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["{!r}", "{:.17g}", "{:.18e}", "{:.20f}"])
def test_the_last_digits_of_printed_floats_are_not_warned_of(load, form):
    values = [0.3, 0.1 + 0.2, 1.0]
    assert load(",".join(map(form.format, values))).payoffs[0, 0].tolist() == values
