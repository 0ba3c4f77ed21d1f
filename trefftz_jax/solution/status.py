"""What went wrong in a solve. The flags are arrays, so that they can leave `jit` and be reported later."""

from dataclasses import fields

import equinox as eqx
import jax
import numpy as np

from .. import exceptions
from .._aliases import Flag
from .._tracing import concrete, namespace
from ..exceptions import warn


class Status(eqx.Module):
    """A flag for each thing that can go wrong in a solve. All are False after a good run.

    Outside `jit`, `solve` also raises an error or issues a warning for each flag that is set. For a solution
    that comes out of `jit`, call `report()` to get the same.

    Attributes:
        invalid: A parameter is out of range.
        nan_data: The initial state, a potential, the source or the boundary data is not finite.
        overflow: The solution is not finite.
        zero_data: The data is zero wherever it was sampled.
        unresolved_initial: The quadrature cannot resolve the initial state.
        unresolved_boundary: The quadrature cannot resolve the boundary data.
        unresolved_forcing: The quadrature cannot resolve how the potential or the source changes.
        coarse_quadrature: The order of the quadrature is too low for the basis.
        coarse_grid: A grid from `settings` does not resolve this solution, or its steps are too long.
        potential_varies: V or the mass jumps inside cells, or V varies inside cells although the basis needs
            it to be constant there.
        long_steps: V varies too much within a cell for slabs of this length.
        thin_layer: The absorbing layer behind the open sides was sized for shorter waves or a shorter run.
        cut_off: Waves have passed an open side behind which V, A or g keeps changing, but the run treated
            that term as constant there.
        unconverged: An iteration did not converge on some slab.
        damped: More than 10 % of the probability was lost to the method's damping, in the jumps of ψ.
        tolerance_missed: The automatic solve stopped before its error estimate was under `tol`.
    """

    invalid: Flag
    nan_data: Flag
    overflow: Flag
    zero_data: Flag
    unresolved_initial: Flag
    unresolved_boundary: Flag
    unresolved_forcing: Flag
    coarse_quadrature: Flag
    coarse_grid: Flag
    potential_varies: Flag
    long_steps: Flag
    thin_layer: Flag
    cut_off: Flag
    unconverged: Flag
    damped: Flag
    tolerance_missed: Flag

    @classmethod
    def of(cls, **flags: Flag | bool) -> "Status":
        """A status with the given flags, and all others False."""
        return cls(**{field.name: np.False_ for field in fields(cls)} | flags)

    @property
    def ok(self) -> Flag:
        """Whether no flag is set."""
        return ~namespace(self).stack(jax.tree.leaves(self)).any(0)

    def __or__(self, other: "Status") -> "Status":
        return jax.tree.map(lambda a, b: a | b, self, other)

    @property
    def raised(self) -> list[str]:
        """The names of the flags that are known to be set."""
        flags = {field.name: concrete(getattr(self, field.name)) for field in fields(self)}
        return [name for name, flag in flags.items() if flag is not None and flag.any()]

    def report(self) -> None:
        """Raise a ValueError if the input was bad, and issue a warning for every other flag that is set."""
        self.report_with({})

    def report_with(self, details: dict[str, str]) -> None:
        """Like `report`, but `details` gives more specific messages for some flags, by their names."""
        self.raise_for_bad_input()
        for name in self.raised:
            kind, message = _WARNINGS[name]
            warn(kind(details.get(name, message)))

    def raise_for_bad_input(self) -> None:
        """Raise a ValueError if `invalid` or `nan_data` is set."""
        for name in self.raised:
            if name in _ERRORS:
                raise ValueError(_ERRORS[name])

    def __repr__(self) -> str:
        return f"Status({', '.join(self.raised) or 'ok'})"


