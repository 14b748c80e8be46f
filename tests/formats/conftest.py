import warnings

import pytest

import eqgames as eqg


@pytest.fixture
def load(tmp_path):
    """Load a game from text or bytes."""

    def load(contents, name="given", **hints):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return eqg.load_game(path, **hints)

    return load


@pytest.fixture
def reload(tmp_path):
    """Save a game and load it again."""

    def reload(game):
        path = tmp_path / ("saved.nfg" if isinstance(game, eqg.NormalFormGame) else "saved.efg")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Labels changed")
            eqg.save_game(game, path)
        return eqg.load_game(path)

    return reload
