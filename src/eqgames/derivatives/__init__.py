"""How an equilibrium moves with the parameters of its game."""
