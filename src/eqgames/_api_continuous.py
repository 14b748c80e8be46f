"""Public names: continuous."""
