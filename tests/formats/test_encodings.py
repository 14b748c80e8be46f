import pytest

import eqgames as eqg

FILES = {
    "game.nfg": 'NFG 1 R "" {{ "A" "B" }} {{ {{ "{}" }} {{ "x" }} }}\n1 2\n',
    "game.efg": 'EFG 2 R "" {{ "A" }} ""\np "" 1 1 "" {{ "{}" }} 0\nt "" 1 "" {{ 1 }}',
    "game.csv": ",x,y\n{},1,2\n",
}
NAMES = [
    ("Игрок", "cp1251"),
    ("玩家", "gbk"),
    ("선수", "cp949"),
    ("表", "cp932"),
    ("Zoë", "cp1252"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize(("name", "encoding"), [*NAMES, ("表", "iso2022_jp")])
def test_no_name_is_garbled_in_silence(load, file, name, encoding):
    data = FILES[file].format(name).encode(encoding)
    with pytest.raises((eqg.GameFileError, UserWarning), match="`encoding=`"):
        load(data, file)
    assert load(data, file, encoding=encoding).infosets(0)[0][1] == (name,)
    assert load(FILES[file].format(name), file).infosets(0)[0][1] == (name,)


def test_a_wrong_encoding_is_named(load):
    with pytest.raises(ValueError, match="`encoding` 'klingon'"):
        load("1,2", encoding="klingon")
    with pytest.raises(eqg.GameFileError, match="not ascii text"):
        load("é,2", encoding="ascii")


@pytest.mark.parametrize("minus", "−–")
def test_a_typeset_minus_is_one_in_numbers_alone(load, minus):
    game = load(f'NFG 1 R "a{minus}b" {{ "A" "B" }} {{ 1 1 }}\n{minus}1/2 1e{minus}1')
    assert (game.payoffs.ravel().tolist(), game.title) == ([-0.5, 0.1], f"a{minus}b")
    assert load(f"1\n2\n{minus}1 2", "game.gam").payoffs.tolist() == [[-1, 2]]
