"""A hexagonal graph on the sphere. Each node has a triangular cell, with a side to each link."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree, SphericalVoronoi

from pykalman900._runtime.arrays import Array, real_array
from pykalman900._runtime.reprs import short_repr
from pykalman900.errors import InputError
from pykalman900.topology.graph import Graph
from pykalman900.topology.triangles import across, centres


def degrees(points: Array) -> Array:
    """Latitudes and longitudes of unit vectors."""
    x, y, z = points.T
    return np.column_stack(
        [np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))]
    )


def frames(coordinates: Array) -> tuple[Array, Array]:
    """The unit vectors to the east and to the north, at latitudes and longitudes."""
    lat, lon = np.radians(coordinates).T
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return east, np.stack(north, axis=-1)


class Mesh(Graph):
    """A hexagonal graph on the unit sphere, as ``hexagonal`` builds it.

    Each node has a triangular cell, with a side to each link. The cells around a corner are a face
    of the graph.

    Parameters
    ----------
    corners : ndarray
        Unit vectors, ``(corners, 3)``.
    cells : ndarray of int
        The three corners of each node's cell, anticlockwise.
    typical : ndarray of int
        As in ``Graph``.

    Attributes
    ----------
    corners, cells : ndarray
        As given.
    positions : ndarray
        Each node's unit vector.
    areas : ndarray
        Of the cells. They add up to 4 pi.
    owners : ndarray of int
        Each node's part: all 0 until the mesh is ``split``.

    References
    ----------
    Cessna (2010), chapter 3.

    Examples
    --------
    >>> mesh = pk.topology.hexagonal("IA", 3)
    >>> len(mesh), round(float(mesh.areas.sum() / np.pi), 6)
    (180, 4.0)
    """

    def __init__(self, corners: Array, cells: Array, typical: Array) -> None:
        self.corners, self.cells, self._across = corners, cells, across(cells)
        super().__init__(self._across, typical)
        self.positions, self.owners = centres(corners, cells), np.zeros(len(cells), int)
        a, b, c = (corners[corner] for corner in cells.T)
        volume = np.einsum("ij,ij->i", a, np.cross(b - a, c - a))
        cosines = np.einsum("ij,ij->i", a, b + c) + np.einsum("ij,ij->i", b, c)
        self.areas = 2 * np.arctan2(volume, 1 + cosines)  # Van Oosterom and Strackee (1983)

    def __repr__(self) -> str:
        return short_repr(self, cells=len(self), parts=int(self.owners.max()) + 1)

    @property
    def across(self) -> Array:
        """The three cells that share an edge with each cell, of shape (cells, 3)."""
        return self._across

    @cached_property
    def coordinates(self) -> Array:
        """Each node's latitude and longitude in degrees, as ``Localization`` takes them."""
        return degrees(self.positions)

    def voronoi(self) -> SphericalVoronoi:
        """Return the regions nearest to each node.

        Returns
        -------
        scipy.spatial.SphericalVoronoi
            They nearly are the cells, but have further sides.
        """
        return SphericalVoronoi(self.positions)

    def split(self, coarse: Mesh) -> Mesh:
        """Share the cells out over the nodes of a coarser mesh, such as one for each rank.

        Parameters
        ----------
        coarse : Mesh
            Each node is owned by the nearest of these.

        Returns
        -------
        Mesh
            The same cells, numbered part by part.
        """
        if not isinstance(coarse, Mesh):
            raise InputError("a mesh can only be split over another mesh of the sphere.")
        nudge = 1e-9 * np.array([1, 2**0.5, np.pi])  # so that rounding does not settle a tie
        owners = KDTree(coarse.positions + nudge).query(self.positions)[1]
        if not np.bincount(owners, minlength=len(coarse)).all():
            raise InputError(
                f"{len(self):,} cells leave some of {len(coarse):,} parts empty. Use a finer mesh."
            )
        order = np.argsort(owners, kind="stable")
        parts = Mesh(self.corners, self.cells[order], np.argsort(order)[self._typical])
        parts.owners = owners[order]
        return parts

    def neighbouring_parts(self, part: int) -> list[int]:
        """Return the parts of the mesh that share an edge with this one.

        Parameters
        ----------
        part : int
            One of the values in ``owners``.

        Returns
        -------
        list of int
            The other parts, in rising order.
        """
        touched = np.unique(self.owners[self._across[self.owners == part]])
        return [int(other) for other in touched if other != part]

    def communicator(self, comm: Any) -> Any:
        """Return an MPI graph communicator for the parts of a split mesh.

        Parameters
        ----------
        comm : mpi4py.MPI.Comm
            With as many ranks as parts.

        Returns
        -------
        mpi4py.MPI.Distgraphcomm
            Rank r has part r, and is linked to the parts that it borders.
        """
        parts = self.owners[-1] + 1
        if comm.size != parts:
            raise InputError(f"the mesh is split in {parts}, but there are {comm.size} ranks.")
        others = self.neighbouring_parts(comm.rank)
        return comm.Create_dist_graph_adjacent(others, others, reorder=False)

    def draw(
        self,
        values: ArrayLike | None = None,
        axes: Any = None,
        centre: tuple[float, float] = (30.0, 20.0),
        **style: Any,
    ) -> Any:
        """Draw one half of the sphere: the graph, or a value in each cell.

        Parameters
        ----------
        values : array_like, optional
            One for each cell.
        axes : matplotlib.axes.Axes, optional
            By default, pyplot's present ones.
        centre : tuple of float, default (30, 20)
            The latitude and the longitude that face you.
        **style
            For Matplotlib's collection of cells, such as ``cmap``.

        Returns
        -------
        matplotlib.collections.PolyCollection
            That collection, as a colour bar takes it.
        """
        from matplotlib import collections, pyplot

        if values is not None and real_array(values, "values").shape != (len(self),):
            raise InputError(f"values must have one for each of {len(self):,} cells.")
        axes, (east, north) = axes or pyplot.gca(), frames(np.array(centre, float))
        view, towards = np.column_stack([east, north]), np.cross(east, north)
        front = self.positions @ towards > 0
        if values is None:
            style = {"facecolor": "#eef3f8", "edgecolor": "#c4ccd4"} | style
            links = np.column_stack(self.adjacency.nonzero())
            lines = (self.positions @ view)[links[front[links].all(axis=1)]]
            axes.add_collection(collections.LineCollection(list(lines), color="k", zorder=3))
        else:
            style = {"array": np.asarray(values)[front], "edgecolor": "face"} | style
        cells = collections.PolyCollection(list((self.corners @ view)[self.cells[front]]), **style)
        axes.add_collection(cells)
        axes.set(xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), aspect=1)
        axes.set_axis_off()
        return cells
