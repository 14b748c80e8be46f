import pytest

import eqgames as eqg


@pytest.fixture
def load(tmp_path):
    """Load a game from text or bytes."""

    def load(contents):
        path = tmp_path / "given"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return eqg.load_game(path)

    return load


@pytest.fixture
def reload(tmp_path):
    """Save a game and load it again."""

    def reload(game):
        path = tmp_path / ("saved.nfg" if isinstance(game, eqg.NormalFormGame) else "saved.efg")
        eqg.save_game(game, path)
        return eqg.load_game(path)

    return reload
