"""Public names: gans."""
