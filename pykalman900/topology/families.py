"""The graphs of Cessna (2010), chapter 3."""

from __future__ import annotations

import math
from typing import Literal, overload

import numpy as np

from pykalman900._runtime.arrays import whole_number
from pykalman900._runtime.memory import require_memory
from pykalman900.errors import InputError
from pykalman900.topology.graph import Graph
from pykalman900.topology.mesh import Mesh
from pykalman900.topology.triangles import subdivided, tripled

_FACES = {"P": 6, "T": 4, "O": 8, "I": 20}
_FAMILIES = [symmetry + kind for symmetry in _FACES for kind in "AB"]
_MOST_NODES, _BYTES_A_NODE = 50_000_000, 300
_ANY_NODE = np.zeros(1, int)  # on a torus, each node sees the same graph


def _check_size(nodes: int) -> None:
    if nodes > _MOST_NODES:
        raise InputError(f"this graph would have over {_MOST_NODES:,} nodes, which is the limit.")
    require_memory(_BYTES_A_NODE * nodes, "this graph", "its links", "Use fewer nodes.")


@overload
def hexagonal(family: Literal["TA", "TB", "OA", "OB", "IA", "IB"], degree: int) -> Mesh: ...
@overload
def hexagonal(family: str, degree: int) -> Graph: ...
def hexagonal(family: str, degree: int) -> Graph:
    """Build a graph in which each node has three neighbours.

    Parameters
    ----------
    family : str
        Two letters. The first is the closure: ``P`` for a periodic hexagon, or ``T``, ``O`` or
        ``I`` for a tetrahedron, octahedron or icosahedron on the sphere. The second is the class,
        ``A`` or ``B``.
    degree : int
        Each of the closure's triangles has ``degree^2`` nodes in class A, and 3 times that in B.

    Returns
    -------
    Graph
        On the sphere it is a ``Mesh``.

    References
    ----------
    Cessna (2010), chapter 3.

    Examples
    --------
    The graph of a football:

    >>> len(pk.topology.hexagonal("IB", 1))
    60
    """
    if not isinstance(family, str) or family.upper() not in _FAMILIES:
        raise InputError(f"family must be one of {', '.join(_FAMILIES)}, not {family!r}.")
    symmetry, finer, k = family[0].upper(), family[1] in "Bb", whole_number(degree, "degree", 1)
    on_a_face = k * k * (3 if finer else 1)
    _check_size(_FACES[symmetry] * on_a_face)
    if symmetry == "P":
        return _honeycomb(3 * k, 3 * k, 0) if finer else _honeycomb(k, 3 * k, k)
    parts = subdivided(symmetry, k)
    corners, cells = tripled(*parts) if finer else parts
    return Mesh(corners, cells, np.arange(on_a_face))


def _honeycomb(rows: int, columns: int, twist: int) -> Graph:
    """Pairs of nodes on a slanted lattice. A step past the last row is ``twist`` columns back."""
    a, b = np.indices((rows, columns)).reshape(2, -1)
    beside = [
        [
            (a + da) % rows * columns + (b + db - (a + da) // rows * twist) % columns
            for da, db in ((0, 0), (way, 0), (0, way))
        ]
        for way in (-1, 1)
    ]
    return Graph(np.vstack([np.transpose(beside[0]) + len(a), np.transpose(beside[1])]), _ANY_NODE)


def toroidal(rows: int, columns: int) -> Graph:
    """Build the hexagonal torus, or nanotube: rings of nodes, which link up and down in turn.

    Parameters
    ----------
    rows : int
        The number of rings. It is even.
    columns : int
        The nodes in each. It is even, and at least 4.

    Returns
    -------
    Graph
        Each node has three neighbours.

    References
    ----------
    Cessna (2010), chapter 3.

    Examples
    --------
    >>> pk.topology.toroidal(4, 6).adjacency.nnz
    72
    """
    rows, columns = whole_number(rows, "rows", 2), whole_number(columns, "columns", 4)
    if rows % 2 or columns % 2:
        raise InputError(f"a hexagonal torus needs even sizes, not {rows} and {columns}.")
    _check_size(rows * columns)
    i, j = np.indices((rows, columns)).reshape(2, -1)
    beside = (i, j - 1), (i, j + 1), (i + (-1) ** (i + j), j)
    nodes = [np.ravel_multi_index(at, (rows, columns), "wrap") for at in beside]
    return Graph(np.column_stack(nodes), _ANY_NODE)


def cartesian(*sizes: int, one_way: bool = False) -> Graph:
    """Build a Cartesian torus.

    Parameters
    ----------
    *sizes : int
        The nodes along each axis.
    one_way : bool, default False
        Link each node only to the next along an axis, as in the thesis.

    Returns
    -------
    Graph
        Its nodes are numbered in C order.

    References
    ----------
    Cessna (2010), chapter 3.

    Examples
    --------
    >>> pk.topology.cartesian(4, 4).diameter
    4
    """
    shape = [whole_number(size, "each size", 2) for size in sizes or [0]]
    _check_size(math.prod(shape))
    nodes, ways = np.arange(math.prod(shape)).reshape(shape), (-1,) if one_way else (-1, 1)
    beside = [np.roll(nodes, way, axis).ravel() for axis in range(len(shape)) for way in ways]
    return Graph(np.column_stack(beside), _ANY_NODE)
