"""Meshes: a topology that is built once on the host, and a geometry that can be differentiated."""

from .mesh import Mesh
from .topology import Topology

__all__ = ["Mesh", "Topology"]
