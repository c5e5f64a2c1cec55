"""The horizontal part of a grid, and the search for a station's place in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array, Shape
from pykalman900.grids.interpolation import along_axis, is_steady, multilinear
from pykalman900.grids.sphere import near_longitude, to_points

_NEWTON_STEPS = 8
_LONE_POINT_KM = 25.0  # how far a series reaches that has no neighbour to tell that
_SAME_POINT_KM = 0.01
_SAMPLE = 1000  # points that tell the usual spacing


@dataclass(frozen=True, eq=False)
class Plane:
    """Cell centres in degrees, in the shape of ``dims``. A cell reaches halfway to the next."""

    dims: tuple[str, ...]
    latitude: Array
    longitude: Array

    @property
    def shape(self) -> Shape:
        """The extent along each of its axes."""
        return tuple(self.latitude.shape)

    @property
    def is_mesh(self) -> bool:
        """Whether its cells form rows and columns. Series at points and cubed spheres do not."""
        return len(self.shape) == 2 and (min(self.shape) > 1 or self.axes is not None)

    @cached_property
    def points(self) -> Array:
        """The cells as ``(cells, 3)`` points in km."""
        return to_points(self.latitude, self.longitude).reshape(-1, 3)

    @cached_property
    def axes(self) -> tuple[int, Array, Array] | None:
        """If it follows parallels and meridians: the latitude's axis, and both coordinates."""
        for axis in (0, 1) if len(self.shape) == 2 else ():
            north, east = (np.moveaxis(own, axis, 0) for own in (self.latitude, self.longitude))
            if (north == north[:, :1]).all() and (east == east[:1]).all():
                unwrapped = np.unwrap(east[0], period=360)
                if is_steady(north[:, 0]) and is_steady(unwrapped):
                    return axis, north[:, 0], unwrapped
        return None

    def locate(self, latitude: Array, longitude: Array) -> list[Array]:
        """Return the places' fractional indices along each axis, with NaN outside the grid."""
        if not len(latitude):
            return [np.empty(0) for _ in self.dims]
        if self.axes is not None:
            positions = _among_parallels(*self.axes, latitude, longitude)
        elif self.is_mesh:
            positions = self._in_mesh(to_points(latitude, longitude))
        else:
            positions = self._at_nearest(to_points(latitude, longitude))
        is_outside = np.isnan(np.array(positions)).any(axis=0)
        return [np.where(is_outside, np.nan, position) for position in positions]

    def weights(self, latitude: Array, longitude: Array) -> scipy.sparse.csr_array:
        """Return ``(places, cells)`` weights, with an empty row for a place outside."""
        return multilinear(self.locate(latitude, longitude), self.shape, len(latitude))

    def is_like(self, other: "Plane") -> bool:
        """Say whether another has the same cells, to the precision that files store them in."""
        if other.shape != self.shape:
            return False
        turn = near_longitude(other.longitude - self.longitude, 0)
        return bool(max(np.abs(other.latitude - self.latitude).max(), np.abs(turn).max()) <= 1e-3)

    def extent(self) -> str:
        """Say what it covers, for a message."""
        east = near_longitude(self.longitude, float(self.longitude.flat[self.longitude.size // 2]))
        return (
            f"latitudes {self.latitude.min():.4g} to {self.latitude.max():.4g} and longitudes "
            f"{east.min():.4g} to {east.max():.4g}"
        )

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # which a plain grid of parallels need not load

        return KDTree(self.points)

    def _spacing(self, cells: Array | slice) -> Array:
        """The distance from these points to their nearest neighbour, or NaN."""
        apart, _ = self._tree.query(self.points[cells], 4)
        nearest = np.where(apart > _SAME_POINT_KM, apart, np.inf).min(axis=1)
        spacing: Array = np.where(np.isfinite(nearest), nearest, np.nan)
        return spacing

    def _at_nearest(self, targets: Array) -> list[Array]:
        """A point reaches as far as its nearest neighbour lies, or as that usually does."""
        distances, cells = self._tree.query(targets)
        sample = self._spacing(slice(None, None, len(self.points) // _SAMPLE + 1))
        usual = _LONE_POINT_KM if np.isnan(sample).all() else np.nanmedian(sample)
        is_near = distances <= np.fmax(self._spacing(cells), usual)
        return [np.where(is_near, index, np.nan) for index in np.unravel_index(cells, self.shape)]

    def _in_mesh(self, targets: Array) -> list[Array]:
        """Invert the bilinear map of the cells around the nearest one, by Newton's method."""
        mesh, last = self.points.reshape(*self.shape, 3), np.array(self.shape) - 1
        distances, cells = self._tree.query(targets)
        position = np.column_stack(np.unravel_index(cells, self.shape)).astype(float)
        for _ in range(_NEWTON_STEPS):
            row, column = np.clip(np.floor(position), 0, last - 1).astype(int).T
            down, across = (position - np.column_stack([row, column])).T[..., np.newaxis]
            corner = mesh[row, column]
            by_row, by_column = mesh[row + 1, column] - corner, mesh[row, column + 1] - corner
            twist = mesh[row + 1, column + 1] - corner - by_row - by_column
            reached = corner + down * by_row + across * by_column + down * across * twist
            # The third unknown is the height, as a flat cell lies just under the sphere.
            slopes = by_row + across * twist, by_column + down * twist
            step = _first_two_unknowns(*slopes, targets, targets - reached)
            position = np.clip(position + step, -1, last + 1)
        size = np.linalg.norm(by_row, axis=1) + np.linalg.norm(by_column, axis=1)
        is_inside = (np.abs(position - last / 2) <= last / 2 + 0.5).all(axis=1)
        is_inside &= distances <= size
        return list(np.where(is_inside, np.clip(position, 0, last).T, np.nan))


def _first_two_unknowns(first: Array, second: Array, third: Array, right: Array) -> Array:
    """Of the systems with these three columns, by Cramer's rule. A singular one gives zeros."""
    normals = np.stack([np.cross(second, third), np.cross(third, first)], axis=1)
    volume = np.einsum("ij,ij->i", normals[:, 0], first)
    return np.asarray(
        np.einsum("ikj,ij->ik", normals, right) / np.where(volume, volume, np.inf)[:, None]
    )


def _among_parallels(
    axis: int, north: Array, east: Array, latitude: Array, longitude: Array
) -> list[Array]:
    steps = np.abs(np.r_[np.diff(north), np.diff(east)])
    lone_width = steps.max() if len(steps) else 1.0  # of the cell of an axis that has only one
    row = _along(north, latitude, lone_width)
    turned = near_longitude(longitude, (east[0] + east[-1]) / 2)
    gap = 360 - abs(east[-1] - east[0])
    if len(east) > 2 and 0 < gap < 1.5 * np.abs(np.diff(east)).max():  # it goes around the globe
        turn = np.sign(east[-1] - east[0]) * 360
        turned = np.where((turned - east[0]) * turn < 0, turned + turn, turned)
        column = along_axis(np.r_[east, east[0] + turn], turned) % len(east)
    else:
        column = _along(east, turned, lone_width)
    return [row, column] if axis == 0 else [column, row]


def _along(axis: Array, values: Array, lone_width: float) -> Array:
    rising = np.sort(axis)
    widths = np.diff(rising) if len(axis) > 1 else [lone_width]
    is_inside = (values >= rising[0] - widths[0] / 2) & (values <= rising[-1] + widths[-1] / 2)
    return np.where(is_inside, along_axis(axis, values), np.nan)
