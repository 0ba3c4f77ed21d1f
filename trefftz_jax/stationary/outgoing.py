"""What complex scaling hides of a resonance: its wave where the domain was scaled, and a very small width."""

import jax
import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed, is_traced, namespace, scanned, summed, take
from ..basis.local_states import collocation
from ..dg.absorbing import ANGLE, layer_on
from ..dg.domain import Domain
from ..mesh.derive.layers import on_side
from . import implicit
from .hamiltonian import Hamiltonian
from .leads import Lead
from .leaky import has_no_currents
from .riccati import outgoing_root
from .sparse import solve_each

# A wave that falls by more than this exponent on its way to the side is integrated from the side inwards.
_FALLS = 3.0
# A width under this share of the distance to a side's threshold leaves the wave there real, up to one phase.
_NARROW = 1e-4


def is_integrated(domain: Domain) -> bool:
    """Whether the true wave comes from an ordinary differential equation, and not from an outer problem."""
    return domain.dim == 1 and domain.problem.components is None


def restored(h: Hamiltonian, values: AnyArray, vectors: AnyArray) -> AnyArray:
    """The `vectors` (unknowns, m) of those eigenvalues, with the true wave where the domain was scaled."""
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
            own = tests @ (take(h.rule.weights, cells)[..., None] * waves)
            vectors = vectors * ~np.isin(h.cells, cells)[:, None, None] + summed(own, cells, len(h.cells))
    return vectors.reshape(-1, len(values))


def _without_insets(h: Hamiltonian) -> Hamiltonian:
    """On the same cells, with the scaling starting only behind the sides."""
    problem, layer = h.domain.problem, h.domain.layer
    assert layer is not None
    paddings = tuple((side, own._replace(inset=0.0)) for side, own in layer.paddings)
    return Hamiltonian(
        Domain(problem, layer_on(problem.mesh.topology, layer.sides, paddings)), h.degree, h.parts
    )


def _by_outer_problem(h: Hamiltonian, values: AnyArray, vectors: AnyArray) -> AnyArray:
    """The wave that goes out from the unscaled cells, at the energy that has been found."""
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


def mismatch(h: Hamiltonian, values: NDArray, vectors: NDArray) -> float:
    """How far `restored` vectors are from joining the cells that were never scaled, relative to ψ there.

    The outer problem amplifies the layer's reflection by the square of the wave's growth.
    """
    domain = h.domain
    if is_integrated(domain) or not (domain.physical & ~domain.unscaled).any():
        return 0.0
    matrix = h.pattern.to_scipy(_without_insets(h).blocks())
    defects = (matrix @ vectors - values * vectors).reshape(len(h.cells), -1, len(values))
    psi = vectors.reshape(defects.shape) * domain.unscaled[:, None, None]
    # Tested with ψ itself, the defect is the shift that it would give to the energy.
    shifts = abs((psi.conj() * defects).sum((0, 1))) / (abs(psi) ** 2).sum((0, 1))
    return float((shifts / abs(values - h.means[domain.unscaled].min())).max())


def _waves(h: Hamiltonian, cells: NDArray, sign: int, values: AnyArray, first: AnyArray) -> AnyArray:
    """ψ (cells, points, m) on some cells in outward order, from its scaled coefficients on the `first`.

    The equation is integrated for ψ′/ψ, in the direction in which the wave grows, since that is stable.
    """
    radii = h.domain.diameters(cells)[:, None] / 2
    potential = take(h.coefficients.potential[0, 0], cells)
    squares = (values[:, None] - potential[:, None, ::sign]) / take(h.a, cells)[:, None, None]
    xp = namespace(squares, radii)
    series, at_nodes = _fundamental_solutions(-squares * radii[..., None] ** 2)
    terms = series.shape[-2]
    ends = legendre.legvander([-1, 1], terms - 1)
    slopes = ends[:, :-1] @ legendre.legder(np.eye(terms))
    # Rows for ψ and ψ′, at each cell's inner and outer end.
    inner, outer = (xp.stack([ends[j] @ series, slopes[j] @ series / radii[..., None]], -2) for j in (0, 1))
    transfers = outer @ xp.linalg.inv(inner)

    def outwards(ratio: AnyArray, t: AnyArray) -> tuple[AnyArray, AnyArray]:
        return (t[:, 1, 0] + t[:, 1, 1] * ratio) / (t[:, 0, 0] + t[:, 0, 1] * ratio), ratio

    def inwards(ratio: AnyArray, t: AnyArray) -> tuple[AnyArray, AnyArray]:
        ratio = (t[:, 0, 0] * ratio - t[:, 1, 0]) / (t[:, 1, 1] - t[:, 0, 1] * ratio)
        return ratio, ratio

    turn = np.exp(1j * ANGLE)
    u, (slope,) = h.polynomials.sample(cells[:1], -sign * radii[:1, :, None])
    start, slope = u[0, 0] @ first, sign * slope[0, 0] @ first / turn
    # Of the two roots, that one goes out which decays on the scaled line.
    k = xp.sqrt(squares + 0j)
    k = k * xp.where((k * turn).imag < 0, -1, 1)
    falls = (2 * radii * k.imag.mean(-1)).sum(0) > _FALLS
    from_start = scanned(outwards, slope / start, transfers)[1]
    from_side = scanned(inwards, 1j * k[-1, :, -1], transfers[::-1])[1][::-1]
    ratios = xp.where(falls, from_side, from_start)

    gains = transfers[..., 0, 0] + transfers[..., 0, 1] * ratios
    amplitudes = start / np.sqrt(turn) * xp.cumprod(xp.concatenate([xp.ones_like(gains[:1]), gains[:-1]]), 0)
    mixtures = xp.linalg.solve(inner, xp.stack([amplitudes, amplitudes * ratios], -1)[..., None])
    return (at_nodes @ series @ mixtures)[..., ::sign, 0].swapaxes(1, 2)


