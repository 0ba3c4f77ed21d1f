"""Limits on the threads of BLAS, for work on which more threads would only wait for each other."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
Result = TypeVar("Result")


def on_one_thread(function: Callable[P, Result]) -> Callable[P, Result]:
    """A decorator that runs a function with one BLAS thread. It suits many small products.

    Idle BLAS threads keep their cores busy. They slow down the other BLAS, of which NumPy and SciPy each
    bring one, and on a machine with other work to do every product waits for a thread that has no core.
    """

    @wraps(function)
    def limited(*arguments: P.args, **options: P.kwargs) -> Result:
        with blas_threads(1):
            return function(*arguments, **options)

    return limited


def blas_threads(count: int) -> AbstractContextManager:
    """A context in which BLAS uses `count` threads."""
    return _thread_pools().limit(limits=count, user_api="blas")


def present_blas_threads() -> int:
    return min((pool["num_threads"] for pool in _thread_pools().select(user_api="blas").info()), default=1)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
