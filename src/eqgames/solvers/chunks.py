"""Driving the loop from the host in short chunks, for a progress bar and for Ctrl-C."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from eqgames.core.checks import is_traced
from eqgames.core.trees import take
from eqgames.solvers.loop import Job, Run, finish, proceed
from eqgames.solvers.solution import History, Solution

_CHUNK_SECONDS = 0.25
_CHUNK_ROWS = 128


def run_in_chunks(job: Job, run: Run) -> Solution:
    """Do the job with a progress bar. Where the chunks end does not change the answer."""
    schedule = job.schedule
    rows = min(schedule.records, _CHUNK_ROWS)
    position, length = int(_concrete(run.position)), 1
    pieces: list[History] = []
    with tqdm(total=schedule.steps, unit="step", unit_scale=True, leave=False) as bar:
        while position < schedule.steps:
            first_slot = schedule.slot(position + 1)
            room = (first_slot + rows - 1) * schedule.record_every
            until = min(position + length, room, schedule.steps)
            started = time.perf_counter()
            run, history = proceed(job, run, jnp.int32(until), rows)
            jax.block_until_ready(_concrete(run))
            speed = (until - position) / max(time.perf_counter() - started, 1e-6)
            length = max(1, min(4 * length, int(_CHUNK_SECONDS * speed)))
            end_slot = schedule.records if until == schedule.steps else schedule.slot(until + 1)
            pieces.append(take(jax.device_get(history), slice(end_slot - first_slot)))
            position = until
            bar.update(position - bar.n)
    history = jax.tree.map(
        lambda *xs: jnp.asarray(np.concatenate(xs)) if eqx.is_array(xs[0]) else xs[0], *pieces
    )
    return finish(job, run, history)


def _concrete(tree):  # noqa
    if is_traced(tree):
        raise ValueError("`progress` needs the host, so it cannot be used under jit, vmap or grad.")
    return tree