def _fundamental_solutions(g: AnyArray) -> tuple[AnyArray, NDArray]:
    """The Legendre series (…, terms, 2) of two solutions of u″ = g u, from g (…, points) at Gauss's points.

    The second result takes a series to its values at those points.
    """
    starts, twice, at_nodes = (table.copy() for table in collocation(g.shape[-1]))
    matrix = np.eye(g.shape[-1]) - g[..., None] * (at_nodes @ twice)
    return starts + twice @ namespace(g).linalg.solve(matrix, g[..., None] * (at_nodes @ starts)), at_nodes


def with_true_widths(h: Hamiltonian, blocks: AnyArray, values: AnyArray, vectors: AnyArray) -> AnyArray:
    """The eigenvalues of the `blocks`, free of what the layers add where no wave leaves, and free of gain.

    A layer in which ψ only decays adds its own error to Im E, and that may be far over a narrow width. So the
    width is taken from the losses everywhere else, over the probability.
    """
    domain, layer = h.domain, h.domain.layer
    xp = namespace(values, vectors, blocks)
    widths = values.imag
    potential = h.coefficients.potential
    couplings = [own for (j, k), own in potential.items() if j != k]
    if layer is not None and has_no_currents(domain.problem) and not any(map(np.iscomplexobj, couplings)):
        floor = h.coefficients.lower_bound()
        is_closed: AnyArray = np.zeros((len(h.cells), len(values)), bool)
        for side, _ in layer.sides:
            behind = layer.scaled_behind(side)
            cells = np.flatnonzero(behind & ~domain.physical)
            absorption = sum(abs(take(own, cells).imag).max() for own in potential.values())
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


def is_absorbed(h: Hamiltonian, frequencies: AnyArray) -> AnyArray:
    """At each of some real frequencies, whether the scaling damps just those waves that leave.

    Under spin-orbit coupling, one may leave with a wavenumber that points inwards.
    """
    absorbed: AnyArray = np.ones(len(frequencies), bool)
    layer, topology = h.domain.layer, h.domain.topology
    if layer is None or h.domain.problem.spin_orbit is None:
        return absorbed
    for side, _ in layer.sides:
        lead = Lead.of_line(h, np.flatnonzero(on_side(topology, *side)))
        arguments: tuple = held_fixed((lead.squares(frequencies), lead.drift))
        if namespace(arguments) is np:
            damps = _damps(*arguments)
        else:
            damps = implicit.by_callback(_damps, jax.ShapeDtypeStruct(absorbed.shape, bool), *arguments)
        absorbed = absorbed & (damps | h.coefficients.is_gauged_away[lead.cells[0]])
    return absorbed


def _damps(squares: NDArray, drift: NDArray) -> NDArray:
    root = np.nan_to_num(outgoing_root(squares, drift))
    leaving, coming = (np.linalg.eigvals(k) * np.exp(1j * ANGLE) for k in (root - drift, -root - drift))
    return leaving.imag.min(-1) > coming.imag.max(-1)


def without_gain(h: Hamiltonian, values: AnyArray) -> AnyArray:
    """Where V amplifies nothing, a positive imaginary part is round-off."""
    is_passive = h.coefficients.lower_bound(lambda own: 1j * own).min() >= 0
    return values.real + 1j * namespace(values, is_passive).where(
        is_passive & (values.imag > 0), 0, values.imag
    )


def _with_value(quantity: AnyArray, value: AnyArray) -> AnyArray:
    """With the derivative of the first, and the value of the second."""
    return value + (quantity - jax.lax.stop_gradient(quantity)) if is_traced(quantity) else value
