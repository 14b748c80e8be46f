"""Public names: finite."""
