"""Rivals on elements: spectral elements with implicit steps of high order, and Crank-Nicolson.

With shift=True a solver advances exp(i E t) psi, E being the mean energy of the initial
state. This costs nothing and takes the carrier frequency out of the time error.
"""

from functools import reduce
from itertools import islice

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

# Behind an open end, lengths are multiplied by this.
SCALING = np.exp(0.8j)


def grid(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def outer(factors):
    return reduce(np.multiply.outer, factors)


def _jacobi_zeros(offdiagonal):
    return np.linalg.eigvalsh(np.diag(offdiagonal, -1))


def _sparse_solver(matrix):
    """Factor a complex symmetric matrix; SuperLU's transposed solve is the faster one."""
    options = {"SymmetricMode": True}
    lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)
    return lambda b: lu.solve(b, "T")


class Axis:
    """Continuous Gauss-Lobatto elements of degree p with lumped mass on one axis.

    About n equal elements, with element edges at all breaks. For p = 1 this is the
    three-point finite difference scheme, with the mean value of V on a jump. `layers` are the
    widths of complex-scaled elements behind both ends.
    """

    def __init__(self, breaks, levels, n, p, diffusions=1.0, smooth=None, layers=()):
        counts = np.maximum(np.rint(n * np.diff(breaks) / (breaks[-1] - breaks[0])), 1).astype(int)
        depths, extra = np.cumsum(layers), len(layers)
        breaks = np.concatenate([breaks[0] - depths[::-1], breaks, breaks[-1] + depths])
        levels, diffusions = (
            np.pad(np.broadcast_to(v, len(counts)), extra, "edge") for v in (levels, diffusions)
        )
        self.counts = counts = np.pad(counts, extra, constant_values=1)
        self.h = h = np.repeat(np.diff(breaks) / counts, counts)[:, None]
        self.own = slice(extra, len(h) - extra)
        self.left = np.concatenate(
            [np.linspace(a, b, c, endpoint=False) for a, b, c in zip(breaks, breaks[1:], counts)]
        )[:, None]
        j = np.arange(1, p - 1)
        inner = _jacobi_zeros(np.sqrt(j * (j + 2) / ((2 * j + 1) * (2 * j + 3))))[: p - 1]
        self.xi = xi = np.concatenate([[-1.0], inner, [1.0]])
        top = legendre.legvander(xi, p)[:, p]
        w = 2 / (p * (p + 1) * top**2)
        derivative = top[:, None] / top / (xi[:, None] - xi + np.eye(p + 1))
        derivative -= np.diag(derivative.sum(axis=1))

        self.dofs = dofs = p * np.arange(h.size)[:, None] + np.arange(p + 1)
        self.nodes = np.append(self.left + h * (xi[:-1] + 1) / 2, breaks[-1])
        if extra:
            h = h * np.pad(np.ones(len(h) - 2 * extra, complex), extra, constant_values=SCALING)[:, None]
        self.mass = np.zeros(self.nodes.size, h.dtype)
        np.add.at(self.mass, dofs.ravel(), (h / 2 * w).ravel())
        potential = np.repeat(levels, counts)[:, None] + (smooth(self.nodes)[dofs] if smooth else 0)
        blocks = (2 * np.repeat(diffusions, counts)[:, None] / h)[:, None] * (derivative.T * w @ derivative)
        blocks += (potential * h / 2)[:, None] * np.diag(w)
        self.element_stiffness, self.element_mass = blocks, h / 2 * w
        rows, cols = np.repeat(dofs, p + 1, axis=1), np.tile(dofs, p + 1)
        self.stiffness = sparse.csr_array((blocks.ravel(), (rows.ravel(), cols.ravel())))

    def interpolate(self, values, x):
        """Nodal values (..., nodes) at the points x."""
        p = self.xi.size - 1
        element = np.searchsorted(self.left[:, 0], x, "right") - 1
        xi = 2 * (x - self.left[element, 0]) / self.h[element, 0] - 1
        lagrange = legendre.legvander(xi, p) @ np.linalg.inv(legendre.legvander(self.xi, p))
        return (values[..., self.dofs[element]] * lagrange).sum(-1)

    def quadrature(self):
        """Fine Gauss points, their weights, and the map from nodal values to them."""
        p = self.xi.size - 1
        g, w = legendre.leggauss(2 * p + 8)
        local = legendre.legvander(g, p) @ np.linalg.inv(legendre.legvander(self.xi, p))
        matrix = np.zeros((self.h.size, g.size, self.nodes.size))
        for block, dofs in zip(matrix, self.dofs):
            block[:, dofs] = local
        points, weights = self.left + self.h * (g + 1) / 2, self.h / 2 * w
        return (
            points[self.own].ravel(),
            weights[self.own].ravel(),
            matrix[self.own].reshape(-1, self.nodes.size),
        )


