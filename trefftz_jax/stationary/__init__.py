"""What does not change in time: the levels and states of the Hamiltonian."""

from .eigen import eigenstates

__all__ = ["eigenstates"]
