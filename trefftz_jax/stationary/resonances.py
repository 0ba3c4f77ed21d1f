"""`resonances`: the complex levels of an open system."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, in_full_precision, replaced
from .._tracing.arguments import count, number
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..linalg.threads import on_one_thread
from ..mesh.derive import box_sides
from ..mesh.derive.layers import on_side
from ..problem import Problem, Robin
from ..survey import Subdivision, with_skins
from .discretisation import Discretisation, Request
from .eigen import BLUR, DEGREES, TOLS
from .hamiltonian import Hamiltonian
from .implicit import SPARE, Pairs, eigenpairs
from .leaky import Layered, nearest
from .plains import Plains
from .spectrum import AIM
from .state import State, states_of
from .trial import Trial, first_cells, holding, refined, slowest

_MOST_RESONANCES = 100
# In 1D, 2D and 3D: the layers also absorb waves so many times as long as those of the energy asked for.
_LONGER = 8, 2, 1
_MOST_THICKENINGS = 4
# Under this, round-off blurs the measure of a layer's effect. The true error is some ten times less.
_LEAST_ECHO = 3e-7
# In 1D a decay is resolved down to this probability, so that a narrow resonance gets its width.
_FAINT = 1e-28


def resonances(
    problem: Problem,
    near: complex,
    n: int = 1,
    *,
    tol: float | None = None,
    degree: int | None = None,
    discretisation: Discretisation | None = None,
) -> tuple[AnyArray, list[State]]:
    """The `n` complex energies E that are nearest to `near`, the nearest first, and their states.

    A state has only outgoing waves at the `Open` sides, so its probability decays like exp(2 Im E t/ħ). It is
    normalised on the mesh. Bound states count too, with Im E = 0. Robin sides and a complex V add their loss.
    The options and the derivatives are those of `eigenstates`.
    """
    request = Request.of("resonances", problem, tol, degree, discretisation, TOLS)
    near = number(near, "near") + 0j
    n = count(n, "The number of resonances n", most=_MOST_RESONANCES)
    is_open = bool(Domain(problem).open_faces.any())
    chosen = request.fixed
    if chosen is None:
        found = _search(request, near, n)
        chosen = found.discretisation.chosen_for(found.problem, found.tails)
        if not request.is_traced(near):
            return found.result(chosen)
    elif is_open and discretisation is None:
        known, energy = request.known(near)
        layers = _Layers(complex(energy / known.hbar), min(request.tol, 1e-9))
        chosen = Discretisation(layers.around(known, chosen.subdivision, chosen.degree), chosen.degree)
    chosen.check_room(n + SPARE, layered=is_open)
    if request.is_traced(near):
        return _traced(chosen.refined(request.problem), near, chosen, n)
    known, energy = request.known(near)
    return _Resonant(known, chosen, _Layers(complex(energy / known.hbar), request.tol), n, None).result(
        chosen
    )


class _Layers(NamedTuple):
    """How to lay layers around a mesh, for waves of about the frequency `near`.

    Each cell is `growth` times as wide as the layer is deep there. So all wavelengths are treated alike, and
    a layer that is twice as `thick` costs only a cell or two. If values will be `traced`, the layers must
    do without `Plains`, since V's derivative need not be flat where V is. An earlier trial found the
    `farthest` resonance, after it had `searched` so many eigenvalues.
    """

    near: complex
    tol: float
    traced: bool = False
    farthest: complex | None = None
    searched: int = 0
    thick: float = 1.0
    growth: float = 1.0

    def around(self, problem: Problem, subdivision: Subdivision, degree: int) -> Subdivision:
        domain = Domain(subdivision.of(problem))
        topology = domain.topology
        size = np.ptp(topology.bounds, axis=0).max()
        sides = []
        for axis, sign in box_sides(topology, domain.open_faces):
            cells = topology.face_cells[on_side(topology, axis, sign), 0]
            edge = np.asarray(domain.centres)[cells]
            edge[:, axis] = (sign * np.asarray(domain.mesh.points)[topology.used, axis]).max() * sign
            potential = domain.potential(edge - 1e-9 * (edge - np.asarray(domain.centres)[cells]), cells)
            # Where V is high the waves are short, or decay at once.
            low = potential.real.argmin()
            frequencies = np.array([self.near, self.farthest or self.near])
            k_near, k_farthest = np.sqrt(abs(frequencies - potential[low]) / domain.a(cells)[low])
            typical = k_near + 0.1 / size
            shortest = max(typical, k_farthest)
            needed = np.log(1 / self.tol) / (2 * np.sin(ANGLE) * typical) * _LONGER[domain.dim - 1]
            widths = [self.growth * min(np.median(topology.diameters[cells]), degree / (4 * shortest))]
            while sum(widths) < self.thick * max(needed, size / 4) or len(widths) < 3:
                widths.append(max(widths[0], self.growth * sum(widths)))
            sides.append(((axis, sign), tuple(map(float, widths))))
        return replaced(subdivision, sides=tuple(sides) or None)


class _Resonant(Trial):
    """The `n` resonances nearest to `layers.near`. The errors are the squares of those of their states."""

    def __init__(
        self, problem: Problem, chosen: Discretisation, layers: _Layers, n: int, tol: float | None
    ) -> None:
        super().__init__(problem, chosen, tol)
        self.n = n
        h = self.hamiltonian
        plains = Plains(h, enabled=not layers.traced)
        layered = Layered.of(h, plains.scaled)
        absorbs = any(isinstance(condition, Robin) for condition in self.domain.conditions)
        if self.domain.layer is None and not (absorbs or np.iscomplexobj(h.potential)):
            raise ValueError(
                "Nothing can leak from this problem. Give it Open() sides, or use `eigenstates`."
            )
        self.leaky = leaky = nearest(
            h.pattern, layered, layers.near, n, _is_symmetric(problem), layers.searched
        )
        if len(leaky.values) < n:
            found = ", ".join(f"{value * problem.hbar:.6g}" for value in leaky.values[:8]) or "none"
            raise ValueError(
                f"{n} resonance(s) were asked for near {layers.near * problem.hbar:g}, but these were found: "
                f"{found}. Others lie further off, are too broad to be told from the continuum, or do not "
                "exist. Move `near`, or ask for fewer."
            )
        self.values = leaky.values[:n]
        farthest = complex(self.values[self.values.real.argmax()])
        self.layers = layers._replace(farthest=farthest, searched=leaky.searched)
        self.vectors = plains.restored(self.values, leaky.right[:, :n], ANGLE)
        vectors = np.hstack([leaky.right[:, :n], self.vectors]).T.reshape(2 * n, len(h.cells), -1)
        vectors = vectors * self.domain.physical[:, None]
        vectors /= np.linalg.norm(vectors, axis=(1, 2), keepdims=True)
        self.probabilities = (abs(vectors) ** 2).sum(-1).max(0)
        self.errors = self.state_errors(vectors, leaky.scales[:n].max())
        self.allowed = (AIM * layers.tol) ** 2
        self.frequency = leaky.values[:n].real.max()
        self.echo = (leaky.drifts / leaky.scales)[:n].max() / max(layers.tol, _LEAST_ECHO)

    def marked(self) -> NDArray:
        h = self.hamiltonian
        steep = (h.means - self.frequency) * self.radii**2 / h.a > (0.3 * self.degree) ** 2
        faint = steep & (self.probabilities > _FAINT) & (self.domain.dim == 1)
        return super().marked() | (faint & (self.radii > 1e-9 * self.radii.max()))[self.domain.inside]

    def finer(self) -> Subdivision:
        finer = super().finer()
        if self.echo > AIM and self.layers.thick < 2**_MOST_THICKENINGS and finer is self.subdivision:
            self.layers = self.layers._replace(thick=2 * self.layers.thick, growth=0.7 * self.layers.growth)
            return replaced(finer)
        return finer

    def on(self, subdivision: Subdivision) -> "_Resonant":
        chosen = Discretisation(self.layers.around(self.problem, subdivision, self.degree), self.degree)
        return _Resonant(self.problem, chosen, self.layers, self.n, self.layers.tol)

    @property
    def tails(self) -> NDArray:
        return self.hamiltonian.tails(self.vectors.T[..., None])

    def result(self, chosen: Discretisation) -> tuple[NDArray, list[State]]:
        energies = chosen.checked(self.values * self.problem.hbar, self.tails)
        return energies, states_of(self.hamiltonian, chosen, self.vectors)

    def report(self) -> None:
        tol = self.layers.tol
        if (error := np.sqrt(self.errors.sum())) > tol:
            self.complain(f"The resonances reached {error:.1e}, not tol = {tol:g}", tol)
        elif self.echo > 1:
            uncertain = self.leaky.drifts[: self.n].max() * self.problem.hbar
            message = (
                f"The open sides leave the resonances uncertain by {uncertain:.0e}. One is very broad, or "
                "lies at the threshold of a wave. Bring the sides closer to what scatters, or raise `tol`."
            )
            warn(ConvergenceWarning(message))


def _is_symmetric(problem: Problem) -> bool:
    return problem.vector_potential is None and problem.bloch is None


@on_one_thread
def _search(request: Request, near: AnyArray, n: int) -> _Resonant:
    known, energy = request.known(near)
    layers = _Layers(complex(energy / known.hbar), request.tol, request.is_traced(near))
    first = first_cells(request, known, DEGREES, n)
    frequency = layers.near.real + slowest(known)
    subdivision = with_skins(known, first.subdivision, frequency, request.tol)
    subdivision = layers.around(known, holding(known, subdivision, first.degree, frequency), first.degree)
    found = refined(_Resonant(known, Discretisation(subdivision, first.degree), layers, n, request.tol))
    found.report()
    return found


@partial(jax.jit, static_argnums=(2, 3))
@in_full_precision
def _traced(problem: Problem, near: AnyArray, chosen: Discretisation, n: int) -> tuple[AnyArray, list[State]]:
    h = Hamiltonian(chosen.domain(problem), chosen.degree, chosen.parts)
    layered = Layered.of(h)
    is_symmetric = _is_symmetric(problem)

    def find(blocks: NDArray, rest: Layered, near: NDArray) -> Any:
        """A resonance that is missing is NaN, and a spare one infinite."""
        leaky = nearest(h.pattern, rest._replace(blocks=blocks), complex(near), n, is_symmetric)
        found = min(len(leaky.values), n + SPARE)
        values = np.where(np.arange(n + SPARE) < n, np.nan, np.inf) + 0j
        values[:found] = leaky.values[:found]
        right, left = (np.pad(v[:, :found], ((0, 0), (0, n + SPARE - found))) for v in leaky[1:3])
        return Pairs(values, right, left, BLUR[problem.mesh.dim - 1] * leaky.scales.max(initial=0))  # type: ignore[arg-type]

    hints = layered._replace(blocks=None), near / problem.hbar
    pairs = eigenpairs(find, h.pattern, n, jax.numpy.asarray(layered.blocks), hints)
    vectors = pairs.right[:, :n]
    tails = h.tails(vectors.T[..., None])
    energies = chosen.checked(pairs.values[:n] * problem.hbar, tails)
    return energies, states_of(h, chosen, chosen.checked(vectors, tails))
