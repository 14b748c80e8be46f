"""Proven bounds on regrets, by interval arithmetic and branch and bound."""
