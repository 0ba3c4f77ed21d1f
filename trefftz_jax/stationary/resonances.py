"""`resonances`: the complex levels of an open system."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from .._aliases import CellMask
from .._tracing import AnyArray, in_full_precision, namespace, replaced
from .._tracing.arguments import count, number
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..linalg.threads import on_one_thread
from ..problem import Problem, Robin
from ..survey import Subdivision
from .aliases import ComplexScalar, Eigenvalues, Frequencies, MatrixBlocks, StateColumns, Tails
from .coefficients import why_not_hermitian
from .discretisation import Discretisation
from .first_cells import DEGREES, first_cells, resolving_waves, with_wall_layers
from .hamiltonian import Hamiltonian, kinetic_scale
from .implicit import DEGENERACY_GAP, SPARE, Eigenpairs, eigenpairs
from .layers import LayerDesign
from .leaky import ScaledHamiltonian, TooFewResonances, nearest
from .outgoing import is_absorbed, is_integrated, mismatch, physical_waves, with_true_widths, without_gain
from .refinement import AIM, DiscreteProblem, refine
from .request import StationaryRequest
from .state import State, checked_states
from .wires import WireResonances, traced_resonances

_MOST_RESONANCES = 100
# The thickness of the layers, and the length of a taper, are each doubled at most this many times.
_MOST_DOUBLINGS = 4

# The thresholds below are heuristics.

# Below this, the estimate of a layer's effect is dominated by round-off. The true error is some ten times
# less.
_LEAST_REFLECTION = 3e-7
# In 2D and 3D, and with components, the physical wave on scaled cells costs a linear solve. So the scaling is
# moved behind the sides if the waves grow by less than this factor on their way there.
_HARMLESS_GROWTH = 3.0
# A physical wave whose `mismatch` is above this is not used to estimate the cells' errors.
_MOST_MISMATCH = 0.1
# In 1D, a decaying wave is resolved down to this probability, so that a narrow resonance gets the right
# width.
_LEAST_PROBABILITY = 1e-28
# The number of energies, across the range of the resonances, at which the layers are checked to absorb.
_CHECKED_ENERGIES = 33


def resonances(
    problem: Problem,
    near: complex,
    n: int = 1,
    *,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
) -> tuple[Complex[AnyArray, " n"], list[State]]:
    """The `n` complex energies E that are nearest to `near`, the nearest first, and their states.

    A state has only outgoing waves at the `Open` sides, so its probability decays like exp(2 Im E t/ħ). It is
    normalised on the mesh. Bound states count too, with Im E = 0. Robin sides and a complex V add their loss.
    The options and the derivatives are those of `eigenstates`.
    """
    request = StationaryRequest.of("resonances", problem, tol, degree, discretisation)
    request.check_components()
    near = number(near, "near") + 0j
    n = count(n, "The number of resonances n", most=_MOST_RESONANCES)
    is_open = bool(Domain(problem).open_faces.any())
    chosen = request.fixed
    if chosen is None:
        found = _search(request, near, n)
        chosen, tails = found.settings(), found.tails
        if not request.is_traced(near):
            return checked_states(found.hamiltonian, chosen, found.values, found.vectors, tails)
    elif is_open and discretisation is None:
        chosen = _with_layers(request, chosen, near)
    is_wire = is_open and problem.spin_orbit is not None and not chosen.subdivision.sides
    chosen.check_size(problem, n + SPARE, layered=is_open and not is_wire)
    if request.is_traced(near):
        return (_traced_wire if is_wire else _traced)(chosen.refined(request.problem), near, chosen, n)
    known, energy = request.concrete_values(near)
    frequency = complex(energy / known.hbar)
    if is_wire:
        found = WireResonances(known, chosen, frequency, n, request.tol, np.zeros(0))
    else:
        found = _ScaledResonances(known, chosen, LayerDesign(frequency, request.tol, {}), n, None)
        if not is_absorbed(found.hamiltonian, found.values.real).all():
            raise ValueError(
                "Under spin-orbit coupling, these settings cannot absorb the waves of this energy. Leave "
                "them out, or take them from a call near it."
            )
    return checked_states(found.hamiltonian, chosen, found.values, found.vectors, found.tails)


def _with_layers(request: StationaryRequest, chosen: Discretisation, near: ComplexScalar) -> Discretisation:
    """Add absorbing layers to a mesh that is used as it is, unless they could not absorb the waves."""
    known, energy = request.concrete_values(near)
    layers = LayerDesign.of(
        known, known, chosen.subdivision, complex(energy / known.hbar), min(request.tol, 1e-9)
    )
    subdivision = layers.starting_late(keeps_exact=False).around(known, chosen.subdivision, chosen.degree)
    layered = Discretisation(subdivision, chosen.degree)
    return chosen if _needs_leads(known, layered, layers, np.array([layers.near.real])) else layered


def _needs_leads(
    known: Problem, layered: Discretisation, layers: LayerDesign, frequencies: Frequencies
) -> bool:
    """Whether the layers fail to absorb at some of these real frequencies, so that leads are needed."""
    if known.spin_orbit is None:
        return False
    absorbed = is_absorbed(Hamiltonian(layered.domain(layered.refined(known)), 1), frequencies)
    if not (absorbed.all() or layers.are_flat):
        raise ValueError(
            f"At E = {frequencies[~absorbed][0] * known.hbar:.6g}, spin_orbit gives a wave that leaves "
            "against its wavenumber. resonances supports that only if V is flat behind the open sides. Move "
            "them further out, or use Open(lead=True)."
        )
    return not absorbed.all()


class _ScaledResonances(DiscreteProblem):
    """The `n` resonances nearest to `layers.near` on one mesh, by complex scaling.

    The `errors` are the squared L2 errors of their states.

    Attributes:
        reflection: The estimated error that the layers cause, divided by the tolerance.
        taper_shift: How far the resonances moved when the taper was doubled, divided by the tolerance.
    """

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        layers: LayerDesign,
        n: int,
        tol: float | None,
        shorter_taper: Eigenvalues | None = None,
        coarser: DiscreteProblem | None = None,
    ) -> None:
        """`shorter_taper` are the values that were found with a taper of half the length."""
        super().__init__(problem, chosen, tol, coarser)
        self.n = n
        h = self.hamiltonian
        layered = ScaledHamiltonian.of(h)
        absorbs = any(isinstance(own, Robin) and not own.is_closed for own in self.domain.conditions)
        if self.domain.layer is None and not (absorbs or why_not_hermitian(h.coefficients.potential)):
            raise ValueError(
                "Nothing can leak from this problem. Give it Open() sides, or use `eigenstates`."
            )
        self.leaky = leaky = nearest(h.pattern, layered, layers.near, n, layers.searched)
        if len(leaky.values) < n:
            raise TooFewResonances.of(n, layers.near * problem.hbar, leaky.values * problem.hbar)
        self.values = with_true_widths(h, layered.blocks, leaky.values[:n], leaky.right[:, :n])
        farthest = complex(self.values[self.values.real.argmax()])
        self.layers = layers._replace(farthest=farthest, searched=leaky.searched)
        self.vectors = physical_waves(h, self.values, leaky.right[:, :n])
        self.mismatch = mismatch(h, self.values, self.vectors)
        # If the physical wave is itself inaccurate, refining the cells would not help, so it is not used.
        physical_vectors = self.vectors if self.mismatch < _MOST_MISMATCH else leaky.right[:, :n]
        vectors = np.hstack([leaky.right[:, :n], physical_vectors]).T.reshape(2 * n, len(h.cells), -1)
        vectors = vectors * (self.domain.physical | self.domain.unscaled)[:, None]
        vectors /= np.linalg.norm(vectors, axis=(1, 2), keepdims=True)
        self.probabilities = (abs(vectors) ** 2).sum(-1).max(0)
        self.errors = self.state_errors(vectors, leaky.scales[:n].max())
        # The cells of a padding are refined only together with the layers, so their errors count there.
        in_padding = np.sqrt(self.errors[~self.domain.physical].sum()) / layers.tol
        self.errors = self.errors * self.domain.physical
        self.allowed = (AIM * layers.tol) ** 2
        self.frequency = leaky.values[:n].real.max()
        self.reflection = max(
            (leaky.angle_shifts / leaky.scales)[:n].max() / max(layers.tol, _LEAST_REFLECTION), in_padding
        )
        self.taper_shift = np.inf if layers.are_tapered else 0.0
        if shorter_taper is not None:
            self.taper_shift = (abs(self.values - shorter_taper) / leaky.scales[:n]).max() / layers.tol
        self._shorter_taper = shorter_taper

    def marked(self) -> CellMask:
        """In 1D, also the cells across which a wave decays too steeply to keep its relative accuracy."""
        h = self.hamiltonian
        steep = (h.mean_potential - self.frequency) * self.radii**2 / h.least_a > (0.3 * self.degree) ** 2
        is_decaying = steep & (self.probabilities > _LEAST_PROBABILITY) & (self.domain.dim == 1)
        return super().marked() | (is_decaying & (self.radii > 1e-9 * self.radii.max()))[self.domain.inside]

    def finer(self) -> Subdivision:
        """The next mesh to try. This may also change the `layers`, and then returns a copy of the mesh."""
        finer = super().finer()
        starts_early = any(padding.inset for _, padding in self.subdivision.paddings)
        is_harmless = self.layers.amplification(self.values) < _HARMLESS_GROWTH
        if starts_early and is_harmless and not is_integrated(self.domain):
            self.layers = self.layers.starting_late(keeps_exact=False)
            return replaced(finer)
        if self.reflection > AIM and self.layers.thickness < 2**_MOST_DOUBLINGS and finer is self.subdivision:
            self.layers = self.layers._replace(
                thickness=2 * self.layers.thickness, growth=0.7 * self.layers.growth
            )
            return replaced(finer)
        if self.taper_shift > 1 and self.layers.taper < 2**_MOST_DOUBLINGS and finer is self.subdivision:
            self.layers, self._shorter_taper = self.layers._replace(taper=2 * self.layers.taper), self.values
            return replaced(finer)
        return finer

    def on(self, subdivision: Subdivision) -> "_ScaledResonances":
        chosen = Discretisation(self.layers.around(self.problem, subdivision, self.degree), self.degree)
        return _ScaledResonances(
            self.problem, chosen, self.layers, self.n, self.layers.tol, self._shorter_taper, self
        )

    @property
    def tails(self) -> Tails:
        return _tails(self.hamiltonian, self.leaky.right[:, : self.n], self.vectors)

    def settings(self) -> Discretisation:
        """The discretisation to hand out, which stays valid for other values of the problem's parameters."""
        treatments = self.layers.starting_late(keeps_exact=True).treatments
        paddings = tuple(
            (side, padding if treatments[side].start < 0 else padding._replace(inset=0.0))
            for side, padding in self.subdivision.paddings
        )
        chosen = Discretisation(
            replaced(self.subdivision, paddings=paddings), self.degree, self.discretisation.parts
        )
        return chosen.chosen_for(self.problem, self.tails)

    def report(self) -> None:
        """Warn if the cells, the physical waves, the taper or the layers miss the tolerance."""
        tol = self.layers.tol
        if (error := np.sqrt(self.errors.sum())) > tol:
            self.warn_unconverged("The resonances", error, tol)
        elif self.mismatch > tol:
            message = (
                f"These resonances are so broad that, far from what scatters, their states are right only to "
                f"{self.mismatch:.0e}. The energies are not affected. Bring the open sides closer."
            )
            warn(ConvergenceWarning(message))
        elif self.taper_shift > 1:
            message = (
                "The potential or the magnetic field goes on changing behind an open side, and the "
                "resonances depend on how far it is followed. Write V as a formula that is analytic out "
                "there; or use Open(lead=True), if all is meant to be flat behind the side."
            )
            warn(ConvergenceWarning(message))
        elif self.reflection > 1:
            uncertain = self.leaky.angle_shifts[: self.n].max() * self.problem.hbar
            message = (
                f"The open sides leave the resonances uncertain by {uncertain:.0e}. One is very broad, or "
                "lies at the threshold of a wave. Bring the sides closer to what scatters, or raise `tol`."
            )
            warn(ConvergenceWarning(message))


