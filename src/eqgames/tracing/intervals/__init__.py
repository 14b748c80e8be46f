"""Bounds on what a JAX program computes over a box of inputs."""
