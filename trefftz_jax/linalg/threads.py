"""Keeping BLAS to one thread where more would only wait for each other."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
Result = TypeVar("Result")


def on_one_thread(function: Callable[P, Result]) -> Callable[P, Result]:
    """For a function that makes many small products.

    Idle BLAS threads keep their cores busy. They slow down the other BLAS, of which NumPy and SciPy each
    bring one, and on a machine with other work to do every product waits for a thread that has no core.
    """

    @wraps(function)
    def limited(*arguments: P.args, **options: P.kwargs) -> Result:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*arguments, **options)

    return limited


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