class System:
    """The interior equations i M u' = K u + coupling g(t), g being the Dirichlet data."""

    def __init__(self, problem, n, p, shift, layers=()):
        d = len(problem.breaks)
        levels = (problem.levels, (0.0,))
        self.problem = problem
        axes = zip(problem.breaks, levels, np.broadcast_to(n, d), np.broadcast_to(p, d))
        self.axes = [Axis(*a, problem.diffusions, problem.smooth, layers) for a in axes]
        self.points = grid([a.nodes for a in self.axes])
        self.inner = np.zeros(self.points.shape[:-1], bool)
        self.inner[(slice(1, -1),) * d] = True
        self.wall = self.points[~self.inner]
        self.mass = outer([a.mass for a in self.axes])[self.inner]
        if d == 1:
            self.stiffness = self.axes[0].stiffness[1:-1, 1:-1]
        else:
            x, y = self.axes
            full = sparse.kron(x.stiffness, sparse.diags_array(y.mass), "csr")
            full += sparse.kron(sparse.diags_array(x.mass), y.stiffness, "csr")
            rows = full[self.inner.ravel()]
            self.stiffness = rows[:, self.inner.ravel()]
            self.coupling = rows[:, ~self.inner.ravel()]
        self.initial = u = problem.initial(self.points[self.inner])
        self.energy = (np.vdot(u, self.stiffness @ u) / np.vdot(u, self.mass * u)).real if shift else 0.0

    def factor(self, taus):
        """One function b -> (M + i tau (K - E M))^-1 b for each tau; b is overwritten."""
        if len(self.axes) == 2:
            return [self._factor_sparse(tau) for tau in taus]
        k, p = self.stiffness.tocoo(), self.axes[0].xi.size - 1
        band = np.zeros((3 * p + 1, self.mass.size), k.dtype, order="F")
        band[2 * p + k.row - k.col, k.col] = k.data
        return [self._factor_banded(band, p, tau) for tau in taus]

    def _factor_banded(self, band, p, tau):
        band = 1j * tau * band
        band[2 * p] += (1 - 1j * tau * self.energy) * self.mass
        if p == 1:
            *lu, _ = lapack.zgttrf(band[3, :-1], band[2], band[1, 1:])
            return lambda b: lapack.zgttrs(*lu, b, overwrite_b=True)[0]
        lu, pivots, _ = lapack.zgbtrf(band, p, p, overwrite_ab=True)
        return lambda b: lapack.zgbtrs(lu, p, p, b, pivots, overwrite_b=True)[0]

    def _factor_sparse(self, tau):
        matrix = 1j * tau * self.stiffness.T  # symmetric, so this is K in CSC form
        matrix.setdiag(matrix.diagonal() + (1 - 1j * tau * self.energy) * self.mass)
        return _sparse_solver(matrix)

    def data(self, t):
        return self.problem.boundary(self.wall, t) * np.exp(1j * self.energy * t)

    def sampler(self, psi):
        """For psi on all nodes; in 1D it may have a first axis of times."""

        def sample():
            points, weights, maps = zip(*(a.quadrature() for a in self.axes))
            values = psi @ maps[-1].T
            return grid(points), outer(weights), values if len(maps) == 1 else maps[0] @ values

        return sample

    def nodal_values(self, u, share=1.0):
        """psi on all nodes, after a share of the run."""
        t, psi = share * self.problem.final_time, np.zeros(self.inner.shape, complex)
        psi[self.inner] = u
        if self.problem.boundary:
            psi[~self.inner] = self.data(t)
        return psi * np.exp(-1j * self.energy * t)


class CondensedSystem(System):
    """Static condensation: only unknowns on element edges enter the sparse factorisation.

    Elements with the same size and potential share one dense inverse.
    """

    def factor(self, taus):
        number = np.full(self.inner.shape, -1)  # -1 on the walls
        number[self.inner] = np.arange(self.mass.size)
        x, y = self.axes[0], self.axes[-1]
        ends = np.cumsum(x.counts)
        elements = [(x.element_stiffness[e - 1], x.element_mass[e - 1]) for e in ends]
        if len(self.axes) == 1:
            dofs = number[x.dofs]
        else:
            dofs = number[x.dofs[:, None, :, None], y.dofs[None, :, None, :]]
            dofs, ends = dofs.reshape(x.h.size * y.h.size, -1), ends * y.h.size
            ky, my = y.element_stiffness[0], y.element_mass[0]
            elements = [
                (np.kron(k, np.diag(my)) + np.kron(np.diag(m), ky), np.kron(m, my)) for k, m in elements
            ]
        inside = outer([abs(a.xi) < 1 for a in self.axes]).ravel()
        order, ni = np.argsort(~inside, kind="stable"), inside.sum()
        elements = [(k[order][:, order], m[order]) for k, m in elements]
        skeleton, edges = np.unique(dofs[:, ~inside], return_inverse=True)  # slot 0: the walls
        groups = list(zip(np.split(dofs[:, inside], ends[:-1]), np.split(edges, ends[:-1])))
        rows, cols = np.repeat(edges, edges.shape[1], axis=1), np.tile(edges, edges.shape[1])
        free = (rows > 0) & (cols > 0)
        pattern, unknowns = (rows[free] - 1, cols[free] - 1), skeleton[1:]

        def factor_one(tau):
            inverses, lifts, schur = [], [], []
            for (k, m), (bubbles, _) in zip(elements, groups):
                a = 1j * tau * k + np.diag((1 - 1j * tau * self.energy) * m)
                inverses.append(np.linalg.inv(a[:ni, :ni]))
                lifts.append(-inverses[-1] @ a[:ni, ni:])
                block = a[ni:, ni:] + a[ni:, :ni] @ lifts[-1]
                schur.append(np.broadcast_to(block.ravel(), (len(bubbles), block.size)))
            solve_edges = _sparse_solver(sparse.csc_array((np.concatenate(schur)[free], pattern)))

            def solve(b):
                trace, loads = b[skeleton], [b[bubbles] for bubbles, _ in groups]
                np.add.at(trace, edges.ravel(), np.concatenate([f @ w for f, w in zip(loads, lifts)]).ravel())
                b[unknowns] = trace[1:] = solve_edges(trace[1:])
                trace[0] = 0
                for (bubbles, rim), f, inverse, lift in zip(groups, loads, inverses, lifts):
                    b[bubbles] = f @ inverse + trace[rim] @ lift.T
                return b

            return solve

        return [factor_one(tau) for tau in taus]


