"""Public names: compare."""
