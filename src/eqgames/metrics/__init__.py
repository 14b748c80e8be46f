"""How far from equilibrium is a profile, and is that near enough?"""
