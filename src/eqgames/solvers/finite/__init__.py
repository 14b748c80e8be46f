"""Solvers for finite games."""
