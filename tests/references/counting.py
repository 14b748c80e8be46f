"""Watching JAX compile."""

import contextlib

import jax


@contextlib.contextmanager
def compiling_nothing():
    """Fail if anything is compiled inside the `with`."""
    compiled = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled
