"""The paper's GANs."""

NAMED = {}
