"""`Solution`, the object that `solve` returns."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from .._aliases import Points
from .._tracing import AnyArray, continuous, is_traced, namespace, on_host, replaced
from .._tracing.arguments import numbers
from ..breaks import guarded_integral
from ..dg.norms import root
from ..mesh import Mesh
from ..mesh.locate import locate
from ..problem import Flux, Function, Problem
from ..problem.components import Check, ListReader, entries, index_of
from ..problem.inheritance import Continuable, FinalValues
from .coupled_slab_run import RunOnCells
from .error import Error
from .history import Measured, TimeSelection, measured, over_times
from .mirrored_run import MirroredRun
from .run import CellOfPoint, PsiValues, Run, When
from .status import Status

if TYPE_CHECKING:
    from ..basis import Basis
    from ..grid import Grid
    from ..plot.movie import Movie
    from ..plot.panels import DrawnAxes, GivenAxes

GivenFunction = Callable[..., ArrayLike] | complex | Sequence[Callable[..., ArrayLike] | complex]
"""A user's function of the coordinates, or a constant; or a list with one for each component."""


class Solution(Continuable):
    """The wave function ψ from `t0` to `t1`, with methods to evaluate, measure, draw and save it.

    Call it as `sol(x, …, t)` for the values of ψ. Wherever a method takes a time `t`, that may be an array,
    and defaults to `t1`. A solution is a pytree, so it can be passed into and out of `jit`, `vmap` and
    `grad`.

    A solution that continues an earlier one contains it as an earlier *stage*. Its values, residual, errors
    and outflow then cover all stages.

    If ψ has components, `sol[j]` or `sol["up"]` is one of them, as a solution with all the same methods.
    Values and Fourier transforms have the components on their last axis. Other measurements are of all
    components together, and a function that they take may be a list with one for each component.

    Attributes:
        status: Flags for whatever went wrong.
        series: What the `record` function of `solve` returned, stacked over `times`.
    """

    runs: tuple[Run, ...]
    status: Status
    series: Any = None
    chosen: Any = eqx.field(static=True, default=None)

    def __call__(self, *arguments: ArrayLike, t: ArrayLike | None = None) -> Complex[Array, "*shape"]:
        """ψ at `(x, …, t)`. The coordinates and the time are broadcast together.

        ψ may jump slightly at the edge between two slabs. There, this gives the value in the slab that ends
        at that time.
        """
        return jnp.asarray(self._at(arguments, t, None)[..., 0])

    def __getitem__(self, component: int | str) -> "Solution":
        """One component, by its number or its name."""
        j = index_of(component, self.components)
        return replaced(self, runs=tuple(run.component(j) for run in self.runs))

    def current(self, *arguments: ArrayLike, t: ArrayLike | None = None) -> Float[Array, "*shape d"]:
        """The probability current Re(ψ̄ (−iħ∇ − qA)ψ)/m at `(x, …, t)`.

        The last axis holds its components along x, y and z. In 1D that axis is left out.
        """
        values = self._at(arguments, t, "space")
        current = 2 * (values[..., :1].conj() * values[..., 1:]).imag
        current = current.sum(tuple(range(-1 - len(self.problem.value_shape), -1)))
        return jnp.asarray(current[..., 0] if self.mesh.dim == 1 else current)

    def _coordinates_and_times(
        self, arguments: tuple[ArrayLike, ...], t: ArrayLike | None, prefix: str
    ) -> tuple[list[Float[AnyArray, "..."]], When]:
        """Check the arguments of a call, and return an array for each axis, and the times.

        The times may be the last positional argument. `prefix` is "k" if the arrays are wavenumbers.
        """
        names = [prefix + axis for axis in "xyz"[: self.mesh.dim]]
        if len(arguments) == len(names) + 1 and t is None:
            arguments, t = arguments[:-1], arguments[-1]
        if len(arguments) != len(names):
            raise TypeError(
                f"A {len(names)}D solution takes ({', '.join(names)}) and perhaps t: one array each."
            )
        what = "A wavenumber" if prefix else "A coordinate"
        coordinates = [numbers(x, what, real=True) for x in arguments]
        return coordinates, None if t is None else numbers(t, "t", real=True)

    @continuous()
    def _at(self, arguments: tuple[ArrayLike, ...], t: ArrayLike | None, derivative: str | None) -> PsiValues:
        dim = self.mesh.dim
        coordinates, times = self._coordinates_and_times(arguments, t, "")
        xp = namespace(coordinates)
        shape = np.broadcast_shapes(*map(np.shape, coordinates), () if times is None else np.shape(times))
        x = xp.stack([xp.broadcast_to(c, shape).ravel() for c in coordinates], -1)
        if not len(x):
            return np.zeros((*shape, *self.problem.value_shape, 1 + dim * bool(derivative)), complex)
        if times is not None and np.ndim(times):
            times = namespace(times).broadcast_to(times, shape).ravel()

        def values(run: Run, own: When, which: TimeSelection) -> PsiValues:
            cells = locate(run.problem.mesh, x[which])
            _refuse_outside(x[which], cells)
            return run.at(x[which], cells, own, derivative)

        return over_times(self.runs, times, values).reshape(*shape, *self.problem.value_shape, -1)

    def final_values_at(self, points: Float[AnyArray, "... d"]) -> Complex[AnyArray, "..."]:
        run = on_host(self.runs[-1])
        x = points.reshape(-1, points.shape[-1])
        cells = locate(run.problem.mesh, x)
        values = run.at(x, cells, None)[..., 0].T
        return (
            namespace(values)
            .where(cells < 0, 0, values)
            .T.reshape(*points.shape[:-1], *run.problem.value_shape)
        )

    def _for_each_component(self, given: Any, name: str, check: Check) -> Any:
        """Return `check(given, name)`; or, with components, a tuple of the checked entry for each."""
        own = getattr(given, "components", None)
        if own and len(own) != len(self.components or ()):
            raise ValueError(f"{name} has {len(own)} components, unlike this solution. Choose one with [j].")
        if self.components is None:
            return check(given, name)
        return ListReader(len(self.components), 0).vector(list(given) if own else given, name, check)

    def _as_function(self, given: object, name: str) -> Function:
        return Function(given, "xyz"[: self.mesh.dim], name)

    def _guarded(self, integral: Inexact[Array, "*t"], given: object) -> Inexact[Array, "*t"]:
        """Make differentiating the `integral` raise if that would miss a jump of the `given` functions."""
        for entry in entries(given).values():
            integral = (
                guarded_integral(integral, entry, self.problem) if isinstance(entry, Function) else integral
            )
        return integral

    @property
    def residual(self) -> Float[Array, ""]:
        """An indicator of the error that needs no exact solution.

        On cells it is computed from the jumps of ψ alone, and equals the error in the DG norm without that
        norm's term at t1. On a grid it combines the amplitude that reached the highest modes or the ends of
        the axes with the splitting error.
        """
        losses = on_host([run.tally.losses for run in self.runs])
        return jnp.asarray(root(sum(loss.sum(-1) for loss in losses)))

    def error(self, exact: GivenFunction) -> Error:
        """Compare with the exact solution `exact(x, …, t)`. The result has the error in several norms."""
        arguments = "xyz"[: self.mesh.dim] + "t"
        checked = self._for_each_component(exact, "exact", lambda own, name: Function(own, arguments, name))
        return Error(self.runs, checked)

    def probability(self, t: ArrayLike | None = None, region: str | None = None) -> Float[Array, "*t"]:
        """∫|ψ|² over the domain, or over a named region."""
        return self._measured(lambda run, own: run.probability(own, region), t)

    def populations(
        self, t: ArrayLike | None = None, region: str | None = None, *, adiabatic: bool = False
    ) -> Float[Array, "*t components"]:
        """∫|ψⱼ|² of each component, on the last axis. These add up to the `probability`.

        With `adiabatic=True`, ψ is first projected on the eigenvectors of the matrix V at each point and
        time, in order of increasing energy. If V is not Hermitian, its Hermitian part is used.
        """
        shape = self.problem.value_shape
        return jnp.asarray(
            measured(self.runs, t, lambda run, own: run.populations(own, region, adiabatic), shape)
        )

    def expectation(self, f: GivenFunction, t: ArrayLike | None = None) -> Inexact[Array, "*t"]:
        """The expectation value ∫f|ψ|² / ∫|ψ|² of a function `f(x, …)`."""
        function = self._for_each_component(f, "f", self._as_function)
        return self._guarded(self._measured(lambda run, own: run.expectation(own, function), t), function)

    def energy(self, t: ArrayLike | None = None) -> Float[Array, "*t"]:
        """The mean energy ⟨H⟩ = ⟨ψ, Hψ⟩ / ∫|ψ|². For a complex potential, this is its real part.

        A nonlinearity adds ½∫g|ψ|⁴ to the numerator. `Nonlinear(f)` adds ∫F(|ψ|²), where F′ = f and F(0) = 0.
        """
        return self._measured(lambda run, own: run.energy(own), t)

    def overlap(self, state: GivenFunction, t: ArrayLike | None = None) -> Complex[Array, "*t"]:
        """The overlap ∫ conj(state) ψ.

        `state` is a function `state(x, …)`, an eigenstate, or another solution, which is taken at its final
        time.
        """

        def checked(entry: object, name: str) -> Function | FinalValues:
            if not isinstance(entry, Solution):
                return self._as_function(entry, name)
            if entry.mesh.dim != self.mesh.dim:
                raise ValueError(f"The state is {entry.mesh.dim}D, but this solution is {self.mesh.dim}D.")
            return FinalValues(entry)

        function = self._for_each_component(state, "state", checked)
        return self._guarded(self._measured(lambda run, own: run.overlap(own, function), t), function)

    def fourier(self, *arguments: ArrayLike, t: ArrayLike | None = None) -> Complex[Array, "*shape"]:
        """The Fourier transform (2π)^(−d/2) ∫ exp(−ik·x) ψ over the domain, at `(kx, …, t)`.

        The components of k are broadcast together. If `t` is an array, its axes come first in the result.
        """
        components, t = self._coordinates_and_times(arguments, t, "k")
        xp = namespace(components)
        k = xp.stack(xp.broadcast_arrays(*components), -1)
        flat = k.reshape(-1, self.mesh.dim)
        each = *k.shape[:-1], *self.problem.value_shape
        return jnp.asarray(measured(self.runs, t, lambda run, own: run.fourier(own, flat), each) + 0j)

    def _measured(
        self, observable: Callable[[Run, When], Measured], t: ArrayLike | None
    ) -> Inexact[Array, "*t"]:
        return jnp.asarray(measured(self.runs, t, observable))

    def outflow(self, boundary: str) -> Float[Array, ""]:
        """The probability that left through a named boundary from t0 to t1. Inflow counts as negative.

        For faces inside the domain, flow towards increasing x counts as positive. If a face is parallel to
        the x axis, increasing y decides, and then increasing z.
        """
        return jnp.asarray(sum(run.outflow(boundary) for run in self.runs))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no flag of `status` is set."""
        return jnp.asarray(on_host(self.status).ok)

    @property
    def t0(self) -> Float[Array, ""]:
        """The time at which the first stage starts."""
        return self.runs[0].clock.t0

    @property
    def t1(self) -> Float[Array, ""]:
        """The time at which the last stage ends."""
        return self.runs[-1].clock.t1

    @property
    def times(self) -> Float[Array, " steps"]:
        """The time at the end of every slab, over all stages."""
        ends = [run.clock.edge(np.arange(1, run.clock.schedule.steps + 1)) for run in self.runs]
        return namespace(ends).concatenate(ends)

    @property
    def problem(self) -> Problem:
        """The problem of the last stage, on the mesh that was used, which may be finer than the given one."""
        return self.runs[-1].problem

    @property
    def mesh(self) -> Mesh:
        """The mesh of `problem`."""
        return self.problem.mesh

    @property
    def basis(self) -> "Basis | Grid":
        """The basis of the last stage, or the grid along whose axes it was marched."""
        return self.runs[-1].basis

    @property
    def flux(self) -> Flux | None:
        """The flux parameters of the last stage. A march along the axes of a grid has none."""
        last = self.runs[-1]
        if isinstance(last, MirroredRun):
            last = last.image
        return last.flux if isinstance(last, RunOnCells) else None

    @property
    def unknowns(self) -> int:
        """The number of unknowns in one slab, those of any absorbing layer included."""
        return self.runs[-1].unknowns

    @property
    def estimate(self) -> float | None:
        """The automatic solve's estimate of the L2 error, relative to maxₜ‖ψ‖.

        It is None if `solve` was given both its steps and its basis.
        """
        return None if self.chosen is None else self.chosen.estimate

    @property
    def settings(self) -> dict[str, Any]:
        """What the automatic solve chose, as keyword arguments of `solve`.

        `solve(problem, t1, **sol.settings)` repeats the run without a search, and also works under `jit`.
        """
        if self.chosen is None:
            raise ValueError(
                "Only an automatic solve chooses settings. This one was given its steps and basis."
            )
        return self.chosen.settings()

    def save(self, path: str | os.PathLike) -> None:
        """Write the solution to a file that `load` reads. If this fails, an existing file is left intact."""
        from ..io import save

        save(self, path)

    def to_vtk(self, path: str | os.PathLike, times: ArrayLike | None = None, **options: Any) -> Path:
        """Write a time series for ParaView; see `trefftz_jax.io.to_vtk`."""
        from ..io import to_vtk

        return to_vtk(self, path, times, **options)

    def plot(self, ax: "GivenAxes" = None, **options: Any) -> "DrawnAxes":
        """Draw ψ, and return the axes; see `trefftz_jax.plot.plot_solution`."""
        from ..plot import plot_solution

        return plot_solution(self, ax, **options)

    def animate(self, path: str | os.PathLike | None = None, **options: Any) -> "Movie":
        """Show ψ over time, inline or in a GIF; see `trefftz_jax.plot.animate`."""
        from ..plot import animate

        return animate(self, path, **options)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status.invalid):
            return f"Solution on {self.mesh!r}, traced or batched"
        steps = sum(run.clock.schedule.steps for run in self.runs)
        return (
            f"Solution on {self.mesh!r}\n"
            f"  time      {self.t0:g} to {self.t1:g} in {steps} steps\n"
            f"  basis     {self.runs[-1].describe_basis()}, {self.unknowns:,} unknowns per slab\n"
            f"  residual  {self.residual:.3e}\n"
            f"  status    {', '.join(self.status.raised) or 'ok'}"
        )


def _refuse_outside(x: Points, cells: CellOfPoint) -> None:
    if not is_traced(cells) and (outside := cells < 0).any():
        raise ValueError(
            f"{outside.sum()} of the points lie outside the mesh, such as {x[outside][0].tolist()}. "
            "Ask for points in the domain."
        )
