"""Passes over JAX's programs, and every use of the internals of JAX, XLA and Optax."""

from eqgames.compile.lapack import avoid_deadlocks

avoid_deadlocks()
