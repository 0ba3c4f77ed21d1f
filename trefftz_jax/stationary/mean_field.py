"""The energy of a state under a nonlinear term, and the derivatives of its minimum.

The energy is not an analytic function of ψ, so a complex ψ is split into its real and imaginary parts. All
arrays here are therefore real, and all energies are divided by ħ.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray
from scipy import sparse

from .._aliases import Entries, Scalar
from .._tracing import AnyArray, is_traced, namespace
from ..linalg import Pattern
from ..problem import Problem
from ..problem.components import as_matrix
from ..problem.nonlinear import Response
from .aliases import MatrixBlocks
from .coefficients import asymmetries
from .hamiltonian import Hamiltonian
from .implicit import by_callback, times
from .sparse import factored

RealCoefficients = Float[AnyArray, "cells unknowns"]
"""The coefficients c of a `MeanField`. Here `unknowns` are the real ones of a single cell."""
PsiParts = Float[AnyArray, "cells parts components q"]
"""At the quadrature points, the real part of ψ, and then its imaginary part if it is complex."""
Densities = Float[AnyArray, "cells components q"]
ByGroup = Float[AnyArray, " groups"]
Probability = Float[AnyArray, "*groups"]
"""The total probability, or that of each component."""
# The coefficients c as a flat vector, followed by a multiplier for each constraint.
_Bordered = Float[AnyArray, " bordered"]


class MeanField(NamedTuple):
    """The energy ⟨ψ, Hψ⟩ + ∫ Σⱼ ρⱼ F(wⱼ)/wⱼ of coefficients c, where wⱼ = Σₗ gⱼₗρₗ and F′ = f.

    On each cell, c holds the real parts of all components, followed by the imaginary parts if ψ is complex. A
    *group* is a set of components whose total probability is fixed. Either all components form one group, or
    each is a group of its own.

    Attributes:
        blocks: The blocks of the linear H, for a `Pattern` that lists the diagonal blocks first.
        values: The polynomials at the quadrature points. The gauge is left out, as it does not change the
            density.
        weights, g: The quadrature weights, and the matrix g at the points.
        response: The function f.
        probability: The probability of each group.
    """

    blocks: Float[AnyArray, "blocks unknowns unknowns"]
    values: Float[AnyArray, "cells q n"]
    weights: Float[AnyArray, "cells q"]
    g: Float[AnyArray, "cells components components q"]
    response: Response
    hbar: Float[AnyArray, ""]
    probability: Float[AnyArray, " groups"]

    @classmethod
    def of(cls, h: Hamiltonian, probability: Probability) -> "MeanField":
        problem, blocks = h.domain.problem, h.blocks()
        if np.iscomplexobj(blocks) or _may_turn_complex(problem):
            blocks = _in_real_form(blocks)
        values = h.polynomials.without_gauge(h.cells, h.rule.points)
        g = as_matrix(_nonlinearity(h), h.components).transpose(2, 0, 1, 3)
        return cls(
            blocks, values, h.rule.weights, g, problem.density_response, problem.hbar, probability.reshape(-1)
        )

    @property
    def components(self) -> int:
        return self.g.shape[1]

    @property
    def is_complex(self) -> bool:
        return self.blocks.shape[-1] == 2 * self.components * self.values.shape[-1]

    @property
    def groups(self) -> Float[NDArray, "groups unknowns"]:
        """The mask of each group's coefficients on a cell."""
        components = np.arange(self.blocks.shape[-1]) // self.values.shape[-1] % self.components
        count = len(self.probability)
        return 1.0 * (components % count == np.arange(count)[:, None])

    def as_real(self, c: Inexact[AnyArray, "cells n"]) -> RealCoefficients:
        """The coefficients c, from those in the Hamiltonian's basis."""
        return namespace(c).concatenate([c.real, c.imag], 1) if self.is_complex else c.real

    def as_complex(self, c: RealCoefficients) -> Inexact[AnyArray, "cells n"]:
        """The inverse of `as_real`."""
        half = c.shape[1] // 2
        return c[:, :half] + 1j * c[:, half:] if self.is_complex else c

    def sampled(self, c: RealCoefficients) -> tuple[PsiParts, Densities]:
        """At the quadrature points: the real and any imaginary part of ψ, and the densities."""
        psi = c.reshape(len(c), -1, self.values.shape[-1]) @ self.values.mT
        psi = psi.reshape(len(c), -1, self.components, psi.shape[-1])
        return psi, (psi * psi).sum(1)

    def projected(self, psi: PsiParts) -> RealCoefficients:
        """The coefficients of the L2 projection of values at the quadrature points."""
        return ((psi * self.weights[:, None, None]) @ self.values[:, None]).reshape(len(psi), -1)

    def potential(self, density: Densities) -> Float[AnyArray, "cells components q"]:
        """f(wⱼ), the nonlinear term's potential for each component."""
        return self.response(self._weighted(density)) / self.hbar

    def _weighted(self, density: Densities) -> Float[AnyArray, "cells components q"]:
        return (self.g * density[:, None]).sum(2)

    def linear(self, pattern: Pattern, c: RealCoefficients) -> RealCoefficients:
        """Hc, without the nonlinear term."""
        return times(pattern, self.blocks, c.reshape(-1, 1)).reshape(c.shape)

    def applied(self, pattern: Pattern, c: RealCoefficients) -> RealCoefficients:
        """(H + f)c, which is half of the energy's gradient."""
        psi, density = self.sampled(c)
        return self.linear(pattern, c) + self.projected(self.potential(density)[:, None] * psi)

    def interaction(self, density: Densities) -> Scalar:
        """The nonlinear term's energy."""
        return (
            self.weights[:, None] * density * self.response.mean(self._weighted(density))
        ).sum() / self.hbar

    def energy(self, pattern: Pattern, c: RealCoefficients) -> Scalar:
        return (c * self.linear(pattern, c)).sum() + self.interaction(self.sampled(c)[1])

    def jacobian(self, pattern: Pattern, c: RealCoefficients, shifts: ByGroup) -> sparse.csc_array:
        """The derivative of `applied` with respect to c, minus each group's shift on the diagonal."""
        psi, density = self.sampled(c)
        potential = self.potential(density)
        stiffness = 2 * self.response.slope(self._weighted(density))[:, :, None] * self.g / self.hbar
        parts = list(np.ndindex(psi.shape[1:3]))
        blocks, n = self.blocks.copy(), self.values.shape[-1]
        diagonal = blocks[: pattern.size]
        diagonal -= np.diag(shifts @ self.groups)
        for (row, (i, j)), (col, (k, m)) in product(enumerate(parts), repeat=2):
            factor = psi[:, i, j] * stiffness[:, j, m] * psi[:, k, m] + (row == col) * potential[:, j]
            block = self.values.mT @ ((self.weights * factor)[..., None] * self.values)
            diagonal[:, row * n : (row + 1) * n, col * n : (col + 1) * n] += block
        return pattern.to_scipy(blocks)

    def products(self, c: RealCoefficients, other: RealCoefficients) -> ByGroup:
        """The scalar product within each group."""
        return self.groups @ (c * other).sum(0)

    def residual(self, pattern: Pattern, c: RealCoefficients) -> tuple[RealCoefficients, ByGroup]:
        """(H + f − μ)c, and each group's chemical potential μ, which makes it orthogonal to c."""
        applied = self.applied(pattern, c)
        mu = self.products(c, applied) / self.probability
        return applied - mu @ self.groups * c, mu

    def normalised(self, c: RealCoefficients) -> RealCoefficients:
        """c, scaled so that each group has its probability."""
        return c * ((self.probability / self.products(c, c)) ** 0.5 @ self.groups)

    def relative(self, c: RealCoefficients) -> RealCoefficients:
        """c, with each group divided by the square root of its probability."""
        return c * (self.probability**-0.5 @ self.groups)

    def constraints(self, c: RealCoefficients) -> Float[AnyArray, "directions cells unknowns"]:
        """The directions that change each group's probability, then its phase."""
        directions = [c, self.as_real(1j * self.as_complex(c))] if self.is_complex else [c]
        return namespace(c).concatenate([self.groups[:, None] * direction for direction in directions])