def crank_nicolson(problem, n, steps, shift=False):
    """Crank-Nicolson with second-order finite differences on n cells per axis."""
    system, dt = System(problem, n, 1, shift), problem.final_time / steps
    (solve,) = system.factor([dt / 2])
    u, twice_mass = system.initial, 2 * system.mass + 0j
    for step in range(steps):
        rhs = twice_mass * u
        if problem.boundary:
            rhs -= system.coupling @ (0.5j * dt * system.data(dt * np.array([[step], [step + 1]])).sum(0))
        np.subtract(solve(rhs), u, out=u)
    psi = system.nodal_values(u)
    return lambda: (system.points, outer([a.mass for a in system.axes]), psi)


def _pade_march(system, stages, steps):
    """Diagonal Pade approximant of order 2 * stages, as a product of unitary factors.

    Yields the state after each step.
    """
    xi = 0.5 / np.sqrt(4 * np.arange(1, stages) ** 2 - 1)
    gauss = np.diag(xi, -1) - np.diag(xi, 1)  # similar to the Gauss Butcher matrix
    gauss[0, 0] = 0.5
    taus = np.linalg.eigvals(gauss) * system.problem.final_time / steps
    ratios = taus.conj() / taus
    factors = list(zip(system.factor(taus), ratios, np.outer(1 + ratios, system.mass)))
    u = system.initial
    for _ in range(steps):
        for solve, ratio, mass in factors:
            u = solve(mass * u) - ratio * u
        yield u


def butcher(stages, radau):
    """The nodes on [-1, 1]; the matrix's eigenvalues, eigenvectors and their inverse; and the weights."""
    c = legendre.legroots([0] * (stages - 1) + [-float(radau), 1]).real
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(c, stages - 1)), lbnd=-1, scl=0.5)
    a, b = legendre.legval(c, integrals).T, legendre.legval(1.0, integrals)
    eigenvalues, vectors = np.linalg.eig(a)
    return c, eigenvalues, vectors, np.linalg.inv(vectors), b


def _collocation_march(system, stages, steps, radau):
    """Gauss or Radau IIA collocation, decoupled by diagonalising the Butcher matrix."""
    dt = system.problem.final_time / steps
    c, eigenvalues, vectors, inverse, b = butcher(stages, radau)
    solves = system.factor(dt * eigenvalues)
    spread, gather = inverse.sum(axis=1), b @ vectors / eigenvalues
    forcing, keep = -1j * dt * eigenvalues[:, None] * inverse, 1 - gather @ spread
    u = system.initial
    for step in range(steps):
        data = forcing @ system.data(dt * (step + (c[:, None] + 1) / 2))
        rhs = np.outer(spread, system.mass * u) + (system.coupling @ data.T).T
        u = keep * u + gather @ np.array([solve(r) for solve, r in zip(solves, rhs)])
    return u


def spectral_elements(problem, n, p, stages, steps, shift=False, radau=False, condense=False, layers=()):
    """About n elements of degree p per axis, with implicit high-order time steps."""
    system = (CondensedSystem if condense else System)(problem, n, p, shift, layers)
    if problem.boundary:
        return system.sampler(system.nodal_values(_collocation_march(system, stages, steps, radau)))
    parts = problem.snapshots
    each = -(-steps // parts)
    states = islice(_pade_march(system, stages, each * parts), each - 1, None, each)
    psi = np.array([system.nodal_values(u, (j + 1) / parts) for j, u in enumerate(states)])
    return system.sampler(psi if parts > 1 else psi[0])
