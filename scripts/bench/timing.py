"""Wall times of JAX calls."""

import time

import jax


def seconds(f, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(f(*arguments))
    return time.perf_counter() - start


def first_and_warm(f, *arguments, repeats=7):
    """The first call, which compiles, and the shortest of the later ones."""
    return seconds(f, *arguments), min(seconds(f, *arguments) for _ in range(repeats))
