"""Tests run in float64, with implicit rank promotion refused."""

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the suite's time, and optimising is most of compiling.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32():
    """Run one test with JAX's default precision."""
    with jax.enable_x64(False):
        yield
