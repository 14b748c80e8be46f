"""How is a solver run?"""
