"""Stationary problems: the levels, ground state, resonances and scattering states of one Hamiltonian.

Each call first chooses a `Discretisation` in NumPy, by refining a `DiscreteProblem` until its error estimate
meets the tolerance. If the call is traced by JAX, the `Hamiltonian` is then built once more from the traced
values, and reaches SciPy's sparse solvers through the callbacks in `implicit`.

Throughout this package, a *frequency* is an energy divided by ħ, and a = ħ/2m. A *concrete* value is one that
JAX is not tracing. The *tail* of a state is the part in the highest degrees of each cell's polynomials, from
which its error is estimated.
"""

from .discretisation import Discretisation
from .eigen import eigenstates
from .ground import ground_state
from .resonances import resonances
from .scattering import Scattering, scattering
from .state import ScatteringState, State
from .transmission import transmission

__all__ = [
    "Discretisation",
    "Scattering",
    "ScatteringState",
    "State",
    "eigenstates",
    "ground_state",
    "resonances",
    "scattering",
    "transmission",
]
