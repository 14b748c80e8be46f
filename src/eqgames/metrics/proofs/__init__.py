"""Proven bounds on regrets, by branch and bound over each player's space."""
