"""Hexagonal meshes of the sphere, and graphs for interconnects, after Cessna (2010), part II."""

from pykalman900.topology.families import cartesian, hexagonal, toroidal
from pykalman900.topology.graph import Graph
from pykalman900.topology.mesh import Mesh
from pykalman900.topology.staged import Staged, spread
from pykalman900.topology.tracer import Tracer

__all__ = ["Graph", "Mesh", "Staged", "Tracer", "cartesian", "hexagonal", "spread", "toroidal"]