def _tails(h: Hamiltonian, scaled: StateColumns, physical_vectors: StateColumns) -> Tails:
    """For each resonance, the larger of the tails of its eigenvector and of its physical wave.

    The physical wave alone is not enough, since its growth can hide a tail near the scatterer.
    """
    tails = [h.column_tails(vectors) for vectors in (scaled, physical_vectors)]
    return namespace(tails).maximum(*tails)


@on_one_thread
def _search(request: StationaryRequest, near: ComplexScalar, n: int) -> _ScaledResonances | WireResonances:
    """Find the resonances to the tolerance: by complex scaling, or between leads where that would fail."""
    known, energy = request.concrete_values(near)
    first = first_cells(request, known, DEGREES, n)
    sloped = request.with_slopes(known, kinetic_scale(known))
    layers = LayerDesign.of(known, sloped, first.subdivision, complex(energy / known.hbar), request.tol)
    if request.is_traced(near):
        layers = layers.starting_late(keeps_exact=True)
    frequency = layers.near.real + kinetic_scale(known)
    subdivision = layers.with_nodes(known, with_wall_layers(known, first.subdivision, frequency, request.tol))
    plain = Discretisation(resolving_waves(known, subdivision, first.degree, frequency), first.degree)
    layered = Discretisation(layers.around(known, plain.subdivision, first.degree), first.degree)
    found: _ScaledResonances | WireResonances | None = _between_leads(known, plain, layered, layers, n)
    if found is None:
        found = refine(_ScaledResonances(known, layered, layers, n, request.tol))
        if _needs_leads(known, layered, layers, found.values.real):
            found = refine(WireResonances(known, plain, layers.near, n, request.tol, found.values))
    found.report()
    return found


