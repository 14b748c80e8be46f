"""Solutions and checkpoints on disk."""
