"""Games with continuous actions."""

NAMED = {}
