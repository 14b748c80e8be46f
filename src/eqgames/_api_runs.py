"""Public names: runs."""
