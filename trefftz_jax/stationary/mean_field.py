"""The energy of a state under a nonlinear term, and the derivatives of its minimum.

The energy is no analytic function of ψ, so a complex ψ is taken as its real and its imaginary part. All
arrays here are then real, and all energies are divided by ħ.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._tracing import AnyArray, namespace, summed, take
from ..linalg import Pattern
from ..problem.nonlinear import Response
from .hamiltonian import Hamiltonian
from .implicit import by_callback
from .sparse import factored


class MeanField(NamedTuple):
    """The energy ⟨ψ, Hψ⟩ + ∫ g F(|ψ|²) of coefficients c (cells, m), where F′ = f.

    Attributes:
        blocks: Those of the linear H, for a `Pattern` that lists the cells' own first.
        values: The functions (cells, parts, q, m) at the points of a rule. A complex ψ has two parts.
        weights, g: Those of the rule, and the nonlinearity at its points.
    """

    blocks: AnyArray
    values: AnyArray
    weights: AnyArray
    g: AnyArray
    response: Response
    probability: AnyArray

    @classmethod
    def of(cls, h: Hamiltonian, probability: AnyArray) -> "MeanField":
        domain, blocks = h.domain, h.blocks()
        values = h.polynomials.values(h.cells, h.rule.points)[:, None]
        g = domain.nonlinearity(domain.place(h.cells, h.rule.points), h.cells, np.zeros(()))
        if np.iscomplexobj(blocks):
            blocks = _in_real_form(blocks)
            values = _in_real_form(values[:, 0]).reshape(len(values), 2, -1, blocks.shape[-1])
        return cls(blocks, values, h.rule.weights, g.real, domain.problem._response, probability)

    @property
    def is_complex(self) -> bool:
        return self.values.shape[1] == 2

    def as_real(self, c: AnyArray) -> AnyArray:
        """From the Hamiltonian's coefficients (cells, n)."""
        return namespace(c).concatenate([c.real, c.imag], 1) if self.is_complex else c.real

    def as_complex(self, c: AnyArray) -> AnyArray:
        """The inverse of `as_real`."""
        half = c.shape[1] // 2
        return c[:, :half] + 1j * c[:, half:] if self.is_complex else c

    def sampled(self, c: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The parts of ψ (cells, parts, q), and its density (cells, q)."""
        psi = (self.values @ c[:, None, :, None])[..., 0]
        return psi, (psi * psi).sum(1)

    def linear(self, pattern: Pattern, c: AnyArray) -> AnyArray:
        """Hc, without the nonlinear term."""
        return summed((self.blocks @ take(c, pattern.cols)[..., None])[..., 0], pattern.rows, pattern.size)

    def applied(self, pattern: Pattern, c: AnyArray) -> AnyArray:
        """(H + g f)c, which is half of the energy's gradient."""
        psi, density = self.sampled(c)
        force = (self.weights * self.g * self.response(density))[:, None] * psi
        return self.linear(pattern, c) + (force[:, :, None] @ self.values).sum((1, 2))

    def interaction(self, density: AnyArray) -> AnyArray:
        """The nonlinear term's energy."""
        return (self.weights * self.g * density * self.response.mean(density)).sum()

    def energy(self, pattern: Pattern, c: AnyArray) -> AnyArray:
        return (c * self.linear(pattern, c)).sum() + self.interaction(self.sampled(c)[1])

    def jacobian(self, pattern: Pattern, c: NDArray) -> sparse.csc_array:
        """The derivative of `applied`."""
        psi, density = self.sampled(c)
        along_psi = (psi[..., None] * self.values).sum(1)
        weighted = (self.weights * self.g * self.response(density))[:, None, :, None] * self.values
        stiffened = (2 * self.weights * self.g * self.response.slope(density))[..., None] * along_psi
        blocks = self.blocks.copy()
        blocks[: pattern.size] += (self.values.mT @ weighted).sum(1) + along_psi.mT @ stiffened
        return pattern.to_scipy(blocks)

    def residual(self, pattern: Pattern, c: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(H + g f − μ)c, and the chemical potential μ that makes it orthogonal to c."""
        applied = self.applied(pattern, c)
        mu = (c * applied).sum() / self.probability
        return applied - mu * c, mu

    def normalised(self, c: NDArray) -> NDArray:
        return c * np.sqrt(self.probability) / np.linalg.norm(c)

    def constraints(self, c: AnyArray) -> AnyArray:
        """The directions (1 or 2, cells, m) in which the probability and the overall phase change."""
        return namespace(c).stack([c, self.as_real(1j * self.as_complex(c))] if self.is_complex else [c])


def _in_real_form(matrices: AnyArray) -> AnyArray:
    """Those that act on a real part followed by an imaginary part."""
    xp = namespace(matrices)
    rows = (matrices.real, -matrices.imag), (matrices.imag, matrices.real)
    return xp.concatenate([xp.concatenate(row, -1) for row in rows], -2)


def with_derivatives(field: MeanField, pattern: Pattern, known: MeanField, c: AnyArray) -> tuple:
    """The coefficients of a minimum and its chemical potential, as functions of a traced `field`.

    Their derivatives come from the equation that they solve, and not from the steps that led to them. `known`
    is the same field, in a form that can be passed to the host.
    """
    constraints = known.constraints(c)

    def equations(unknowns: AnyArray) -> AnyArray:
        """The unknowns are c, μ, and for a complex ψ a multiplier that holds its phase."""
        own, mu, others = unknowns[: c.size].reshape(c.shape), unknowns[c.size], unknowns[c.size + 1 :]
        residual = field.applied(pattern, own) - mu * own - jnp.tensordot(others, constraints[1:], 1)
        excess = ((own * own).sum() - field.probability) / 2
        return jnp.concatenate([residual.ravel(), -excess[None], -(constraints[1:] * own).sum((1, 2))])

    mu = jax.lax.stop_gradient(field.residual(pattern, c)[1])
    found = jnp.concatenate([jnp.ravel(c), mu[None], jnp.zeros(len(constraints) - 1)])

    def inverse(_: object, load: AnyArray) -> AnyArray:
        result = jax.ShapeDtypeStruct(load.shape, load.dtype)
        return by_callback(partial(_bordered_solve, pattern), result, known, c, mu, load)

    solve = partial(jax.lax.custom_linear_solve, solve=inverse, symmetric=True)
    unknowns = jax.lax.custom_root(equations, found, lambda _, found: found, solve)
    return unknowns[: c.size].reshape(c.shape), unknowns[c.size]


def _bordered_solve(pattern: Pattern, field: MeanField, c: NDArray, mu: NDArray, load: NDArray) -> NDArray:
    """With the derivative of the equations of a minimum."""
    if not np.isfinite(c).all():
        return np.nan * load
    border = -field.constraints(c).reshape(-1, c.size)
    shifted = field.jacobian(pattern, c) - mu * sparse.eye_array(c.size)
    return factored(sparse.block_array([[shifted, border.T], [border, None]])).solve(load)