def _between_leads(
    known: Problem, plain: Discretisation, layered: Discretisation, layers: LayerDesign, n: int
) -> WireResonances | None:
    """The resonances from the leads' exact condition if layers would fail in their range; else None."""
    near = np.array([layers.near.real])
    is_needed = _needs_leads(known, layered, layers, near)
    if known.spin_orbit is None or not layers.are_flat:
        return None
    domain = layered.domain(layered.refined(known))
    if (Hamiltonian(domain, 1).coefficients.is_gauged_away | domain.unscaled).all():
        return None
    try:
        found = refine(WireResonances(known, plain, layers.near, n, layers.tol, np.zeros(0)))
    except TooFewResonances:
        if is_needed:
            raise
        return None
    checked = near + abs(found.values - layers.near).max() * np.linspace(-1, 1, _CHECKED_ENERGIES)
    return found if _needs_leads(known, layered, layers, checked) else None


@partial(jax.jit, static_argnums=(2, 3))
@in_full_precision
def _traced(
    problem: Problem, near: ComplexScalar, chosen: Discretisation, n: int
) -> tuple[Eigenvalues, list[State]]:
    """The resonances of a traced problem with absorbing layers."""
    h = chosen.hamiltonian(problem)
    layered = ScaledHamiltonian.of(h)

    def find(blocks: MatrixBlocks, rest: ScaledHamiltonian, near: ComplexScalar) -> Eigenpairs:
        """A missing resonance is NaN if it was asked for, and infinite if it is a spare one."""
        leaky = nearest(h.pattern, rest._replace(blocks=blocks), complex(near), n)
        found = min(len(leaky.values), n + SPARE)
        values = np.where(np.arange(n + SPARE) < n, np.nan, np.inf) + 0j
        values[:found] = leaky.values[:found]
        right, left = (np.pad(v[:, :found], ((0, 0), (0, n + SPARE - found))) for v in leaky[1:3])
        return Eigenpairs(
            values, right, left, DEGENERACY_GAP[problem.mesh.dim - 1] * leaky.scales.max(initial=0)
        )

    hints = layered._replace(blocks=None), near / problem.hbar
    pairs = eigenpairs(find, h.pattern, n, jnp.asarray(layered.blocks), hints)
    values = with_true_widths(h, layered.blocks, pairs.values[:n], pairs.right[:, :n])
    values = values * jnp.where(is_absorbed(h, values.real), 1, np.nan)
    vectors = physical_waves(h, values, pairs.right[:, :n])
    return checked_states(h, chosen, values, vectors, _tails(h, pairs.right[:, :n], vectors))


@partial(jax.jit, static_argnums=(2, 3))
@in_full_precision
def _traced_wire(
    problem: Problem, near: ComplexScalar, chosen: Discretisation, n: int
) -> tuple[Eigenvalues, list[State]]:
    """The resonances of a traced problem between leads with spin-orbit coupling."""
    h = chosen.hamiltonian(problem, has_leads=True)
    values, vectors = traced_resonances(h, near / problem.hbar, n)
    return checked_states(h, chosen, without_gain(h, values), vectors, h.column_tails(vectors))
