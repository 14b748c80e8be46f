"""Solvers for games with shared constraints."""
