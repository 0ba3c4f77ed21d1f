"""Integrals of a run's ψ over its cells, at t1 (`times` None) or at each of some times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .assembly.faces import square
from .functions import Function
from .run import Run


def _each(f: Callable[[Any], Array], times: Array | None) -> Array:
    return f(None) if times is None else jax.lax.map(jax.checkpoint(f), times)


def _ratio(a: Array, b: Array) -> Array:
    """a / b, and 0 with a finite gradient where ψ vanishes."""
    return a / jnp.where(b == 0, 1, b)


@jax.jit
def probability(run: Run, cells: Array, times: Array | None) -> Array:
    """∫|ψ|² over the cells of a mask."""
    weights = run.rule()[1] * cells[:, None]
    return _each(lambda t: (weights * square(run.snapshot(t))).sum(), times)


@jax.jit
def expectation(run: Run, f: Function, times: Array | None) -> Array:
    """∫f|ψ|² / ∫|ψ|²."""
    points, weights = run.rule()
    values = f.at(points)

    def at(t: Any) -> Array:
        density = weights * square(run.snapshot(t))
        return _ratio((values * density).sum(), density.sum())

    return _each(at, times)


@jax.jit
def energy(run: Run, times: Array | None) -> Array:
    """Re⟨ψ, Hψ⟩ / ⟨ψ, ψ⟩. The basis solves the equation, so Hψ = iħψₜ in every cell."""
    weights = run.rule()[1]

    def at(t: Any) -> Array:
        t = jnp.asarray(run.clock.t1 if t is None else t)
        psi, rate = jax.jvp(run.snapshot, (t,), (jnp.ones_like(t),))
        return run.problem.hbar * _ratio(
            (weights * (1j * rate * psi.conj()).real).sum(), (weights * square(psi)).sum()
        )

    return _each(at, times)
