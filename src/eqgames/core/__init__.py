"""Helpers that know nothing of games. Every layer may import them."""
