"""Recovers two things that complex scaling hides: a resonance's physical wave, and a very small width.

Where the scaling starts within the domain, the eigenvector holds ψ at complex coordinates. The physical ψ on
those cells is found afterwards, at the energy that is then known.
"""

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._aliases import CellNumbers
from .._tracing import AnyArray, held_fixed, is_traced, namespace, scanned, summed, take
from ..basis.local_states import collocation
from ..dg.absorbing import ANGLE, layer_on
from ..dg.domain import Domain
from ..mesh.derive.layers import on_side
from . import implicit
from .aliases import Eigenvalues, LeadMatrix, MatrixBlocks, StateColumns
from .hamiltonian import Hamiltonian
from .leads import Lead
from .leaky import has_real_kinetic_energy
from .riccati import outgoing_root
from .sparse import solve_each

# A wave that decays by more than this exponent on its way to the side is integrated from the side inwards.
_STEEP_DECAY = 3.0
# If a width is below this fraction of the distance to a side's threshold, the wave behind that side is taken
# to be real, up to a constant phase.
_NARROW = 1e-4

# ψ′/ψ at one point, for each resonance.
_Ratios = Complex[AnyArray, " m"]

# The matrices that carry ψ and ψ′ across one cell.
_Transfers = Complex[AnyArray, "m 2 2"]


def is_integrated(domain: Domain) -> bool:
    """Whether the physical wave is found by integrating an ODE (a scalar in 1D), not by a linear solve."""
    return domain.dim == 1 and domain.problem.components is None


def physical_waves(
    h: Hamiltonian, values: Complex[AnyArray, " m"], vectors: Complex[AnyArray, "unknowns m"]
) -> Complex[AnyArray, "unknowns m"]:
    """The eigenvectors, with the physical wave on those cells of the domain that were scaled."""
    domain, layer = h.domain, h.domain.layer
    if not is_integrated(domain):
        return (
            _by_outer_problem(h, values, vectors) if (domain.physical & ~domain.unscaled).any() else vectors
        )
    vectors = vectors.reshape(len(h.cells), -1, len(values))
    for side, padding in layer.paddings if layer else ():
        if padding.inset:
            assert layer is not None
            cells = np.flatnonzero(layer.scaled_behind(side) & domain.physical)
            cells = cells[np.argsort(side[1] * domain.topology.centres[cells, 0])]
            waves = _waves(h, cells, side[1], values, vectors[cells[0]])
            tests = h.polynomials.values(cells, take(h.rule.points, cells)).mT
            projected = tests @ (take(h.rule.weights, cells)[..., None] * waves)
            vectors = vectors * ~np.isin(h.cells, cells)[:, None, None] + summed(
                projected, cells, len(h.cells)
            )
    return vectors.reshape(-1, len(values))


def _without_insets(h: Hamiltonian) -> Hamiltonian:
    """The Hamiltonian on the same cells, with the scaling starting only behind the sides."""
    problem, layer = h.domain.problem, h.domain.layer
    assert layer is not None
    paddings = tuple((side, padding._replace(inset=0.0)) for side, padding in layer.paddings)
    return Hamiltonian(
        Domain(problem, layer_on(problem.mesh.topology, layer.sides, paddings)), h.degree, h.parts
    )


def _by_outer_problem(h: Hamiltonian, values: Eigenvalues, vectors: StateColumns) -> StateColumns:
    """Solve for the outgoing wave on the scaled cells, with the values on the unscaled cells held fixed."""
    pattern, is_known = h.pattern, h.domain.unscaled
    blocks = _without_insets(h).blocks() * ~is_known[pattern.rows, None, None]
    identity = (pattern.rows == pattern.cols)[:, None, None] * np.eye(blocks.shape[-1])
    loads = vectors * is_known.repeat(blocks.shape[-1])[:, None]
    xp = namespace(blocks, values, vectors)
    solve = solve_each if xp is np else implicit.solve
    shifts = xp.where(is_known[pattern.rows, None], 1, -values)
    columns = [
        solve(pattern, blocks + shift[:, None, None] * identity, load[:, None])
        for shift, load in zip(shifts.T, loads.T)
    ]
    return xp.concatenate(columns, 1)


