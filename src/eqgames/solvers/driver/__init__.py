"""`solve`: it checks arguments, places the loop on devices, and drives it."""
