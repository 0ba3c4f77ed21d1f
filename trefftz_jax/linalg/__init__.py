"""Block-sparse `factor` and `solve`, with implicit derivatives. Knows nothing of Schrödinger."""

from functools import lru_cache

from .blocks import Pattern
from .chain import Chain, Single
from .devices import Spread
from .dissection import Dissection
from .iterative import Iterative
from .lanes import Lanes
from .solver import DirectSolver, Solver

__all__ = [
    "Chain",
    "Dissection",
    "Pattern",
    "Single",
    "Solver",
    "Spread",
    "direct_solver",
    "iterative_solver",
]

iterative_solver = lru_cache(maxsize=16)(Iterative)


@lru_cache(maxsize=16)
def direct_solver(pattern: Pattern, n: int, lanes: int = 1) -> DirectSolver:
    """The direct solver that suits a pattern with blocks of size n; see `Lanes`."""
    if lanes > 1:
        return Lanes(direct_solver(pattern, n // lanes), lanes)
    if pattern.size == 1:
        return Single(pattern)
    return Chain(pattern) if Chain.suits(pattern) else Dissection(pattern, n)
