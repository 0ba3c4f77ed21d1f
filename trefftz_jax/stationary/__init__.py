"""What does not change in time: the levels, resonances, scattering and ground state of one Hamiltonian.

Each call first chooses a `Discretisation` on the host, by a series of `Trial`s. Traced values then go through
the same `Hamiltonian` once more, and reach SciPy's sparse solvers by the callbacks of `implicit`.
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