def _may_turn_complex(problem: Problem) -> bool:
    """Whether a real H may have a complex ground state, as it does at a conical intersection.

    The ground state is real if each component can be replaced by its modulus times a fixed sign without
    raising the energy of any coupling. That holds for two components that are coupled by a constant.
    """
    couplings = [entry.given for at, entry in problem.potential_term.entries.items() if len(set(at)) > 1]
    is_one_number = problem.value_shape == (2,) and all(
        getattr(entry, "shape", None) == () for entry in couplings
    )
    return problem.nonlinearity is not None and bool(couplings) and not is_one_number


def _nonlinearity(h: Hamiltonian) -> Entries:
    """The entries of g at the quadrature points. Concrete ones must be finite, real and symmetric."""
    problem, points = h.domain.problem, h.points
    with np.errstate(all="ignore"):
        g = {
            index or (0, 0): entry.at(points, h.cells)
            for index, entry in problem.nonlinearity_term.entries.items()
        }
    if not is_traced(g):
        if not (
            problem.density_response.is_real
            and all(np.isfinite(v).all() and not v.imag.any() for v in g.values())
        ):
            raise ValueError("ground_state needs a nonlinearity that is finite and real. Give its real part.")
        for (j, k), differs in asymmetries(g, conjugated=False).items():
            if differs:
                raise ValueError(
                    f"nonlinearity[{j}][{k}] differs from nonlinearity[{k}][{j}], so there is no energy to "
                    "lower. Give ground_state a symmetric matrix."
                )
    return {index: entry.real for index, entry in g.items()}


