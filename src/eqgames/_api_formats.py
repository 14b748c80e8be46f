"""Public names: formats."""
