"""Sharing the games out over processes, one on each core."""

import contextlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax


def _prepare(cache, cores=None):
    """Set up a process before JAX starts its threads."""
    if cores is not None:
        os.sched_setaffinity(0, {cores.get()})
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(cache))
    # Games of one shape share their programs, so keep even the small ones.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextlib.contextmanager
def shared_map(processes, cache):
    """A `map` whose calls run in this many processes, which keep compiled code in `cache`."""
    if processes == 1:
        _prepare(cache)
        yield map
        return
    context, cores = multiprocessing.get_context("spawn"), None
    if hasattr(os, "sched_getaffinity"):
        available, cores = sorted(os.sched_getaffinity(0)), context.Queue()
        for number in range(processes):
            cores.put(available[number % len(available)])
    with ProcessPoolExecutor(processes, context, _prepare, (cache, cores)) as pool:
        yield pool.map
