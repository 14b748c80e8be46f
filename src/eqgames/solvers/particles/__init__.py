"""The solver for weighted particles."""