def mismatch(h: Hamiltonian, values: Eigenvalues, vectors: StateColumns) -> float:
    """The relative error with which the `physical_waves` join ψ on the unscaled cells.

    It can be large for a broad resonance, because the layer's reflection is amplified by the square of the
    wave's growth.
    """
    domain = h.domain
    if is_integrated(domain) or not (domain.physical & ~domain.unscaled).any():
        return 0.0
    matrix = h.pattern.to_scipy(_without_insets(h).blocks())
    defects = (matrix @ vectors - values * vectors).reshape(len(h.cells), -1, len(values))
    psi = vectors.reshape(defects.shape) * domain.unscaled[:, None, None]
    # The scalar product of the defect with ψ is the shift that it would give to the energy.
    shifts = abs((psi.conj() * defects).sum((0, 1))) / (abs(psi) ** 2).sum((0, 1))
    return float((shifts / abs(values - h.mean_potential[domain.unscaled].min())).max())


def _waves(
    h: Hamiltonian, cells: CellNumbers, sign: int, values: Eigenvalues, first: Complex[AnyArray, "n m"]
) -> Complex[AnyArray, "cells q m"]:
    """ψ on some cells in outward order, given its scaled coefficients on the `first` cell.

    The equation is integrated for ψ′/ψ, in the direction in which the wave grows, since that is stable.
    """
    radii = h.domain.diameters(cells)[:, None] / 2
    potential = take(h.coefficients.potential[0, 0], cells)
    squares = (values[:, None] - potential[:, None, ::sign]) / take(h.largest_a, cells)[:, None, None]
    xp = namespace(squares, radii)
    series, at_nodes = _fundamental_solutions(-squares * radii[..., None] ** 2)
    terms = series.shape[-2]
    ends = legendre.legvander([-1, 1], terms - 1)
    slopes = ends[:, :-1] @ legendre.legder(np.eye(terms))
    # Rows for ψ and ψ′, at each cell's inner and outer end.
    inner, outer = (xp.stack([ends[j] @ series, slopes[j] @ series / radii[..., None]], -2) for j in (0, 1))
    transfers = outer @ xp.linalg.inv(inner)

    def outwards(ratio: _Ratios, t: _Transfers) -> tuple[_Ratios, _Ratios]:
        return (t[:, 1, 0] + t[:, 1, 1] * ratio) / (t[:, 0, 0] + t[:, 0, 1] * ratio), ratio

    def inwards(ratio: _Ratios, t: _Transfers) -> tuple[_Ratios, _Ratios]:
        ratio = (t[:, 0, 0] * ratio - t[:, 1, 0]) / (t[:, 1, 1] - t[:, 0, 1] * ratio)
        return ratio, ratio

    turn = np.exp(1j * ANGLE)
    u, (slope,) = h.polynomials.sample(cells[:1], -sign * radii[:1, :, None])
    start, slope = u[0, 0] @ first, sign * slope[0, 0] @ first / turn
    # The outgoing root is the one that decays on the scaled line.
    k = xp.sqrt(squares + 0j)
    k = k * xp.where((k * turn).imag < 0, -1, 1)
    falls = (2 * radii * k.imag.mean(-1)).sum(0) > _STEEP_DECAY
    from_start = scanned(outwards, slope / start, transfers)[1]
    from_side = scanned(inwards, 1j * k[-1, :, -1], transfers[::-1])[1][::-1]
    ratios = xp.where(falls, from_side, from_start)

    gains = transfers[..., 0, 0] + transfers[..., 0, 1] * ratios
    amplitudes = start / np.sqrt(turn) * xp.cumprod(xp.concatenate([xp.ones_like(gains[:1]), gains[:-1]]), 0)
    mixtures = xp.linalg.solve(inner, xp.stack([amplitudes, amplitudes * ratios], -1)[..., None])
    return (at_nodes @ series @ mixtures)[..., ::sign, 0].swapaxes(1, 2)


def _fundamental_solutions(
    g: Complex[AnyArray, "... q"],
) -> tuple[Complex[AnyArray, "... terms 2"], Float[NDArray, "q terms"]]:
    """The Legendre series of two solutions of u″ = g u, given g at Gauss points.

    The second result is the matrix that maps a series to its values at those points.
    """
    starts, twice, at_nodes = (table.copy() for table in collocation(g.shape[-1]))
    matrix = np.eye(g.shape[-1]) - g[..., None] * (at_nodes @ twice)
    return starts + twice @ namespace(g).linalg.solve(matrix, g[..., None] * (at_nodes @ starts)), at_nodes


