"""What `solve` returns."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._tracing import AnyArray, continuous, is_traced, namespace, on_host, replaced
from .._tracing.arguments import numbers
from ..breaks import guarded_integral
from ..dg.norms import root
from ..mesh import Mesh
from ..mesh.locate import locate
from ..problem import Flux, Function, Problem
from ..problem.components import Lists, entries, index_of
from ..problem.inheritance import Continuable, FinalValues
from .coupled_slab_run import RunOnCells
from .error import Error
from .history import measured, over_times
from .run import Run
from .status import Status


class Solution(Continuable):
    """ψ from `t0` to `t1`, with everything that can be measured of it. A pytree.

    A solution that continues an earlier one holds that too, so its values, residual, errors and
    outflow cover the whole run. A time `t` may be an array, and defaults to `t1`.

    If ψ has components, `sol[j]` or `sol["up"]` is one of them, as a solution with every measure and
    picture. Values and Fourier transforms have the components on their last axis, and all other measures are
    of all components together. A function that such a measure takes may be a list with one for each.

    Attributes:
        status: What went wrong, as flags.
        series: What the `record` function of `solve` returned, stacked over `times`.
    """

    runs: tuple[Run, ...]
    status: Status
    series: Any = None
    chosen: Any = eqx.field(static=True, default=None)

    def __call__(self, *arguments: Any, t: Any = None) -> Complex[Array, "*shape"]:
        """ψ at `(x, …, t)`, broadcast together. At a slab edge it is the value from below."""
        return jnp.asarray(self._at(arguments, t, None)[..., 0])

    def __getitem__(self, component: int | str) -> "Solution":
        """One component, by its number or its name."""
        j = index_of(component, self.components)
        return replaced(self, runs=tuple(run.component(j) for run in self.runs))

    def current(self, *arguments: Any, t: Any = None) -> Float[Array, "*shape d"]:
        """The probability current Re(ψ̄ (−iħ∇ − qA)ψ)/m at `(x, …, t)`. In 1D it has no last axis."""
        values = self._at(arguments, t, "space")
        current = 2 * (values[..., :1].conj() * values[..., 1:]).imag
        current = current.sum(tuple(range(-1 - len(self.problem.value_shape), -1)))
        return jnp.asarray(current[..., 0] if self.mesh.dim == 1 else current)

    def _read(self, arguments: tuple, t: Any, prefix: str) -> tuple[list[AnyArray], AnyArray | None]:
        """An array for each axis, and the times, which may come after those."""
        names = [prefix + axis for axis in "xyz"[: self.mesh.dim]]
        if len(arguments) == len(names) + 1 and t is None:
            *arguments, t = arguments  # type: ignore[assignment]
        if len(arguments) != len(names):
            raise TypeError(
                f"A {len(names)}D solution takes ({', '.join(names)}) and perhaps t: one array each."
            )
        what = "A wavenumber" if prefix else "A coordinate"
        return [numbers(x, what, real=True) for x in arguments], None if t is None else numbers(
            t, "t", real=True
        )

    @continuous()
    def _at(self, arguments: tuple, t: Any, derivative: str | None) -> AnyArray:
        dim = self.mesh.dim
        coordinates, t = self._read(arguments, t, "")
        xp = namespace(coordinates)
        shape = np.broadcast_shapes(*map(np.shape, (*coordinates, t)))
        x = xp.stack([xp.broadcast_to(c, shape).ravel() for c in coordinates], -1)
        if not len(x):
            return np.zeros((*shape, *self.problem.value_shape, 1 + dim * bool(derivative)), complex)
        if np.ndim(t):
            t = namespace(t).broadcast_to(t, shape).ravel()

        def values(run: Run, times: AnyArray | None, which: Any) -> AnyArray:
            cells = locate(run.problem.mesh, x[which])
            _refuse_outside(x[which], cells)
            return run.at(x[which], cells, times, derivative)

        return over_times(self.runs, t, values).reshape(*shape, *self.problem.value_shape, -1)

    def final_values_at(self, points: AnyArray) -> AnyArray:
        run = on_host(self.runs[-1])
        x = points.reshape(-1, points.shape[-1])
        cells = locate(run.problem.mesh, x)
        values = run.at(x, cells, None)[..., 0].T
        return (
            namespace(values)
            .where(cells < 0, 0, values)
            .T.reshape(*points.shape[:-1], *run.problem.value_shape)
        )

    def _for_each_component(self, given: Any, name: str, check: Callable[[Any, str], Any]) -> Any:
        """`check(given, name)`; or, if there are components, a tuple with that of each one's entry."""
        own = getattr(given, "components", None)
        if own and len(own) != len(self.components or ()):
            raise ValueError(f"{name} has {len(own)} components, unlike this solution. Choose one with [j].")
        if self.components is None:
            return check(given, name)
        return Lists(len(self.components), 0).vector(list(given) if own else given, name, check)

    def _as_function(self, given: Any, name: str) -> Function:
        return Function(given, "xyz"[: self.mesh.dim], name)

    def _guarded(self, integral: Array, given: Any) -> Array:
        for entry in entries(given).values():
            integral = (
                guarded_integral(integral, entry, self.problem) if isinstance(entry, Function) else integral
            )
        return integral

    @property
    def residual(self) -> Float[Array, ""]:
        """An indicator of the error that needs no exact solution.

        On cells it is the error in the DG norm, but for its term at t1, found from the jumps of ψ alone. On
        a grid it is the amplitude that reached the top modes or the ends of the axes, and the splitting's
        error.
        """
        losses = on_host([run.tally.losses for run in self.runs])
        return jnp.asarray(root(sum(loss.sum(-1) for loss in losses)))

    def error(self, exact: Any) -> Error:
        """The norms of the error, for the exact solution `exact(x, …, t)`."""
        arguments = "xyz"[: self.mesh.dim] + "t"
        checked = self._for_each_component(exact, "exact", lambda own, name: Function(own, arguments, name))
        return Error(self.runs, checked)

    def probability(self, t: Any = None, region: str | None = None) -> Float[Array, "*t"]:
        """∫|ψ|² over the domain, or over a named region."""
        return self._measured(lambda run, own: run.probability(own, region), t)

    def populations(
        self, t: Any = None, region: str | None = None, *, adiabatic: bool = False
    ) -> Float[Array, "*t components"]:
        """∫|ψⱼ|² of each component, on the last axis. They add up to the `probability`.

        With `adiabatic`, they are those of the eigenvectors of the matrix V at each point and time, by rising
        energy. Of a V that is not Hermitian, the Hermitian part is taken.
        """
        shape = self.problem.value_shape
        return jnp.asarray(
            measured(self.runs, t, lambda run, own: run.populations(own, region, adiabatic), shape)
        )

    def expectation(self, f: Any, t: Any = None) -> Array:
        """∫f|ψ|² / ∫|ψ|², for a function `f(x, …)`."""
        function = self._for_each_component(f, "f", self._as_function)
        return self._guarded(self._measured(lambda run, own: run.expectation(own, function), t), function)

    def energy(self, t: Any = None) -> Float[Array, "*t"]:
        """⟨H⟩ = ⟨ψ, Hψ⟩ / ∫|ψ|²; for a complex potential, its real part.

        A nonlinearity adds ½∫g|ψ|⁴ to the numerator; or, for `Nonlinear(f)`, ∫F(|ψ|²) with F′ = f.
        """
        return self._measured(lambda run, own: run.energy(own), t)

    def overlap(self, state: Any, t: Any = None) -> Complex[Array, "*t"]:
        """∫ conj(state) ψ, for a function `state(x, …)`, an eigenstate, or the end of a solution."""

        def checked(entry: Any, name: str) -> Function | FinalValues:
            if not isinstance(entry, Solution):
                return self._as_function(entry, name)
            if entry.mesh.dim != self.mesh.dim:
                raise ValueError(f"The state is {entry.mesh.dim}D, but this solution is {self.mesh.dim}D.")
            return FinalValues(entry)

        state = self._for_each_component(state, "state", checked)
        return self._guarded(self._measured(lambda run, own: run.overlap(own, state), t), state)

    def fourier(self, *arguments: Any, t: Any = None) -> Complex[Array, "*shape"]:
        """(2π)^(−d/2) ∫ exp(−ik·x) ψ over the domain, at `(kx, …, t)`.

        The components of k are broadcast together. The axes of several times come before theirs.
        """
        components, t = self._read(arguments, t, "k")
        xp = namespace(components)
        k = xp.stack(xp.broadcast_arrays(*components), -1)
        flat = k.reshape(-1, self.mesh.dim)
        each = *k.shape[:-1], *self.problem.value_shape
        return jnp.asarray(measured(self.runs, t, lambda run, own: run.fourier(own, flat), each) + 0j)

    def _measured(self, observable: Callable[[Run, AnyArray | None], AnyArray], t: Any) -> Array:
        return jnp.asarray(measured(self.runs, t, observable))

    def outflow(self, boundary: str) -> Float[Array, ""]:
        """The current through a named boundary, integrated from t0 to t1. Inflow is negative.

        Across faces inside the domain it counts towards increasing x (on faces along x, y and then z).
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
        """The end of every slab."""
        ends = [run.clock.edge(np.arange(1, run.clock.schedule.steps + 1)) for run in self.runs]
        return namespace(ends).concatenate(ends)

    @property
    def problem(self) -> Problem:
        """The problem as it was last solved, on the mesh that was used."""
        return self.runs[-1].problem

    @property
    def mesh(self) -> Mesh:
        """The mesh of `problem`."""
        return self.problem.mesh

    @property
    def basis(self) -> Any:
        """The basis of the last stage, or the grid along whose axes it was marched."""
        return self.runs[-1].basis

    @property
    def flux(self) -> Flux | None:
        """The flux parameters of the last stage. A march along the axes of a grid has none."""
        last = self.runs[-1]
        return last.flux if isinstance(last, RunOnCells) else None

    @property
    def unknowns(self) -> int:
        """The number of unknowns in one slab, those of any absorbing layer included."""
        return self.runs[-1].unknowns

    @property
    def estimate(self) -> float | None:
        """The automatic solve's estimate of the L2 error over maxₜ‖ψ‖; None after any other solve."""
        return None if self.chosen is None else self.chosen.estimate

    @property
    def settings(self) -> dict[str, Any]:
        """What the automatic solve chose, as keyword arguments of `solve` that also work under `jit`."""
        if self.chosen is None:
            raise ValueError(
                "Only an automatic solve chooses settings. This one was given its steps and basis."
            )
        return self.chosen.settings()

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `load` reads. An old file stays whole if this fails."""
        from ..io import save

        save(self, path)

    def to_vtk(self, path: str | os.PathLike, times: Any = None, **options: Any) -> Any:
        """Write a time series for ParaView; see `trefftz_jax.io.to_vtk`."""
        from ..io import to_vtk

        return to_vtk(self, path, times, **options)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw ψ, and return the axes; see `trefftz_jax.plot.plot_solution`."""
        from ..plot import plot_solution

        return plot_solution(self, ax, **options)

    def animate(self, path: str | os.PathLike | None = None, **options: Any) -> Any:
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


def _refuse_outside(x: AnyArray, cells: AnyArray) -> None:
    if not is_traced(cells) and (outside := cells < 0).any():
        raise ValueError(
            f"{outside.sum()} of the points lie outside the mesh, such as {x[outside][0].tolist()}. "
            "Ask for points in the domain."
        )
