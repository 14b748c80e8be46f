"""How far from equilibrium is a profile?"""
