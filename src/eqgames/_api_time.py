"""Public names: time."""
