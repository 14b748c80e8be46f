"""Public names: formats."""

from eqgames.formats.errors import GameFileError
from eqgames.formats.files import load_game, save_game
from eqgames.formats.openspiel import from_openspiel, to_openspiel_policy

__all__ = ["GameFileError", "from_openspiel", "load_game", "save_game", "to_openspiel_policy"]
