"""Sharing the games out over processes, one on each core."""

import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks.reproduce.cells import run_game


def _prepare(cache, cores=None):
    """Set up a process before JAX starts its threads."""
    if cores is not None:
        os.sched_setaffinity(0, {cores.get()})
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(cache))
    # Games of one shape share their programs, so keep even the small ones.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def run_games(folder, experiments, processes):
    """Run what is unfinished. A game stays in one process, so its methods are timed alike."""
    run, cache = functools.partial(run_game, folder), folder / "compiled"
    if processes == 1:
        _prepare(cache)
        for experiment in experiments:
            run(experiment)
        return
    context, cores = multiprocessing.get_context("spawn"), None
    if hasattr(os, "sched_getaffinity"):
        available, cores = sorted(os.sched_getaffinity(0)), context.Queue()
        for number in range(processes):
            cores.put(available[number % len(available)])
    with ProcessPoolExecutor(processes, context, _prepare, (cache, cores)) as pool:
        list(pool.map(run, experiments))
