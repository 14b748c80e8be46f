"""The default solver for games with private information."""
