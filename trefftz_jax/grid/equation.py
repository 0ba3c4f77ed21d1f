"""A problem's equation at the nodes of a grid, divided by ħ."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int

from .._aliases import Scalar, Times
from .._tracing import AnyArray, Module, namespace, replaced
from ..dg.norms import square
from ..mesh.locate import cells_on_lattice
from ..problem import Nonlinear, Problem, Robin
from ..problem.nonlinear import Response
from .arrays import Psi, RealAtNodes
from .box import conditions_on_sides
from .cells import CellAxis
from .fields import Field, field_of
from .gauge import Gauge, LineIntegrals
from .grid import Grid
from .kinetic import Kinetic, kinetic
from .motion import Motion
from .split import Split


class Equation(Module):
    """iψₜ = Σₖ (−i∂ₖ − qAₖ/ħ) aₖ (−i∂ₖ − qAₖ/ħ) ψ + (V + g f(|ψ|²)) ψ + s, with V, g and s divided by ħ.

    Attributes:
        a: ħ/2m. An array axis has length 1 if the mass does not vary along it. The mass may differ from node
            to node only in 1D, on an axis of cells.
        impedances: Robin's θ on the low and the high side of each axis; 0 for other conditions.
        bloch: The Bloch wavevector, if there is one.
        nonlinearity, response: g and f.
        gauges: For each axis, the gauge of a static A.
        line_integrals: For each axis, the integrals of a time-dependent A, from which `during` makes gauges.
        split: The part of V that the sweeps hold. It has a leading axis for the length classes of the slabs,
            each of which has its own mean of V.
        spin_orbit: For each axis, the spin–orbit matrix of a `CoupledEquation`.
    """

    motion: Motion
    a: Float[AnyArray, "*components axes nodes"]
    impedances: Inexact[AnyArray, "*components d 2"]
    bloch: Float[AnyArray, " d"] | None
    potential: Field
    source: Field | None
    nonlinearity: Field | None
    response: Response
    gauges: tuple[Gauge, ...] | None
    line_integrals: tuple[Field, ...] | None
    split: Split
    spin_orbit: tuple[Inexact[AnyArray, "n n"] | None, ...] | None

    @classmethod
    def of(cls, problem: Problem, motion: Motion, instants: Float[AnyArray, "lengths times"]) -> "Equation":
        """Sample a problem. V is split by its mean over the `instants` of each length class."""
        hbar, grid = problem.hbar, motion.grid
        potential = field_of(problem.potential, hbar, motion)
        mean = np.zeros((1,) * (1 + grid.dim))
        if grid.with_cells:
            mean = potential.at(instants).mean(1)
        thetas = [
            [
                [own.theta if isinstance(own, Robin) else 0.0 for own in sides]
                for sides in conditions_on_sides(part)
            ]
            for part in problem.scalar_parts
        ]
        g = np.ones(()) if isinstance(problem.nonlinearity, Nonlinear) else problem.nonlinearity

        gauges = integrals = None
        if (field := problem.vector_potential) is not None:
            integrals = tuple(LineIntegrals(field, problem.charge / hbar, motion, j) for j in range(grid.dim))
            if not field.is_timed:
                gauges, integrals = _gauges(integrals, grid, np.zeros(())), None

        return cls(
            motion=motion,
            a=hbar / (2 * _masses(problem, motion)),
            impedances=namespace(thetas).array(thetas).reshape(*grid.components, grid.dim, 2),
            bloch=problem.bloch,
            potential=potential,
            source=None if problem.source is None else field_of(problem.source, hbar, motion, "source"),
            nonlinearity=None if g is None else field_of(g, hbar, motion, "nonlinearity"),
            response=problem.density_response,
            gauges=gauges,
            line_integrals=integrals,
            split=Split.of(mean, grid),
            spin_orbit=problem.spin_orbit,
        )

    @property
    def grid(self) -> Grid:
        return self.motion.grid

    @property
    def has_field(self) -> bool:
        return self.gauges is not None or self.line_integrals is not None

    def on(self, motion: Motion) -> "Equation":
        """The same equation on another grid, whose nodes are in the same positions."""
        names = "potential", "source", "nonlinearity", "line_integrals"
        fields = {name: getattr(self, name) for name in names}
        placed = jax.tree.map(
            lambda own: own.on(motion), fields, is_leaf=lambda node: isinstance(node, Field)
        )
        return replaced(self, motion=motion, **placed)

    def of_length(self, length_class: Int[AnyArray, ""]) -> "Equation":
        """The equation with the split of just one length class."""

        def own(by_length: Inexact[AnyArray, "lengths ..."]) -> Inexact[AnyArray, "1 ..."]:
            return (
                by_length
                if len(by_length) == 1
                else namespace(by_length, length_class).asarray(by_length)[length_class][None]
            )

        return replaced(self, split=jax.tree.map(own, self.split))

    def during(self, times: Times) -> "Equation":
        """The equation with the `gauges` of a time-dependent A. They have leading axes for the times."""
        if self.line_integrals is None:
            return self
        return replaced(self, gauges=_gauges(self.line_integrals, self.grid, times))

    def bloch_along(self, j: int) -> Scalar | None:
        return self.bloch[j] if self.bloch is not None and "xyz"[j] in self.grid.topology.periodic else None

    def a_along(self, j: int) -> Float[AnyArray, "*components nodes"]:
        """ħ/2m for the motion along axis j. The last array axis has length 1 if the mass is uniform."""
        return self.a[..., j if self.a.shape[-2] > 1 else 0, :]

    def kinetic(self, j: int) -> Kinetic:
        """The kinetic matrix of axis j, which must be an axis of cells."""
        axis = self.grid.axes[j]
        assert isinstance(axis, CellAxis)
        return kinetic(
            axis, self.a_along(j), self.motion.widening(j), self.impedances[j], self.bloch_along(j)
        )

    def potential_energy(self, psi: Psi, times: Times, unit: float) -> RealAtNodes:
        """The energy density of V and of the nonlinear term. The latter is evaluated for `unit` times ψ."""
        potential = self.potential.at(times).real
        if self.nonlinearity is not None:
            potential = (
                potential + (self.nonlinearity.at(times) * self.response.mean(square(unit * psi))).real
            )
        return potential * square(psi)


def _gauges(integrals: tuple[Field, ...], grid: Grid, times: Times) -> tuple[Gauge, ...]:
    return tuple(Gauge.of(own.at(times), grid, j) for j, own in enumerate(integrals))


def _masses(problem: Problem, motion: Motion) -> Float[AnyArray, "*components axes nodes"]:
    """The masses, in the shape of `Equation.a`. Behind an open side a mass keeps its last value."""
    grid, whole = motion.grid, problem.mass_term
    lines = [axis.panels[0][:2].mean(keepdims=True) for axis in grid.axes]
    if isinstance(axis := grid.axes[0], CellAxis) and (whole.varies or np.ptp(whole.labels)):
        lines[0] = axis.nodes.clip(*axis.limits("mass"))
    cells = partial(cells_on_lattice, grid.topology, lines)
    placed = [motion.placed(j, line) for j, line in enumerate(lines)]
    axes = range(grid.dim if whole.is_anisotropic else 1)
    each = [
        part.mass_term.on_lattice(j, placed, cells).ravel() for part in problem.scalar_parts for j in axes
    ]
    xp = namespace(each)
    return xp.stack(xp.broadcast_arrays(*each)).reshape(*grid.components, len(axes), -1)