def _in_real_form(matrices: MatrixBlocks) -> Float[AnyArray, "blocks 2*n 2*n"]:
    """Complex matrices as real ones that act on a real part followed by an imaginary part."""
    xp = namespace(matrices)
    rows = (matrices.real, -matrices.imag), (matrices.imag, matrices.real)
    return xp.concatenate([xp.concatenate(row, -1) for row in rows], -2)


def with_derivatives(
    field: MeanField, pattern: Pattern, known: MeanField, c: RealCoefficients
) -> tuple[RealCoefficients, ByGroup]:
    """The coefficients `c` of a minimum and its chemical potential, as functions of a traced `field`.

    Their derivatives come from the equations that they satisfy, and not from the iteration that found them.
    `known` is the same field, in a form that can be passed to the host.
    """
    count = len(field.probability)
    phases = known.constraints(c)[count:]

    def equations(unknowns: _Bordered) -> _Bordered:
        """The unknowns are c, each group's μ, and for a complex ψ multipliers that fix the phases."""
        state, (mu, others) = unknowns[: c.size].reshape(c.shape), jnp.split(unknowns[c.size :], [count])
        residual = (
            field.applied(pattern, state) - mu @ field.groups * state - jnp.tensordot(others, phases, 1)
        )
        excess = (field.products(state, state) - field.probability) / 2
        return jnp.concatenate([residual.ravel(), -excess, -(phases * state).sum((1, 2))])

    mu = jax.lax.stop_gradient(field.residual(pattern, c)[1])
    found = jnp.concatenate([jnp.ravel(c), mu, jnp.zeros(len(phases))])

    def inverse(_: object, load: _Bordered) -> _Bordered:
        result = jax.ShapeDtypeStruct(load.shape, load.dtype)
        return by_callback(partial(_bordered_solve, pattern), result, known, c, mu, load)

    solve = partial(jax.lax.custom_linear_solve, solve=inverse, symmetric=True)
    unknowns = jax.lax.custom_root(equations, found, lambda _, found: found, solve)
    return unknowns[: c.size].reshape(c.shape), unknowns[c.size : c.size + count]


def _bordered_solve(
    pattern: Pattern, field: MeanField, c: RealCoefficients, mu: ByGroup, load: _Bordered
) -> _Bordered:
    """Solve with the Jacobian of the equations of a minimum: the Hessian, bordered by the constraints."""
    if not np.isfinite(c).all():
        return np.nan * load
    border = -field.constraints(c).reshape(-1, c.size)
    shifted = field.jacobian(pattern, c, mu)
    return factored(sparse.block_array([[shifted, border.T], [border, None]])).solve(load)
