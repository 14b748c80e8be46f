"""The command line."""

from eqgames.cli.program import main

__all__ = ["main"]
