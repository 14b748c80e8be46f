import jaxtyping
import pytest


@pytest.fixture
def unchecked():
    """Skip the runtime type checks, which cost several times more than interval arithmetic."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)