_ERRORS = {
    "invalid": (
        "A parameter is out of range. t1 − t0, mass, hbar, a real theta, alpha and beta must be positive. "
        "delta must lie between 0 and 1, the real part of theta must not be negative, and no moved cell may "
        "be inside out. The leads of an initial scattering state must stay as they were. Under jit, a run "
        "that was compiled to continue an earlier solution must start at that solution's end, and one that "
        "was compiled to restart the clock must not."
    ),
    "nan_data": (
        "The initial state, a potential, the source or the boundary data is NaN or infinite somewhere. Give "
        "functions that are finite on the whole domain, and Sampled data that covers it."
    ),
}
_WARNINGS = {
    "overflow": (
        exceptions.OverflowWarning,
        "The solution overflowed: it is not finite. Look for gain (Im V > 0) or huge data, and scale them "
        "down; or use smaller imaginary wavevectors or shorter steps.",
    ),
    "zero_data": (
        exceptions.ResolutionWarning,
        "The data is zero at every point where it was sampled, so the solution is zero. If it has a narrow "
        "packet or pulse, put smaller cells or shorter steps there.",
    ),
    "unresolved_initial": (
        exceptions.ResolutionWarning,
        "The quadrature cannot resolve the initial state: it has a jump, or a feature much narrower than a "
        "cell. Use smaller cells there, or put a node at the jump.",
    ),
    "unresolved_boundary": (
        exceptions.ResolutionWarning,
        "The quadrature cannot resolve the boundary data: it has a jump, or a pulse much shorter than a "
        "step or narrower than a face. Use shorter steps or smaller cells there.",
    ),
    "unresolved_forcing": (
        exceptions.ResolutionWarning,
        "The quadrature cannot resolve how the potential or the source changes: it has a switch within a "
        "slab, a pulse much shorter than one, or a feature much narrower than a cell. Put slab edges on the "
        "switches and use shorter steps, or leave out `steps` and `basis` to have them chosen.",
    ),
    "coarse_quadrature": (
        exceptions.ResolutionWarning,
        "The quadrature order is too low for the basis's wavenumbers and frequencies, so the integrals are "
        "wrong. Pass a higher `quadrature`; under jit, traced values can outgrow the default.",
    ),
    "coarse_grid": (
        exceptions.ResolutionWarning,
        "These settings were chosen for another solution: this one has shorter waves, goes to other places "
        "or feels a much stronger potential, so its error is far over their tolerance. Solve this problem "
        "with `tol`, and use its own settings.",
    ),
    "potential_varies": (
        exceptions.PotentialWarning,
        "The potential jumps inside cells, or the mass does; or V varies inside them while the basis needs "
        "it constant. Put nodes on the jumps; for a smooth V use Polynomials, and cells that resolve it.",
    ),
    "long_steps": (
        exceptions.PotentialWarning,
        "The potential varies too much within a cell for slabs this long, so the basis cannot follow "
        "the solution there. Use more steps.",
    ),
    "thin_layer": (
        exceptions.ResolutionWarning,
        "The layer behind the open sides was sized, when this was compiled, for shorter waves or a shorter "
        "run, so waves may come back. Give the lowest typical wavenumber: Open(wavenumber=k).",
    ),
    "cut_off": (
        exceptions.ResolutionWarning,
        "Waves have passed an open side behind which V, A or g goes on, but this run had no cells there to "
        "follow it. That happens if the term was traced, or if it was flat when the settings were chosen or "
        "in an earlier stage. Solve this problem with `tol` and use its settings; or write Open(lead=True) "
        "if everything is meant to be flat there.",
    ),
    "unconverged": (
        exceptions.ConvergenceWarning,
        "An iteration did not converge on some slab, so ψ is wrong from there on. Use shorter steps: with "
        "V(x, t) or a nonlinearity, the step must not be much longer than ħ divided by V's change or by "
        'g|ψ|². If the solver is iterative, solver="direct" may also help.',
    ),
    "damped": (
        exceptions.DampingWarning,
        "The solution is being damped away: over 10 % of its probability is lost in jumps, because the "
        "basis cannot hold its wavenumbers or frequencies. Use a richer basis, smaller cells or more steps; "
        "or tune the basis; or leave out `steps` and `basis` to have them chosen.",
    ),
    "tolerance_missed": (
        exceptions.ConvergenceWarning,
        "The automatic solve stopped before its error estimate was under `tol`. Raise `tol` or "
        "`budget`; data with jumps or kinks, and re-entrant corners, converge slowly.",
    ),
}
