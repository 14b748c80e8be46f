"""How does time advance?"""
