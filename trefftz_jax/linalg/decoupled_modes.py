"""A solver for matrices that fall apart into independent systems with the same pattern.

This is the case in a channel whose basis is a `Product` that ends in `Modes`: the transverse modes do not
couple. Solving them apart divides the work of factoring by the square of their number.
"""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Complex, PyTree

from .blocks import BlockVector, Pattern
from .solver import DirectSolver, Factors


class DecoupledModes(DirectSolver):
    """For matrices in which unknown i of a block couples to unknown j only if i ≡ j modulo `modes`.

    The blocks come as (ids, modes, n, n), where n counts the unknowns of one mode. Vectors keep their usual
    shape (rows, n · modes), in which the mode varies fastest.

    Attributes:
        solver: The solver for the system of one mode. It is mapped over all of them.
        modes: The number of systems.
    """

    solver: DirectSolver
    modes: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return self.solver.rows

    def memory(self, n: int) -> int:
        return self.modes * self.solver.memory(n // self.modes)

    def factor(self, blocks: Complex[Array, "ids modes n n"]) -> Factors:
        return jax.vmap(lambda own: self.solver.factor(own), 1)(blocks)

    def substitute(self, factors: Factors, b: BlockVector) -> BlockVector:
        return self._for_each_mode(lambda *own: self.solver.substitute(*own), factors, b)

    def multiply(
        self, pattern: Pattern, blocks: Complex[Array, "ids modes n n"], x: BlockVector
    ) -> BlockVector:
        return self._for_each_mode(lambda *own: self.solver.multiply(pattern, *own), blocks.swapaxes(0, 1), x)

    def _for_each_mode(
        self, function: Callable[[PyTree, BlockVector], BlockVector], matrices: PyTree, x: BlockVector
    ) -> BlockVector:
        """Apply `function` to each mode's matrices, from their first axis, and to that mode's part of x."""
        by_mode = x.reshape(len(x), -1, self.modes)
        return jax.vmap(function, (0, 2), 2)(matrices, by_mode).reshape(x.shape)
