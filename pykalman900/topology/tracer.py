"""A tracer on a mesh of the globe, by upwind finite volumes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pykalman900._runtime.arrays import Array, finite_array, real_array, real_number
from pykalman900._runtime.reprs import short_repr
from pykalman900.covariances import ErrorLike
from pykalman900.errors import InputError
from pykalman900.hooks import Model
from pykalman900.topology.mesh import Mesh, degrees, frames
from pykalman900.topology.triangles import on_sphere

_EARTH_RADIUS, _MOST_SUBSTEPS = 6_371_008.8, 100_000
Wind = Callable[[Array, Array], tuple[ArrayLike, ArrayLike]]


class Tracer(Model):
    """A model that carries a tracer over the globe, by upwind finite volumes.

    It keeps the tracer's mass, and never makes a concentration negative.

    Parameters
    ----------
    mesh : Mesh
        The cells.
    wind : callable
        ``wind(latitude, longitude)`` gives the steady eastward and northward wind, in m/s.
    seconds : float
        How long a step lasts.
    diffusivity : float, default 0
        In m2/s.
    source : float or array_like, default 0
        In concentration a second: a number, or one for each cell of the whole mesh.
    error : float, array_like, SquareRoot or callable, optional
        As in ``Model``.
    comm : mpi4py.MPI.Distgraphcomm, optional
        From ``mesh.communicator``. The state is then this rank's ``cells``, and filters need
        ``split=True``. Each substep exchanges the cells along the border with the neighbours.

    Attributes
    ----------
    cells : slice
        Those of the mesh that this rank has.

    Examples
    --------
    >>> mesh = pk.topology.hexagonal("IA", 4)
    >>> tracer = pk.topology.Tracer(mesh, lambda lat, lon: (20 * np.cos(np.radians(lat)), 0), 86400)
    >>> puff = np.eye(len(mesh))[0]
    >>> np.allclose(tracer.step(0, puff) @ mesh.areas, puff @ mesh.areas)
    True
    """

    def __init__(
        self,
        mesh: Mesh,
        wind: Wind,
        seconds: float,
        *,
        diffusivity: float = 0.0,
        source: ArrayLike = 0.0,
        error: ErrorLike | None = None,
        comm: Any = None,
    ) -> None:
        super().__init__(self.step, error=error, vectorized=True)
        if not isinstance(mesh, Mesh):
            raise InputError("a tracer needs a mesh of the sphere, such as hexagonal('IB', 8).")
        rates = _rates(mesh, wind, real_number(diffusivity, "diffusivity", 0, 1e300))
        seconds = real_number(seconds, "seconds", 0, 1e300)
        needed = -seconds * rates.diagonal().min() / 0.9
        if needed > _MOST_SUBSTEPS:
            raise InputError(f"a step would need {needed:.2g} substeps. Is the wind in m/s?")
        self._substeps, self._comm = max(1, math.ceil(needed)), comm
        matrix = (sparse.eye_array(len(mesh)) + rates * (seconds / self._substeps)).tocsr()
        added = finite_array(source, "source")
        if added.shape not in ((), (len(mesh),)):
            raise InputError(f"source must be a number, or one for each of {len(mesh):,} cells.")

        self.cells, halo = slice(0, len(mesh)), []
        if comm is not None:
            others = mesh.neighbouring_parts(comm.rank)
            if not comm.is_topo or comm.size != mesh.owners[-1] + 1 or comm.inedges != others:
                raise InputError("comm must come from this mesh's communicator().")
            self.cells = slice(*np.searchsorted(mesh.owners, [comm.rank, comm.rank + 1]).tolist())
            beside = mesh.across[self.cells]
            facing = [mesh.owners[beside] == other for other in others]
            self._sent = [np.flatnonzero(sides.any(axis=1)) for sides in facing]
            halo = [np.unique(beside[sides]) for sides in facing]
        self._matrix = matrix[self.cells][:, np.r_[(self.cells, *halo)]]
        self._added = np.broadcast_to(added, len(mesh))[self.cells] * (seconds / self._substeps)

    def __repr__(self) -> str:
        return short_repr(self, cells=self._matrix.shape[0], substeps=self._substeps)

    def step(self, l: int, x: Any) -> Array:
        """Advance the concentrations by one step.

        Parameters
        ----------
        l : int
            The step, on which the model does not depend.
        x : array_like
            ``(cells)`` or ``(members, cells)``.

        Returns
        -------
        ndarray
            New concentrations of the same shape.
        """
        given = real_array(x, "x")
        if given.shape[-1:] != self._added.shape:
            raise InputError(f"the state must have {len(self._added):,} cells, not {given.shape}.")
        columns = given.reshape(-1, len(self._added)).T
        for _ in range(self._substeps):
            if self._comm is not None:
                halo = self._comm.neighbor_alltoall([columns[cells] for cells in self._sent])
                columns = np.vstack([columns, *halo])
            columns = self._matrix @ columns + self._added[:, np.newaxis]
        return np.asarray(columns.T.reshape(given.shape), given.dtype)


def _rates(mesh: Mesh, wind: Wind, diffusivity: float) -> sparse.csr_array:
    """The matrix of dc/dt. What leaves a cell through a side enters the cell across it."""
    here, there = np.repeat(np.arange(len(mesh)), 3), mesh.across.ravel()
    a, b = (mesh.corners[at.ravel()] for at in (mesh.cells, np.roll(mesh.cells, -1, axis=1)))
    middles = degrees(on_sphere(a + b))
    parts = [finite_array(part, "the wind") for part in wind(*middles.T)]
    if len(parts) != 2 or any(part.shape not in ((), here.shape) for part in parts):
        raise InputError("wind must return two components, each with a value for every point.")
    outward = on_sphere(np.cross(b, a))
    speed = sum(
        part * np.einsum("ij,ij->i", axis, outward)
        for part, axis in zip(parts, frames(middles), strict=True)
    )
    gaps = _EARTH_RADIUS * np.linalg.norm(mesh.positions[here] - mesh.positions[there], axis=1)
    # With the chord for a side's length, a solid rotation has exactly no divergence.
    leaving = (np.maximum(speed, 0) + diffusivity / gaps) * np.linalg.norm(b - a, axis=1)
    flows = sparse.csr_array((leaving, (there, here)), shape=mesh.adjacency.shape)
    net = flows - sparse.diags_array(flows.sum(axis=0))
    return (sparse.diags_array(1 / (_EARTH_RADIUS * mesh.areas)) @ net).tocsr()
