"""Checking a function's interval program against the values that JAX computes."""

import jax
import jax.numpy as jnp
import numpy as np

from eqgames.numerics.intervals.arithmetic import Interval, point
from eqgames.numerics.intervals.graph import Graph
from eqgames.numerics.intervals.program import Program
from eqgames.numerics.intervals.reader import read

INPUTS, BOXES, SAMPLES = 3, 96, 8


def program_of(function):
    graph = Graph()
    inputs = np.array([graph.leaf("input", i) for i in range(INPUTS)])
    (output,) = read(jax.make_jaxpr(function)(jnp.zeros(INPUTS)), graph, [inputs])
    return Program(graph, int(output), INPUTS)


def boxes_and_samples(rng):
    """Boxes of all widths, many of which end at round numbers, and places in each."""
    shape = INPUTS, BOXES
    start = np.where(
        rng.random(shape) < 0.5, rng.integers(-4, 5, shape) / 2, rng.normal(size=shape)
    )
    widths = 10 ** rng.uniform(-6, 0.7, BOXES) * rng.random(shape) * (rng.random(shape) < 0.8)
    low, high = np.sort([start, start + widths * rng.choice([-1, 1], shape)], axis=0)
    low, high = (np.asarray(jnp.asarray(end), float) for end in (low, high))
    fractions = np.clip(rng.uniform(-0.5, 1.5, (SAMPLES, *shape)), 0, 1)
    samples = np.asarray(jnp.asarray(np.clip(low + fractions * (high - low), low, high)), float)
    return Interval(low, high), samples


def computed(function, samples):
    rows = jnp.asarray(samples.transpose(0, 2, 1).reshape(-1, INPUTS))
    return np.asarray(jax.vmap(function)(rows), float).reshape(SAMPLES, BOXES)


def assert_encloses(function, rng, rounding=0.0):
    """Every value lies in its box's interval, and every difference within the gradient's reach.

    Returns the share of single points at which the bounds are finite and close.
    """
    program, (boxes, samples) = program_of(function), boxes_and_samples(rng)
    values = computed(function, samples)
    with np.errstate(all="ignore"):
        (low, high), gradient, continuous = program.enclose(boxes)
        slack = rounding * (1 + np.abs(np.nan_to_num(values)))
        assert (np.isnan(low) == np.isnan(high)).all()
        assert (np.isnan(low) | ((low - slack <= values) & (values <= high + slack))).all()

        here, there = (program.enclose(point(samples[i])).value for i in (0, 1))
        moves = samples[1] - samples[0]
        ends = np.where(moves != 0, np.array(gradient) * moves, 0)
        least, most = ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)
        margin = 1e-12 * np.abs(ends).sum(axis=(0, 1))
        assert not (continuous & (there.low - here.high > most + margin)).any()
        assert not (continuous & (there.high - here.low < least - margin)).any()
        defined = np.isfinite(values[0])
        close = here.high - here.low <= 1e-6 * (1 + np.abs(values[0]))
    return close[defined].mean() if defined.any() else 1.0
