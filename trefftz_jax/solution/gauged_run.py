"""A run on cells whose vector potential depends on time, so that each slab has a gauge of its own.

`dg.changing_field` describes the gauge and its coordinates ξ.
"""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import Times
from .._tracing import AnyArray, namespace, replaced, take
from ..dg.changing_field import gauge_coordinates
from ..problem import Problem
from .run import PsiValues, When
from .slab_run import SlabRun


class GaugedRun(SlabRun):
    """ψ is exp(iκ·ξ) times the cells' functions. The last d coefficients of each cell are its slab's κ."""

    def _shift(self, t: When) -> Float[AnyArray, "*t d"]:
        """The gauge's κ in the slab of each time."""
        row = self.find(t).row
        return (
            namespace(self.coefficients, row)
            .asarray(self.coefficients)[row, 0, -self.problem.mesh.dim :]
            .real
        )

    def _values(
        self,
        offsets: Float[AnyArray, "patches q d"],
        patches: Int[NDArray, "..."],
        cells: Int[AnyArray, "..."],
        t: When,
        derivative: str | None,
    ) -> PsiValues:
        domain = self.domain
        ungauged = replaced(self, coefficients=self.coefficients[..., : -domain.dim])
        values = super(GaugedRun, ungauged)._values(offsets, patches, cells, t, derivative)
        points = take(domain.centres, cells)[..., None, :] + take(offsets, patches)
        angles = (gauge_coordinates(domain, points) * self._shift(t)[..., None, :]).sum(-1, keepdims=True)
        return values * namespace(angles).exp(1j * angles).astype(np.result_type(values.dtype, np.complex64))

    def _field_change(self, x: Float[AnyArray, "... d"], t: Times) -> Float[AnyArray, "... d"]:
        """Here κ is subtracted too, since the gauge accounts for that part of the change."""
        return super()._field_change(x, t) - self._shift(t)


def run_type(problem: Problem) -> type[SlabRun]:
    """The class of the run that a march on cells gives for a scalar problem."""
    return GaugedRun if problem.field_is_timed else SlabRun
