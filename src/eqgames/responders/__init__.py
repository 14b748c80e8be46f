"""How could each player deviate?"""
