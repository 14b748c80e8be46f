"""The solver for payoffs that jump."""
