"""Flatten the parameters of a basis into one real vector for an optimiser, and build the basis from it."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.typing import ArrayLike, NDArray

from .._tracing import AnyArray, Held, namespace
from ..basis import Basis, EnergyWindow, PlaneWaves, Polynomials, Product
from ..dg.domain import Domain
from ..mesh.labels import cell_labels
from ..problem import Problem
from .guesses import Guess

ParameterVector = Float[NDArray, " parameters"]
"""The real numbers that an optimiser sees."""
AnyVector = Float[AnyArray, " parameters"]
"""The same, possibly traced."""
_Values = Inexact[NDArray, "..."]


def default_wavenumber(problem: Problem, basis: Basis) -> float:
    """The κ of the matched flux, α = aκ/2 and β = 1/(2aκ), that the basis would get on most faces."""
    domain = Domain(problem)
    reach = basis.reach(domain.cells(domain.all_cells, basis))
    least = 2 * reach.degree / np.median(domain.diameters(domain.all_cells))
    return float(max(np.max(reach.wavenumber), least))


class _Part(NamedTuple):
    """An array of parameters: its first value, its typical size, and whether it holds wavenumbers."""

    start: _Values
    scale: float
    is_wave: bool

    @property
    def size(self) -> int:
        """Its entries in the vector: the real parts, and then any imaginary ones."""
        return self.start.size * (1 + np.iscomplexobj(self.start))


class Parameters:
    """The numbers of a basis that may vary. Each is divided by a typical size, so that units do not matter.

    Attributes:
        parts: The arrays of parameters.
        cellwise: The indices of the parts that have a row for each cell.
        start: The vector of the given basis.
        waves: Which entries are wavenumbers, or their real or imaginary parts.
        imaginary: Which entries are imaginary parts.
    """

    def __init__(
        self, problem: Problem, basis: Basis, form: str, real: bool, per: str | None, wavenumber: float
    ) -> None:
        self.problem, self.form, self.real, self.per, self.wavenumber = problem, form, real, per, wavenumber
        self.parts: list[_Part] = []
        self.cellwise: set[int] = set()
        # For some parts, a function that gives their value for a guess from the data's spectrum.
        self._guessers: dict[int, Callable[[Guess], _Values]] = {}
        self._build = self._add(basis, problem.mesh.dim, None)
        if not self.parts:
            raise ValueError(
                f"{type(basis).__name__} has no floating-point parameters, so there is nothing to tune."
            )
        self.start = self._flattened([part.start for part in self.parts])
        self.waves = np.concatenate([np.full(part.size, part.is_wave) for part in self.parts])
        self.imaginary = np.concatenate([np.arange(part.size) >= part.start.size for part in self.parts])

    def _flattened(self, values: list[_Values]) -> ParameterVector:
        """The vector for a value of each part."""
        pieces = []
        for value, (start, scale, _) in zip(values, self.parts):
            pieces += [value.real / scale, value.imag / scale][: 1 + np.iscomplexobj(start)]
        return np.concatenate(pieces, axis=None)

    @cached_property
    def _equal_cells(self) -> Int[NDArray, " cells"]:
        domain = Domain(self.problem)
        return np.unique(domain.potential(domain.centres, domain.all_cells), return_inverse=True)[1]

    def tied(self, vector: ParameterVector) -> ParameterVector:
        """The vector with each cell's parameters averaged over the cells of equal V.

        The parameters of a single cell have too little effect on the loss to be found one by one.
        """
        if not self.cellwise:
            return vector
        groups, pieces, at = self._equal_cells, [], 0
        for i, (start, _, _) in enumerate(self.parts):
            for _ in range(1 + np.iscomplexobj(start)):
                piece, at = vector[at : at + start.size], at + start.size
                if i in self.cellwise:
                    sums = np.zeros((groups.max() + 1, start[0].size))
                    np.add.at(sums, groups, piece.reshape(len(groups), -1))
                    piece = (sums / np.bincount(groups)[:, None])[groups].ravel()
                pieces.append(piece)
        return np.concatenate(pieces)

    def guessed(self, guess: Guess) -> ParameterVector:
        """The vector for a guess from the data's spectrum."""
        values = [part.start for part in self.parts]
        for place, guesser in self._guessers.items():
            values[place] = guesser(guess).reshape(values[place].shape)
        return self._flattened(values)

    def nudged(self, vector: ParameterVector, rng: np.random.Generator) -> ParameterVector:
        """The vector with small random imaginary parts. A real basis is a saddle point of the loss."""
        return vector + 0.02 * self._noise(rng) * self.imaginary

    def random(self, rng: np.random.Generator) -> ParameterVector:
        noise = self._noise(rng)
        spread = np.where(self.imaginary, 0.1, 0.7 / np.sqrt(self.problem.mesh.dim))
        return np.where(self.waves, spread * noise, self.start * (1 + 0.1 * noise))

    def _noise(self, rng: np.random.Generator) -> ParameterVector:
        noise = self.tied(rng.normal(size=len(self.start)))
        return noise / (noise.std() or 1)

    def basis(self, vector: AnyVector) -> Basis:
        values, at = [], 0
        for start, scale, _ in self.parts:
            value, at = vector[at : at + start.size], at + start.size
            if np.iscomplexobj(start):
                value, at = value + 1j * vector[at : at + start.size], at + start.size
            values.append(scale * value.reshape(start.shape))
        return self._build(values)

    def _vary(self, value: ArrayLike, scale: float | None = None) -> int:
        """Add an array to the `parts`, and return its index. Without a `scale` it holds wavenumbers."""
        value = np.asarray(value)
        if scale is None and not self.real:
            value = value.astype(complex)
        self.parts.append(_Part(value, scale or self.wavenumber, scale is None))
        return len(self.parts) - 1

    def _guess(self, place: int, axis: int | None, value: Callable[[Guess], _Values]) -> None:
        self._guessers[place] = lambda guess: value(guess if axis is None else guess.along(axis))

    def _add(self, basis: Basis, dim: int, axis: int | None) -> Callable[[list], Basis]:
        """Register the parameters of a basis, or of a product's factor on an `axis`.

        Returns a function that builds this basis from the values of all parts.
        """
        if isinstance(basis, PlaneWaves):
            return self._add_waves(basis, dim, axis)
        if isinstance(basis, Product):
            factors = [self._add(factor, 1, j) for j, factor in enumerate(basis.factors)]
            return lambda values: Product(
                *(build(values) for build in factors), cut=basis.cut, potential_axis=basis.potential_axis
            )
        if isinstance(basis, Polynomials):
            carrier = self._vary(np.zeros(dim) if basis.carrier is None else basis.carrier)
            self._guess(carrier, axis, lambda guess: guess.packet.mean)
            return lambda values: basis.with_fields(carrier=values[carrier])
        leaves, structure = jax.tree.flatten(Held(basis))
        places = {
            i: self._vary(leaf, float(np.max(abs(leaf))) or 1.0)
            for i, leaf in enumerate(leaves)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        }
        if isinstance(basis, EnergyWindow):
            # Either the two ends, or one list of all the energies.
            picks: list[int | slice] = [slice(None)] if len(places) == 1 else [0, -1]
            for place, pick in zip(places.values(), picks):
                self._guess(place, axis, partial(self._energies, basis.n, pick))

        def build(values: list) -> Basis:
            new = jax.tree.unflatten(
                structure, [values[places[i]] if i in places else v for i, v in enumerate(leaves)]
            )
            basis = new.value
            basis.__check_init__()
            return basis

        return build

    def _energies(self, n: int, pick: int | slice, guess: Guess) -> Float[NDArray, "..."]:
        return np.asarray(self.problem.hbar * guess.frequencies(n)[pick])

    def _add_waves(self, basis: PlaneWaves, dim: int, axis: int | None) -> Callable[[list], Basis]:
        names, cells = self._groups(basis)
        rows = basis.wavevector_rows(self.problem.mesh.topology)[cells]
        n = basis.wavevector_table(dim).shape[1]

        def guessed(guess: Guess) -> Inexact[NDArray, "groups n d"]:
            return guess.wavevectors(n, cells)

        def gathered(vectors: Inexact[AnyArray, "groups n d"]) -> PlaneWaves:
            if isinstance(names, list):
                return PlaneWaves(wavevectors=dict(zip(names, vectors)))
            return PlaneWaves(wavevectors=vectors[0] if names is None else vectors)

        if self.form == "free":
            place = self._vary(np.asarray(basis.wavevector_table(dim))[rows])
            self._guess(place, axis, guessed)
            self.cellwise |= {place} if names == "cells" else set()
            return lambda values: gathered(values[place])
        if basis.p is None:
            raise ValueError(
                'form="paper" tunes the k and angles of PlaneWaves(p), but this basis has wavevectors.'
            )
        k, angles = basis.rings(dim)
        places = [self._vary(np.tile(k, (len(rows), 1)))]
        if dim == 1:
            self._guess(places[0], axis, guessed)
        if angles is not None:
            places.append(self._vary(np.tile(angles, (len(rows), 1)), 1.0))
        self.cellwise |= set(places) if names == "cells" else set()

        def build(values: list) -> Basis:
            rings = [values[place] for place in places]
            if names is None:
                return PlaneWaves(basis.p, *(v[0] for v in rings))
            if namespace(rings) is np:
                return gathered(
                    np.stack([PlaneWaves(basis.p, *row).wavevector_table(dim)[0] for row in zip(*rings)])
                )
            return gathered(jax.vmap(lambda *row: PlaneWaves(basis.p, *row).wavevector_table(dim)[0])(*rings))

        return build

    def _groups(self, basis: PlaneWaves) -> tuple[list[str] | str | None, Int[NDArray, " groups"]]:
        """The groups of cells that get waves of their own, and one cell of each group.

        The groups are None for the whole mesh, a list of region names, or "cells".
        """
        problem, topology, given = self.problem, self.problem.mesh.topology, basis.wavevectors
        names, per = _regions(problem, given), self.per
        if per is None:
            varies = problem.potential_term.varies or np.ndim(problem.potential) > 0
            per = "cell" if getattr(given, "ndim", 0) == 3 or (varies and not names) else "region"
        if per == "cell":
            return "cells", np.arange(topology.n_cells)
        if per == "mesh" or not names:
            return None, np.zeros(1, int)
        labels = cell_labels(dict.fromkeys([*names, "default"]), topology, "wavevectors")
        used, first = np.unique(labels, return_index=True)
        return [sorted([*names, "default"])[i] for i in used], first


def _regions(problem: Problem, given: object) -> list[str]:
    """Regions that do not overlap: those of the basis and the coefficients, or else the mesh's."""
    topology = problem.mesh.topology
    wanted = [name for v in (given, problem.potential, problem.mass) if isinstance(v, Mapping) for name in v]
    names, taken = [], np.zeros(topology.n_cells, bool)
    for name in [name for name in wanted if name != "default"] or topology.regions:
        if not (taken & topology.region(name)).any():
            names.append(name)
            taken |= topology.region(name)
    return names
