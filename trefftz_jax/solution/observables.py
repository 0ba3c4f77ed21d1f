"""Integrals of a run's ψ over its cells: at t1 (`t` None), at one time, or at a list of times."""

import numpy as np

from .._tracing import AnyArray, namespace
from ..dg.norms import square
from ..problem import Function
from .run import Run


def probability(run: Run, t: AnyArray | None, region: str | None) -> AnyArray:
    """∫|ψ|² over the domain, or over a named region."""
    chosen = 1 if region is None else run.problem.mesh._topology.region(region)[:, None]
    return run.integrals(lambda values, _: chosen * square(values[..., 0]), t)


def expectation(run: Run, t: AnyArray | None, f: Function) -> AnyArray:
    """∫f|ψ|² / ∫|ψ|²."""
    run = run.normalised()
    weight = f.at(run.rule().points)

    def integrands(values: AnyArray, _: AnyArray) -> tuple[AnyArray, AnyArray]:
        density = square(values[..., 0])
        return weight * density, density

    return _ratio(*run.integrals(integrands, t))


def energy(run: Run, t: AnyArray | None) -> AnyArray:
    """Re⟨ψ, Hψ⟩ / ⟨ψ, ψ⟩. H holds half of g|ψ|², which makes this the energy that is conserved."""
    problem = run.problem
    domain = run.domain

    def integrands(values: AnyArray, t: AnyArray) -> tuple[AnyArray, AnyArray]:
        psi, applied = values[..., 0], values[..., 1]
        if problem._forcings:
            times = t[..., 0, 0] if np.ndim(t) else t
            applied = applied + domain.potential(run.rule().points, domain.inside, times) * psi
        if problem.nonlinearity is not None:
            g = problem._nonlinearity.on(np.arange(len(domain.inside)))[:, None] / problem.hbar
            applied = applied + g / 2 * square(run.unit * psi) * psi
        return (applied * psi.conj()).real, square(psi)

    return run.problem.hbar * _ratio(*run.normalised().integrals(integrands, t, "energy"))


def _ratio(a: AnyArray, b: AnyArray) -> AnyArray:
    """a / b, and 0 with a finite gradient where ψ vanishes."""
    return a / namespace(b).where(b == 0, 1, b)