def with_true_widths(
    h: Hamiltonian,
    blocks: MatrixBlocks,
    values: Complex[AnyArray, " m"],
    vectors: Complex[AnyArray, "unknowns m"],
) -> Complex[AnyArray, " m"]:
    """The eigenvalues, with imaginary parts that are accurate even for very narrow resonances.

    A layer in which ψ only decays still adds its discretisation error to Im E, and that may be far larger
    than the width. So the width is computed as the loss in all other cells, divided by the probability.
    """
    domain, layer = h.domain, h.domain.layer
    xp = namespace(values, vectors, blocks)
    widths = values.imag
    potential = h.coefficients.potential
    couplings = [entry for (j, k), entry in potential.items() if j != k]
    if (
        layer is not None
        and has_real_kinetic_energy(domain.problem)
        and not any(map(np.iscomplexobj, couplings))
    ):
        floor = h.coefficients.lower_bound()
        is_closed: Bool[AnyArray, "cells m"] = np.zeros((len(h.cells), len(values)), bool)
        for side, _ in layer.sides:
            behind = layer.scaled_behind(side)
            cells = np.flatnonzero(behind & ~domain.physical)
            absorption = sum(abs(take(entry, cells).imag).max() for entry in potential.values())
            margins = take(floor, cells).min() - values.real
            is_narrow = (abs(values.imag) < _NARROW * margins) & (absorption == 0)
            is_closed = is_closed | (behind[:, None] & is_narrow)
        # In 2D and 3D the derivative stays that of the eigenvalue, which needs no further solve.
        psi, matrix = (vectors, blocks) if domain.dim == 1 else held_fixed((vectors, blocks))
        psi = psi.reshape(len(h.cells), -1, len(values))
        kept = psi * ~is_closed[:, None]
        losses = (take(kept, h.pattern.rows).conj() * (matrix.imag @ take(kept, h.pattern.cols))).real.sum(
            (0, 1)
        )
        # The integral of ψ² along the scaled line is that along the real one.
        tails = ((psi * psi).sum(1) * is_closed).sum(0)
        norms = (kept * kept.conj()).real.sum((0, 1)) + abs(xp.where(tails == 0, 1e-300, tails))
        widths = losses / norms if domain.dim == 1 else _with_value(widths, losses / norms)
    return without_gain(h, values.real + 1j * widths)


def is_absorbed(h: Hamiltonian, frequencies: Float[AnyArray, " m"]) -> Bool[AnyArray, " m"]:
    """At each real frequency, whether the scaling damps the outgoing waves and not the incoming ones.

    This can fail under spin-orbit coupling, where an outgoing wave may have a wavenumber that points inwards.
    """
    absorbed: Bool[AnyArray, " m"] = np.ones(len(frequencies), bool)
    layer, topology = h.domain.layer, h.domain.topology
    if layer is None or h.domain.problem.spin_orbit is None:
        return absorbed
    for side, _ in layer.sides:
        lead = Lead.of_line(h, np.flatnonzero(on_side(topology, *side)))
        arguments: tuple = held_fixed((lead.squares(frequencies), lead.spin_term))
        if namespace(arguments) is np:
            damps = _damps(*arguments)
        else:
            damps = implicit.by_callback(_damps, jax.ShapeDtypeStruct(absorbed.shape, bool), *arguments)
        absorbed = absorbed & (damps | h.coefficients.is_gauged_away[lead.cells[0]])
    return absorbed


def _damps(squares: Inexact[NDArray, "m r r"], spin_term: LeadMatrix) -> Bool[NDArray, " m"]:
    root = np.nan_to_num(outgoing_root(squares, spin_term))
    leaving, coming = (
        np.linalg.eigvals(k) * np.exp(1j * ANGLE) for k in (root - spin_term, -root - spin_term)
    )
    return leaving.imag.min(-1) > coming.imag.max(-1)


def without_gain(h: Hamiltonian, values: Complex[AnyArray, " m"]) -> Complex[AnyArray, " m"]:
    """If V has no gain anywhere, a positive Im E is round-off, and is set to zero."""
    is_passive = h.coefficients.lower_bound(lambda entry: 1j * entry).min() >= 0
    return values.real + 1j * namespace(values, is_passive).where(
        is_passive & (values.imag > 0), 0, values.imag
    )


def _with_value(quantity: Float[AnyArray, " m"], value: Float[AnyArray, " m"]) -> Float[AnyArray, " m"]:
    """An array that has the derivative of `quantity`, but equals `value`."""
    return value + (quantity - jax.lax.stop_gradient(quantity)) if is_traced(quantity) else value
