"""The energy of a state under a nonlinear term, and the derivatives of its minimum.

The energy is no analytic function of ψ, so a complex ψ is taken as its real and its imaginary part. All
arrays here are then real, and all energies are divided by ħ.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._tracing import AnyArray, is_traced, namespace
from ..linalg import Pattern
from ..problem import Problem
from ..problem.components import as_matrix
from ..problem.nonlinear import Response
from .coefficients import Entries, unlike_mirror
from .hamiltonian import Hamiltonian
from .implicit import by_callback, times
from .sparse import factored


class MeanField(NamedTuple):
    """The energy ⟨ψ, Hψ⟩ + ∫ Σⱼ ρⱼ F(wⱼ)/wⱼ of coefficients c, where wⱼ = Σₗ gⱼₗρₗ and F′ = f.

    On each cell c has the coefficients of one *part* after another: the real parts of all components, and
    then any imaginary parts. A *group* of components has one probability. All form one, or each is its own.

    Attributes:
        blocks: Those of the linear H, for a `Pattern` that lists the cells' own first.
        values: The polynomials (cells, q, n) at the points of a rule. A gauge does not change the density.
        weights, g: Those of the rule, and the matrix (cells, components, components, q) at its points.
        probability: That of each group.
    """

    blocks: AnyArray
    values: AnyArray
    weights: AnyArray
    g: AnyArray
    response: Response
    hbar: AnyArray
    probability: AnyArray

    @classmethod
    def of(cls, h: Hamiltonian, probability: AnyArray) -> "MeanField":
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
    def groups(self) -> NDArray:
        """The mask (groups, unknowns) of each group's coefficients on a cell."""
        components = np.arange(self.blocks.shape[-1]) // self.values.shape[-1] % self.components
        count = len(self.probability)
        return 1.0 * (components % count == np.arange(count)[:, None])

    def as_real(self, c: AnyArray) -> AnyArray:
        """From the Hamiltonian's coefficients (cells, unknowns)."""
        return namespace(c).concatenate([c.real, c.imag], 1) if self.is_complex else c.real

    def as_complex(self, c: AnyArray) -> AnyArray:
        """The inverse of `as_real`."""
        half = c.shape[1] // 2
        return c[:, :half] + 1j * c[:, half:] if self.is_complex else c

    def sampled(self, c: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The parts of ψ (cells, 1 or 2, components, q), and the densities (cells, components, q)."""
        psi = c.reshape(len(c), -1, self.values.shape[-1]) @ self.values.mT
        psi = psi.reshape(len(c), -1, self.components, psi.shape[-1])
        return psi, (psi * psi).sum(1)

    def projected(self, psi: AnyArray) -> AnyArray:
        """The coefficients of such parts."""
        return ((psi * self.weights[:, None, None]) @ self.values[:, None]).reshape(len(psi), -1)

    def potential(self, density: AnyArray) -> AnyArray:
        """f(wⱼ), the nonlinear term's potential for each component."""
        return self.response(self._weighted(density)) / self.hbar

    def _weighted(self, density: AnyArray) -> AnyArray:
        return (self.g * density[:, None]).sum(2)

    def linear(self, pattern: Pattern, c: AnyArray) -> AnyArray:
        """Hc, without the nonlinear term."""
        return times(pattern, self.blocks, c.reshape(-1, 1)).reshape(c.shape)

    def applied(self, pattern: Pattern, c: AnyArray) -> AnyArray:
        """(H + f)c, which is half of the energy's gradient."""
        psi, density = self.sampled(c)
        return self.linear(pattern, c) + self.projected(self.potential(density)[:, None] * psi)

    def interaction(self, density: AnyArray) -> AnyArray:
        """The nonlinear term's energy."""
        return (
            self.weights[:, None] * density * self.response.mean(self._weighted(density))
        ).sum() / self.hbar

    def energy(self, pattern: Pattern, c: AnyArray) -> AnyArray:
        return (c * self.linear(pattern, c)).sum() + self.interaction(self.sampled(c)[1])

    def jacobian(self, pattern: Pattern, c: NDArray, shifts: NDArray) -> sparse.csc_array:
        """The derivative of `applied`, less a shift for each group."""
        psi, density = self.sampled(c)
        potential = self.potential(density)
        stiffness = 2 * self.response.slope(self._weighted(density))[:, :, None] * self.g / self.hbar
        parts = list(np.ndindex(psi.shape[1:3]))
        blocks, n = self.blocks.copy(), self.values.shape[-1]
        own = blocks[: pattern.size]
        own -= np.diag(shifts @ self.groups)
        for (row, (i, j)), (col, (k, m)) in product(enumerate(parts), repeat=2):
            factor = psi[:, i, j] * stiffness[:, j, m] * psi[:, k, m] + (row == col) * potential[:, j]
            block = self.values.mT @ ((self.weights * factor)[..., None] * self.values)
            own[:, row * n : (row + 1) * n, col * n : (col + 1) * n] += block
        return pattern.to_scipy(blocks)

    def products(self, c: AnyArray, other: AnyArray) -> AnyArray:
        """The scalar product within each group."""
        return self.groups @ (c * other).sum(0)

    def residual(self, pattern: Pattern, c: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(H + f − μ)c, and each group's chemical potential μ, which makes it orthogonal to c."""
        applied = self.applied(pattern, c)
        mu = self.products(c, applied) / self.probability
        return applied - mu @ self.groups * c, mu

    def normalised(self, c: AnyArray) -> AnyArray:
        return c * ((self.probability / self.products(c, c)) ** 0.5 @ self.groups)

    def relative(self, c: NDArray) -> NDArray:
        """Divided by the norm that each group of a state has."""
        return c * (self.probability**-0.5 @ self.groups)

    def constraints(self, c: AnyArray) -> AnyArray:
        """The directions (…, cells, unknowns) that change each group's probability, and then its phase."""
        directions = [c, self.as_real(1j * self.as_complex(c))] if self.is_complex else [c]
        return namespace(c).concatenate([self.groups[:, None] * own for own in directions])


def _may_turn_complex(problem: Problem) -> bool:
    """Whether a real H may have a complex ground state, as at a conical intersection.

    It has none if each component can be replaced by its modulus, up to a sign that suits all couplings.
    """
    couplings = [own.given for at, own in problem.potential_term.entries.items() if len(set(at)) > 1]
    is_one_number = problem.value_shape == (2,) and all(
        getattr(own, "shape", None) == () for own in couplings
    )
    return problem.nonlinearity is not None and bool(couplings) and not is_one_number


def _nonlinearity(h: Hamiltonian) -> Entries:
    """g at the points of the rule, checked as far as it is concrete."""
    problem, points = h.domain.problem, h.points
    with np.errstate(all="ignore"):
        g = {
            index or (0, 0): own.at(points, h.cells)
            for index, own in problem.nonlinearity_term.entries.items()
        }
    if not is_traced(g):
        if not (
            problem.density_response.is_real
            and all(np.isfinite(v).all() and not v.imag.any() for v in g.values())
        ):
            raise ValueError("ground_state needs a nonlinearity that is finite and real. Give its real part.")
        for (j, k), differs in unlike_mirror(g, conjugated=False).items():
            if differs:
                raise ValueError(
                    f"nonlinearity[{j}][{k}] differs from nonlinearity[{k}][{j}], so there is no energy to "
                    "lower. Give ground_state a symmetric matrix."
                )
    return {index: own.real for index, own in g.items()}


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
    count = len(field.probability)
    phases = known.constraints(c)[count:]

    def equations(unknowns: AnyArray) -> AnyArray:
        """The unknowns are c, each μ, and for a complex ψ multipliers that hold each group's phase."""
        own, (mu, others) = unknowns[: c.size].reshape(c.shape), jnp.split(unknowns[c.size :], [count])
        residual = field.applied(pattern, own) - mu @ field.groups * own - jnp.tensordot(others, phases, 1)
        excess = (field.products(own, own) - field.probability) / 2
        return jnp.concatenate([residual.ravel(), -excess, -(phases * own).sum((1, 2))])

    mu = jax.lax.stop_gradient(field.residual(pattern, c)[1])
    found = jnp.concatenate([jnp.ravel(c), mu, jnp.zeros(len(phases))])

    def inverse(_: object, load: AnyArray) -> AnyArray:
        result = jax.ShapeDtypeStruct(load.shape, load.dtype)
        return by_callback(partial(_bordered_solve, pattern), result, known, c, mu, load)

    solve = partial(jax.lax.custom_linear_solve, solve=inverse, symmetric=True)
    unknowns = jax.lax.custom_root(equations, found, lambda _, found: found, solve)
    return unknowns[: c.size].reshape(c.shape), unknowns[c.size : c.size + count]


def _bordered_solve(pattern: Pattern, field: MeanField, c: NDArray, mu: NDArray, load: NDArray) -> NDArray:
    """With the derivative of the equations of a minimum."""
    if not np.isfinite(c).all():
        return np.nan * load
    border = -field.constraints(c).reshape(-1, c.size)
    shifted = field.jacobian(pattern, c, mu)
    return factored(sparse.block_array([[shifted, border.T], [border, None]])).solve(load)
