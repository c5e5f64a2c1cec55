"""A connected graph, and its distances."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.reprs import short_repr
from pykalman900.errors import InputError

_MOST_PAIRS, _PAIRS_AT_ONCE = 5 * 10**8, 10**7


def links_to(neighbours: Array) -> sparse.csr_array:
    """The matrix with a 1 at ``(i, j)`` for each ``j`` in row ``i`` of ``neighbours``."""
    nodes, each = neighbours.shape
    parts = np.ones(neighbours.size), neighbours.flatten(), each * np.arange(nodes + 1)
    links = sparse.csr_array(parts, shape=(nodes, nodes))
    links.sum_duplicates()
    links.data[:] = 1
    return links


class Graph:
    """A connected graph. ``hexagonal``, ``toroidal`` and ``cartesian`` build them.

    Parameters
    ----------
    neighbours : ndarray of int
        A row for each node, with the nodes that it links to.
    typical : ndarray of int
        Nodes that the graph's symmetries map onto all nodes, evenly. Distances are taken from
        these.

    Attributes
    ----------
    adjacency : scipy.sparse.csr_array
        With a 1 at ``(i, j)`` for a link from i to j.

    Examples
    --------
    A ring of four:

    >>> ring = pk.topology.Graph(np.array([[1, 3], [0, 2], [1, 3], [0, 2]]), np.array([0]))
    >>> len(ring), ring.diameter
    (4, 2)
    """

    def __init__(self, neighbours: Array, typical: Array) -> None:
        # The graph's symmetries map the typical nodes onto all nodes, evenly.
        self.adjacency, self._typical = links_to(neighbours), typical

    def __repr__(self) -> str:
        return short_repr(self, nodes=len(self))

    def __len__(self) -> int:
        """Return the number of nodes.

        Returns
        -------
        int
            That number.
        """
        return int(self.adjacency.shape[0])

    @cached_property
    def _distances(self) -> tuple[int, float]:
        pairs = len(self._typical) * len(self)
        if pairs > _MOST_PAIRS:
            raise InputError(
                f"the distances among {len(self):,} nodes would take too long. Use a lower degree."
            )
        longest, total = 0, 0.0
        for sources in np.array_split(self._typical, -(-pairs // max(_PAIRS_AT_ONCE, len(self)))):
            found = dijkstra(self.adjacency, indices=sources, unweighted=True)
            longest, total = max(longest, int(found.max())), total + found.sum()
        return longest, float(total / (pairs - len(self._typical)))

    @property
    def diameter(self) -> int:
        """The most links between two nodes, by the shortest way."""
        return self._distances[0]

    @property
    def mean_distance(self) -> float:
        """Over all pairs of different nodes."""
        return self._distances[1]

    @cached_property
    def colouring(self) -> Array | None:
        """True for red and False for black, with no link inside a colour. None if there is none."""
        red = dijkstra(self.adjacency, directed=False, indices=0, unweighted=True) % 2 == 0
        starts, ends = self.adjacency.nonzero()
        return np.asarray(red) if (red[starts] != red[ends]).all() else None
