"""The grid of one variable in a model's file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, Shape, real_array
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, IgnoredInputWarning, InputError
from pykalman900.grids.interpolation import multilinear
from pykalman900.grids.levels import End
from pykalman900.grids.likeness import require_same_field
from pykalman900.grids.model_file import ModelFile
from pykalman900.io.units import needs_temperature, plain_unit
from pykalman900.localization import check_latitudes


class ModelGrid:
    """Where and when the values of one variable of a model's NetCDF file lie.

    It knows the files of WRF, CMAQ, GEOS-Chem, CAMS and CHIMERE, and any that follow CF. A state
    is one record of the variable, in the file's own order. Make one with ``ModelGrid.open``.

    Parameters
    ----------
    path : str or path
        The file. It is not kept open.
    variable : str
        Its name in the file, or a species such as ``"O3"``.
    time : str or datetime, optional
        The record that ``read`` and ``convert`` use, and whose cells count if the grid moves. By
        default it is the first.
    surface : {"first", "last"}, optional
        The end of the vertical axis that has the ground, for a file that does not tell.

    Examples
    --------
    >>> import xarray
    >>> ozone = ("lat", "lon"), [[0.03, 0.04], [0.05, 0.06]], {"units": "ppmv"}
    >>> xarray.Dataset({"o3": ozone}, {"lat": [42, 43], "lon": [288, 289]}).to_netcdf("model.nc")
    >>> grid = pk.ModelGrid.open("model.nc", "O3")
    >>> grid.variable, grid.unit, grid.shape
    ('o3', 'ppm', (2, 2))
    >>> grid.operator([42.5], [-71.5]) @ grid.read().ravel()
    array([0.045])
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        variable: str,
        *,
        time: Any = None,
        surface: End | None = None,
    ) -> None:
        if surface not in (None, "first", "last"):
            raise InputError(f'surface must be "first" or "last", not {surface!r}.')
        self._path = Path(path).absolute()
        with ModelFile.open(Path(path), surface) as file:
            name = file.require(variable)
            self._records, self._unit = file.records(name), file.unit(name)
            self._convention = file.convention.name
            self._grid = file.grid(name, 0 if time is None else self._records.at(time, str(path)))
            if time is None and file.may_move(name):
                warn(
                    f"The grid of {path} moves, and these are the cells of its first time. For "
                    "another, give time.",
                    ApproximationWarning,
                )
        self._dims = tuple(dim for dim in self._grid.layout.dims if dim not in self._grid.record)

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        variable: str,
        *,
        time: Any = None,
        surface: End | None = None,
    ) -> ModelGrid:
        """Read the grid of a variable.

        Parameters
        ----------
        path : str or path
            The file.
        variable : str
            Its name in the file, or a species such as ``"O3"``.
        time : str or datetime, optional
            A record other than the first.
        surface : {"first", "last"}, optional
            The end of the vertical axis that has the ground, for a file that does not tell.

        Returns
        -------
        ModelGrid
            It holds the coordinates, and none of the values.
        """
        return cls(path, variable, time=time, surface=surface)

    def __repr__(self) -> str:
        described = {"convention": self.convention, "shape": self.shape, "unit": self.unit}
        return short_repr(self, variable=self.variable, **described, times=len(self.times))

    @property
    def variable(self) -> str:
        """The variable's name in the file."""
        return self._grid.name

    @property
    def convention(self) -> str:
        """The family of files that it was read as, such as ``"WRF"`` or ``"CF"``."""
        return self._convention

    @property
    def unit(self) -> str:
        """The variable's unit, spelt as ``convert_units`` does. It is empty if none is stated."""
        return self._unit

    @property
    def dims(self) -> tuple[str, ...]:
        """The axes of one record: all but those of time."""
        return self._dims

    @property
    def shape(self) -> Shape:
        """The shape of one record."""
        return tuple(self._grid.extents[dim] for dim in self._dims)

    @property
    def latitude(self) -> Array:
        """That of each cell's centre in degrees, in the shape of one level."""
        return self._grid.plane.latitude.copy()

    @property
    def longitude(self) -> Array:
        """Likewise, as the file counts it: from -180 or from 0."""
        return self._grid.plane.longitude.copy()

    @property
    def times(self) -> pd.DatetimeIndex:
        """The time of each record. It is empty if the file states none."""
        return pd.DatetimeIndex(self._records.times if self._records.are_dated else [])

    @property
    def surface(self) -> int | None:
        """The index of the lowest level along the vertical axis, or None if it has none."""
        return None if self._grid.level_dim is None else int(self._grid.index_of(0))

    def contains(self, latitudes: ArrayLike, longitudes: ArrayLike) -> Array:
        """Say which stations lie in the grid. The outermost cells count to their edges.

        Parameters
        ----------
        latitudes, longitudes : array_like
            In degrees. Longitudes wrap, so 70 W may be -70 or 290.

        Returns
        -------
        ndarray of bool
            One for each station.
        """
        weights = self._grid.plane.weights(*_stations(latitudes, longitudes))
        return np.asarray(np.diff(weights.indptr) > 0)

    def operator(
        self, latitudes: ArrayLike, longitudes: ArrayLike, level: ArrayLike = 0
    ) -> scipy.sparse.csr_array:
        """Return the observation operator of some stations.

        It is bilinear among the four cells around each. On a cubed sphere and for series at
        points it takes the nearest.

        Parameters
        ----------
        latitudes, longitudes : array_like
            In degrees.
        level : float or array_like, default 0
            Counted from the ground, whichever way the file's axis runs. It may be a fraction.

        Returns
        -------
        scipy.sparse.csr_array
            ``(stations, cells of a record)``. A station outside the grid gets a warning and an
            empty row, so that it changes no analysis.
        """
        grid, (north, east) = self._grid, _stations(latitudes, longitudes)
        positions = {dim: np.full(len(north), float(at)) for dim, at in grid.lowest().items()}
        positions |= dict(zip(grid.plane.dims, grid.plane.locate(north, east), strict=True))
        positions[grid.level_dim or ""] = grid.index_of(self._levels(level, len(north)))
        weights = multilinear([positions[dim] for dim in self._dims], self.shape, len(north))
        if not np.any(level):
            grid.warn_if_aloft()
        outside = np.flatnonzero(np.diff(weights.indptr) == 0)
        if len(outside):
            warn(
                f"{len(outside):,} stations lie outside the grid, which has {grid.plane.extent()}. "
                f"Their rows are empty. The first is number {outside[0]}, at "
                f"{north[outside[0]]:g}, {east[outside[0]]:g}. Leave them out with contains.",
                IgnoredInputWarning,
            )
        return weights

    def _levels(self, level: ArrayLike, count: int) -> Array:
        given = real_array(level, "level")
        highest = self._grid.extents.get(self._grid.level_dim or "", 1) - 1
        if given.shape not in ((), (count,)) or not ((given >= 0) & (given <= highest)).all():
            raise InputError(f"level must be from 0 to {highest}: one, or one for each station.")
        return np.full(count, given, float)

    def positions(self, levels: bool = False) -> Array:
        """Return the place of each cell of a record, as ``Localization`` takes it.

        Parameters
        ----------
        levels : bool, default False
            Add the level above the ground, for a ``vertical_radius``.

        Returns
        -------
        ndarray
            ``(cells, 2)`` of latitude and longitude, or ``(cells, 3)``. Set ``great_circle``.
        """
        return self._grid.positions(self._grid.record, levels)

    def read(self, path: str | os.PathLike[str] | None = None, *, time: Any = None) -> Array:
        """Return one record of the variable.

        Parameters
        ----------
        path : str or path, optional
            Another file with the same grid and unit, such as another member's.
        time : str or datetime, optional
            By default, that of the record which the grid was opened with.

        Returns
        -------
        ndarray
            Of ``shape``, unpacked, with NaN in masked cells.
        """
        name, source = self.variable, self._path if path is None else Path(path)
        with ModelFile.open(source) as file:
            if path is not None:
                with ModelFile.open(self._path) as own:
                    require_same_field(file, own, name, skipped=self._grid.record)
            records = file.records(name)
            if time is not None:
                return file.read(name, records.index(records.at(time, str(source))))
            if records.shape != self._records.shape and len(records.times) > 1:
                raise InputError(f"{source} has {records.span()}. Choose one with time.")
            return file.read(
                name, self._grid.record if len(records.times) > 1 else records.index(0)
            )

    def convert(
        self,
        values: ArrayLike,
        species: str,
        unit: str,
        latitudes: ArrayLike,
        longitudes: ArrayLike,
    ) -> Array:
        """Convert stations' readings to the variable's unit.

        Between masses and mixing ratios it uses the file's temperature and pressure at the
        ground there. If the file lacks one, it warns and takes 293.15 K or 1 atm.

        Parameters
        ----------
        values : array_like
            One for each station, along the last axis.
        species : str
            Such as ``"O3"``.
        unit : str
            That of the values.
        latitudes, longitudes : array_like
            In degrees.

        Returns
        -------
        ndarray
            The values in ``unit`` of this grid.
        """
        plane = self._grid.plane
        weights = plane.weights(*_stations(latitudes, longitudes))
        if np.shape(values)[-1:] not in ((), weights.shape[:1]):
            raise InputError(f"values must have one for each of the {weights.shape[0]} stations.")
        with ModelFile.open(self._path) as file:
            air = file.air(self._grid).at(weights)
        if needs_temperature([plain_unit(unit), self.unit]) and not air.is_known:
            warn(f"{species} was converted {air.conditions()}.", ApproximationWarning)
        return air.converted(real_array(values, "values"), species, unit, self.unit)


def _stations(latitudes: ArrayLike, longitudes: ArrayLike) -> tuple[Array, Array]:
    north = real_array(latitudes, "latitudes").astype(float).ravel()
    east = real_array(longitudes, "longitudes").astype(float).ravel()
    if north.shape != east.shape or not np.isfinite(north + east).all():
        raise InputError("latitudes and longitudes must be finite, and one of each for a station.")
    check_latitudes(north[:, np.newaxis], "latitudes")
    return north, east
