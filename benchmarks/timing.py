"""Timing that the speed benchmarks share."""

import time

import jax
import numpy as np


def seconds(function, *args):
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - began, result


def numpy_valued(function):
    compiled = jax.jit(function)
    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


def race(runs, argument, rounds=3):
    """Return each run's first time, median warm time and result. The runs take turns."""
    first = {name: seconds(run, argument) for name, run in runs.items()}
    warm = {name: [] for name in runs}
    while min(map(len, warm.values())) < rounds or sum(map(sum, warm.values())) < 2:
        for name, run in runs.items():
            warm[name].append(seconds(run, argument)[0])
    return {name: (first[name][0], np.median(warm[name]), first[name][1]) for name in runs}
