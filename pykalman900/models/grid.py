"""The transport model's grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Square cells around the origin, and layers from the ground up. Lengths are in metres."""

    nx: int
    ny: int
    spacing: float
    thickness: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of layers, rows and columns."""
        return len(self.thickness), self.ny, self.nx

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.thickness) * self.ny * self.nx

    @cached_property
    def x(self) -> Array:
        """The distance of each column's centre east of the grid's centre."""
        return (np.arange(self.nx) - (self.nx - 1) / 2) * self.spacing

    @cached_property
    def y(self) -> Array:
        """The distance of each row's centre north of the grid's centre."""
        return (np.arange(self.ny) - (self.ny - 1) / 2) * self.spacing

    @cached_property
    def z(self) -> Array:
        """The height of each layer's centre."""
        return np.asarray(np.cumsum(self.thickness) - self.thickness / 2)

    def points(self, x_faces: bool = False, y_faces: bool = False) -> Array:
        """(x, y) of the cell centres, or of the faces across one direction, with x fastest."""
        half = self.spacing / 2
        x = np.append(self.x - half, self.x[-1] + half) if x_faces else self.x
        y = np.append(self.y - half, self.y[-1] + half) if y_faces else self.y
        return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)

    def contains(self, points: Array) -> Array:
        """Say for each point (x, y) whether it lies on the grid."""
        return np.asarray(
            (np.abs(points) <= np.array([self.nx, self.ny]) * self.spacing / 2).all(1)
        )

    def sampler(self, points: Array, state_size: int) -> scipy.sparse.csr_array:
        """Bilinear interpolation in the lowest layer, which leads the state, as a matrix."""
        last = np.array([self.nx - 1, self.ny - 1])
        position = np.clip(points / self.spacing + last / 2, 0, last)
        corner = np.minimum(position.astype(int), last - 1)
        offsets = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
        cells = corner[:, np.newaxis] + offsets
        weights = np.prod(1 - np.abs(position[:, np.newaxis] - cells), axis=-1)
        rows = np.repeat(np.arange(len(points)), 4)
        return scipy.sparse.csr_array(
            (weights.ravel(), (rows, (cells @ [1, self.nx]).ravel())), (len(points), state_size)
        )


def stretched_layers(count: int, top: float, lowest: float = 30.0) -> Array:
    """Thicknesses that grow by a constant factor from ``lowest`` and add up to ``top``."""
    if count == 1 or count * lowest >= top:
        return np.full(count, top / count)
    powers = np.arange(count)
    # Newton's steps fall to the root of a convex sum. SciPy's solvers would take longer to load.
    growth, previous = (top / lowest) ** (1 / (count - 1)), np.inf
    while growth < previous:
        previous = growth
        excess = np.sum(growth**powers) - top / lowest
        growth -= excess / np.sum(powers * growth ** (powers - 1))
    return np.asarray(lowest * growth**powers)
