"""Which solver suits which game."""
