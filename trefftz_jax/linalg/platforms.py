"""One solver for the CPU and another for accelerators, in a program that may be lowered for either."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import platform_dependent

from .._tracing import platform
from .blocks import BlockVector, DistinctBlocks
from .solver import DirectSolver, Factors


class ByPlatform(DirectSolver):
    """Chooses a solver when the program is lowered. The other's factors are zeros that nothing reads."""

    cpu: DirectSolver
    other: DirectSolver

    @property
    def rows(self) -> int:
        return self.cpu.rows

    @property
    def likely(self) -> DirectSolver:
        """The solver for the platform in use, from which the memory is estimated."""
        return self.cpu if platform() == "cpu" else self.other

    def memory(self, n: int) -> int:
        return self.likely.memory(n)

    def factor(self, blocks: DistinctBlocks) -> tuple[Factors, Factors]:
        on_cpu = jax.jit(lambda blocks: self.cpu.factor(blocks))
        on_other = jax.jit(lambda blocks: self.other.factor(blocks))
        return (
            platform_dependent(blocks, cpu=on_cpu, default=_zeros_like(on_cpu)),
            platform_dependent(blocks, cpu=_zeros_like(on_other), default=on_other),
        )

    def substitute(self, factors: tuple[Factors, Factors], b: BlockVector) -> BlockVector:
        return platform_dependent(
            b,
            cpu=lambda b: self.cpu.substitute(factors[0], b),
            default=lambda b: self.other.substitute(factors[1], b),
        )


def _zeros_like(function: Callable[[DistinctBlocks], Factors]) -> Callable[[DistinctBlocks], Factors]:
    return lambda blocks: jax.tree.map(jnp.zeros_like, jax.eval_shape(function, blocks))
