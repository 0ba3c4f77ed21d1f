"""The geometry and coefficients of the cells that are computed on: the problem's, and any layer's."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import CellNumbers, CellPoints, FaceMask, FaceNumbers, Scalar, Times
from .._tracing import AnyArray, held_fixed, namespace, staged, take
from ..basis import Basis, Cell, PlaneWaves
from ..mesh import geometry
from ..mesh.labels import assign
from ..mesh.quadrature import face_rule
from ..problem import Condition, Dirichlet, Flux, Open, Problem
from ..problem.boundary import Penalty
from ..problem.problem import STEEPEST
from .absorbing import ANGLE, Layer

# The default flux treats cells below this share of the domain's size as if they had that size, since a larger
# α amplifies round-off.
_SMALLEST_FLUX_SIZE = 1e-6


class Domain:
    """A problem on the cells that are computed on, which include those of an absorbing layer.

    Cells and faces are chosen by concrete indices. The results may be traced.

    Attributes:
        parent: For each cell, the problem's cell that it is or continues.
        inside: For each of the problem's cells, its index here.
        physical: Whether each cell is one of the problem's own.
        unscaled: Whether each cell has real coordinates, as those of a padding do, and those of a layer do
            not.
    """

    def __init__(self, problem: Problem, layer: Layer | None = None) -> None:
        self.problem = problem
        self.layer = layer
        self.mass = problem.mass_term
        self.mesh = problem.mesh if layer is None else layer.derived.apply(problem.mesh)
        self.topology = self.mesh.topology
        self.dim = self.mesh.dim
        self.moved = self.mesh.moved_points is not None
        self.all_cells = np.arange(self.topology.n_cells)
        self.parent: CellNumbers = layer.derived.parent if layer else self.all_cells
        self.inside: CellNumbers = layer.inside if layer else self.all_cells
        self.physical: Bool[NDArray, " cells"] = ~layer.beyond.any(1) if layer else self.all_cells >= 0
        self.unscaled: Bool[NDArray, " cells"] = ~layer.scaled.any(1) if layer else self.physical

    @property
    def is_grid(self) -> bool:
        return self.topology.axes is not None and not self.moved

    @cached_property
    def centres(self) -> Float[AnyArray, "cells d"]:
        return self.mesh.centres

    def corners(self, cells: CellNumbers) -> Float[AnyArray, "cells pieces corners d"]:
        """The corners of the pieces that make up each cell, measured from the cell's centre."""
        return take(self.mesh.points, self.topology.pieces[cells]) - take(self.centres, cells)[:, None, None]

    def patches(self, cells: CellNumbers) -> Float[AnyArray, "cells pieces nodes d"]:
        """The nodes of each piece's map from the unit cube, measured from the cell's centre.

        They are its corners, and further nodes if the mesh has curved edges.
        """
        return self.topology.patches(self.mesh.points, cells) - take(self.centres, cells)[:, None, None]

    def diameters(self, cells: CellNumbers) -> Float[AnyArray, " cells"]:
        return geometry.diameters(self.patches(cells)) if self.moved else self.topology.diameters[cells]

    def volumes(self, cells: CellNumbers) -> Float[AnyArray, " cells"]:
        return geometry.volumes(self.patches(cells))

    def thicknesses(self, cells: CellNumbers) -> Float[NDArray, " cells"]:
        """About each cell's width if it is thin, and else its radius. The mesh must be concrete."""
        diameters = self.diameters(cells)
        return np.minimum(self.volumes(cells) / diameters ** (self.dim - 1), diameters / 2)

    def side_rule(
        self, faces: FaceNumbers, side: Int[NDArray, " faces"] | int, orders: tuple[int, ...], parts: int = 1
    ) -> tuple[Float[AnyArray, "faces q d"], Float[AnyArray, "faces q"], Float[AnyArray, "faces q d"]]:
        """A quadrature rule on faces, as seen from the cell on `side` (0 or 1).

        Returns the points, measured from that cell's centre, the weights, and that cell's outward normals.
        """
        patches = self.topology.face_patches(self.mesh.points, faces, side)
        patches = patches - take(self.centres, self.topology.face_cells[faces, side])[:, None]
        return face_rule(patches, self.topology.face_sign[faces] * (1 - 2 * side), orders, parts)

    def place(
        self,
        cells: Int[NDArray, "*cells"],
        offsets: Float[AnyArray, "... q d"],
        classes: Int[NDArray, "*cells"] | None = None,
    ) -> Float[AnyArray, "*cells q d"]:
        """The points at `offsets`, or `offsets[classes]`, from the centres of `cells`."""
        centres, offsets = staged((take(self.centres, cells), offsets))
        return centres[..., None, :] + (offsets if classes is None else take(offsets, classes))

    def a(self, cells: CellNumbers) -> Float[AnyArray, " cells"]:
        """ħ/2m, of the least mass on each cell. If the mass varies, this is only a scale."""
        least = self.mass.on(self.parent[cells])
        # The derivative of a minimum is NaN if the compiler rounds two copies of its samples differently.
        return self.problem.hbar / (2 * (held_fixed(least) if self.mass.varies else least))

    def a_at(
        self, points: Float[AnyArray, "cells ... d"], cells: CellNumbers
    ) -> Float[AnyArray, "cells ... d"]:
        """ħ/2m along each axis, at some points. An open side's value holds behind it."""
        points = self.sampling_points(points, "mass")[0] if self.mass.varies else points
        return self.problem.hbar / (2 * self.mass.at(points, self.parent[cells]))

    def a_along(self, cells: CellNumbers) -> Float[AnyArray, "cells d"]:
        """ħ/2m along each axis at the centres of cells."""
        return self.a_at(take(self.centres, cells), cells)

    def potential(
        self,
        points: Float[AnyArray, "cells ... d"],
        cells: CellNumbers,
        times: Float[AnyArray, "..."] | None = None,
    ) -> Inexact[AnyArray, "..."]:
        """V/ħ at some points: its static part, or its values at each of some `times`.

        A layer continues the values at the edge of the domain, or of its padding.
        """
        potential = self.problem.potential_term
        where = (
            self.sampling_points(points, "potential")[0] if potential.varies else points,
            self.parent[cells],
        )
        values = potential.at(*where) if times is None else potential.through(*where, times)
        return (self.problem.capped(values) if potential.varies else values) / self.problem.hbar

    def nonlinearity(
        self, points: Float[AnyArray, "cells ... d"], cells: CellNumbers, times: Times
    ) -> Inexact[AnyArray, "..."]:
        """g/ħ (…times, cells, …) at some points, continued behind open sides as V is."""
        g = self.problem.nonlinearity_term
        points = self.sampling_points(points, "nonlinearity")[0] if g.varies else points
        return g.through(points, self.parent[cells], times) / self.problem.hbar

    def continued_potential(
        self, points: CellPoints, cells: CellNumbers, angle: complex
    ) -> Complex[AnyArray, "cells q"]:
        """V/ħ at some points, continued analytically to coordinates scaled by that angle."""
        assert self.layer is not None
        xp = namespace(points, self.mesh)
        levelled = self.sampling_points(points, "potential")[0]
        coordinates = [levelled[..., axis] + 0j for axis in range(self.dim)]
        for (axis, sign), padding in self.layer.paddings:
            if padding.continued:
                node = abs(self.topology.points[:, axis] - self.layer.start((axis, sign))).argmin()
                start = self.mesh.points[node, axis]
                depths = xp.minimum(sign * (points[..., axis] - start), padding.continued)
                is_scaled = self.layer.scaled_behind((axis, sign))[cells, None]
                coordinates[axis] = xp.where(
                    is_scaled, start + sign * np.exp(1j * angle) * depths, coordinates[axis]
                )
        return (
            self.problem.potential_term.at(xp.stack(coordinates, -1), self.parent[cells]) / self.problem.hbar
        )

    def field(
        self, points: CellPoints, cells: CellNumbers, times: Times | None = None
    ) -> Float[AnyArray, "*times cells q d"] | None:
        """qA/ħ at some points: its static part, or its values at each of some `times`.

        A layer continues only the component of A along its side, so it has no magnetic field.
        """
        problem = self.problem
        if problem.vector_potential is None:
            return None
        points, slopes = self.sampling_points(points, "vector_potential")
        given = problem.vector_potential
        values = given.at(points) if times is None else given.through(points, times)
        field = problem.charge / problem.hbar * values
        if self.layer is None:
            return field
        return (
            field
            * namespace(slopes).where(self.layer.beyond[cells, None], slopes, 1)
            * ~self.layer.scaled[cells, None]
        )

    def phases(self, faces: Int[NDArray, "*faces"]) -> Complex[AnyArray, "*faces"] | None:
        """The Bloch factor from side 1 of faces to side 0: exp(ik·L) across a period L, and else 1."""
        if self.problem.bloch is None:
            return None
        corners = take(self.mesh.points, self.topology.face_nodes[faces, :, 0])
        angles = ((corners[..., 0, :] - corners[..., 1, :]) * self.problem.bloch).sum(-1)
        return namespace(angles).exp(1j * angles)

    @cached_property
    def seams(self) -> Int[NDArray, "faces d"]:
        """Integers that are equal for two faces only if their `phases` are equal for every k."""
        corners = self.topology.points[self.topology.face_nodes[:, :, 0]]
        return np.sign(corners[:, 0] - corners[:, 1]).astype(int) * (self.problem.bloch is not None)

    def side(self, axis: int, sign: int) -> Scalar:
        """The coordinate of a side of the box around the problem's own nodes."""
        nodes = take(self.problem.mesh.points, self.problem.mesh.topology.used)[:, axis]
        return nodes.max() if sign > 0 else nodes.min()

    def sampling_points(
        self, points: Float[AnyArray, "... d"], term: str
    ) -> tuple[Float[AnyArray, "... d"], Float[AnyArray, "..."]]:
        """The points at which a term is sampled in place of `points`, and the slopes of that map.

        In the domain they are the points themselves. Behind an open side they stay at the side, unless the
        term goes on there: then they level off as the side's `Padding` says. The slopes hold only behind a
        side.
        """
        if self.layer is None:
            return points, np.ones(())
        xp = namespace(points, self.problem.mesh)
        coordinates = [points[..., axis] for axis in range(self.dim)]
        slopes = [xp.zeros(points.shape[:-1])] * self.dim
        for (axis, sign), _ in self.layer.sides:
            side, padding = self.side(axis, sign), self.layer.padding((axis, sign))
            distances = sign * (coordinates[axis] - side)
            # V may jump at the side itself.
            taken, slope = -1e-12 * np.ptp(self.problem.mesh.topology.bounds[:, axis]), 0.0
            is_behind = distances > taken
            if term in padding.followed and padding.widths:
                is_behind = distances > 0
                taken, slope = padding.levelled(distances)
            coordinates[axis] = xp.where(is_behind, side + sign * taken, coordinates[axis])
            slopes[axis] = xp.where(is_behind, slope, slopes[axis])
        return xp.stack(coordinates, -1), xp.stack(slopes, -1)

    def cells(self, cells: CellNumbers, basis: Basis, duration: Scalar = 0.0) -> Cell:
        """What a basis is told about some cells, with V taken at their centres."""
        ones = np.ones(len(cells))
        scaled = self.layer.scaled[cells] if self.layer else None
        stretch: AnyArray = np.ones((len(cells), self.dim)) if scaled is None else np.exp(1j * ANGLE * scaled)
        return Cell(
            potential=self.potential(take(self.centres, cells), cells),
            a=self.a(cells),
            radius=geometry.extents(self.patches(cells)) if self.moved else self.topology.extents[cells],
            duration=duration * ones,
            hbar=self.problem.hbar * ones,
            stretch=stretch,
            label=basis.label_cells(self.problem.mesh.topology)[self.parent[cells]],
            a_along=None if self.mass.is_plain else self.a_along(cells),
        )

    def cell_keys(self, basis: Basis) -> list[Int[NDArray, "cells ..."] | Bool[NDArray, "cells d"]]:
        """Arrays of integers. Two cells for which all of them agree can share their work."""
        problem = self.problem
        varies = problem.potential_term.varies or self.mass.varies or problem.vector_potential is not None
        if self.moved or varies:
            return [self.all_cells]
        own = basis.label_cells(problem.mesh.topology), self.mass.labels, problem.potential_term.labels
        scaled = [self.layer.scaled] if self.layer else []
        return [self.topology.cell_class, *(key[self.parent] for key in own), *scaled]

    @cached_property
    def conditions(self) -> list[Condition]:
        """The boundary conditions, in the order of `face_labels`. The wall behind a layer comes last."""
        named = self.problem.boundary
        wall = Dirichlet()
        return [wall if isinstance(named[name], Open) else named[name] for name in sorted(named)] + [wall]

    @cached_property
    def face_labels(self) -> Int[NDArray, " faces"]:
        """Each face's place in `conditions`, or -1 between cells."""
        if self.layer is None:
            return self.problem.face_labels()
        topology = self.topology
        names = sorted(self.problem.boundary)
        labels = assign(names, topology.boundary, len(topology.outer), "boundary", "faces")
        middles = topology.points[topology.face_nodes[:, 0]].mean(1)
        behind = np.zeros(len(labels), bool)
        for (axis, sign), widths in self.layer.sides:
            behind |= sign * middles[:, axis] > (sign * topology.bounds[:, axis]).max() - 1e-6 * widths[-1]
        return np.where(topology.outer, np.where(behind, len(names), labels), -1)

    @cached_property
    def open_faces(self) -> FaceMask:
        """The mask of the faces under an `Open` condition. A layer leaves none."""
        named = self.problem.boundary
        return np.isin(
            self.face_labels, [i for i, name in enumerate(sorted(named)) if isinstance(named[name], Open)]
        )

    def pin(self, flux: Flux, basis: Basis, cells: CellNumbers) -> Flux:
        """`flux` with its wavenumber filled in from the basis on `cells`, if its defaults need one."""
        if isinstance(basis, PlaneWaves) or flux.wavenumber is not None:
            return flux
        wavenumber = basis.reach(self.cells(cells, basis)).wavenumber
        return Flux(flux.alpha, flux.beta, flux.delta, wavenumber=namespace(wavenumber).max(wavenumber))

    def penalty(self, flux: Flux, faces: FaceNumbers, basis: Basis, degree: int) -> Penalty:
        """The parameters on faces of a flux that has been through `pin`, for a basis of the given degree.

        Beside a wall the wavenumber is at least the rate of decay in the wall. A face then reflects like the
        wall, to first order, even if the cell behind it is far too thick to resolve the decay.
        """
        first, second = self.topology.face_cells[faces].T
        second = np.where(second < 0, first, second)
        h = namespace(self.mesh).minimum(self.diameters(first), self.diameters(second))
        kappa = None
        if flux.wavenumber is not None:
            least = _SMALLEST_FLUX_SIZE * np.ptp(self.topology.bounds, axis=0).max()
            decays = [self.decay(cells, basis.wall_energy) for cells in (first, second)]
            xp = namespace(h, flux, decays)
            kappa = xp.maximum(2 * max(degree, 1) / xp.maximum(h, least), flux.wavenumber)
            kappa = xp.maximum(kappa, xp.maximum(*decays))
        if self.mass.is_plain:
            return flux.penalty(h, (self.a(first) + self.a(second)) / 2, kappa)
        normals = self.side_rule(faces, 0, (1,) * (self.dim - 1))[2][:, 0]
        return flux.penalty(h, (normals**2 * (self.a_along(first) + self.a_along(second))).sum(-1) / 2, kappa)

    def penalty_at_points(
        self, flux: Flux, faces: FaceNumbers, basis: Basis, degree: int, orders: tuple[int, ...]
    ) -> Penalty:
        """The `penalty` (faces, q) at the points of a `side_rule`, or (faces, 1) if the mass `is_plain`.

        Only a = Σₖ nₖ²aₖ varies along a face. In a boundary condition, ∂ₙψ stands for q/a.
        """
        penalty = Penalty(*(value[:, None] for value in self.penalty(flux, faces, basis, degree)))
        if self.mass.is_plain:
            return penalty
        cells = self.topology.face_cells[faces, 0]
        offsets, _, normals = self.side_rule(faces, 0, orders)
        # The mass may jump on the face itself.
        a = self.a_at(self.place(cells, offsets * (1 - 1e-11)), cells)
        return penalty._replace(a=(normals**2 * a).sum(-1))

    def decay(self, cells: CellNumbers, energy: Scalar | None) -> Float[AnyArray, " cells"] | float:
        """The rate at which a wave of some energy decays at the centres of cells."""
        if energy is None:
            return 0.0
        excess = self.potential(take(self.centres, cells), cells).real - energy / self.problem.hbar
        xp = namespace(excess, self.a(cells))
        most = STEEPEST / np.ptp(self.topology.bounds, axis=0).max()
        return xp.sqrt(xp.clip(excess / self.a(cells), 1e-30, most**2))
