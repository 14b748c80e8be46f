"""Bounding a JAX program over boxes of its inputs."""
