"""Public names: dynamics."""
