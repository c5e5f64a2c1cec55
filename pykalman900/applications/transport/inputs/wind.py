"""A user's winds, from NetCDF onto the model's grid."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.domain import Domain
from pykalman900.applications.transport.inputs.field import Field, named
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.io.netcdf.files import naming, opened
from pykalman900.io.units import convert_units
from pykalman900.network.hourly import STORM, STRONGEST_WIND, HourlyNetwork

_NAMES = (
    ("eastward_wind", "u", "u10", "ua", "uwnd", "uas", "u10m", "x_wind"),
    ("northward_wind", "v", "v10", "va", "vwnd", "vas", "v10m", "y_wind"),
)
_LEAST_PRESSURE = 900.0  # hPa, of a level that may pass for the ground
_LONGEST_STEP = 24.0  # hours
_MOST_MISSING = 0.5  # of the values over the grid


class GriddedWind:
    """Eastward and northward wind at 10 m, or on heights above ground, linearly interpolated."""

    def __init__(
        self, path: Path, network: HourlyNetwork, domain: Domain, notes: list[str]
    ) -> None:
        grid = self._grid = domain.grid
        faces = grid.points(x_faces=True), grid.points(y_faces=True)
        with opened(path) as dataset, naming(path):
            self.fields = [_component(path, dataset, names, network, domain) for names in _NAMES]
            is_along_grid = _is_along_grid(dataset)
        if is_along_grid:
            _turn_to_north(*self.fields)
        self._weights, is_outside = [], False
        for field, targets in zip(self.fields, faces, strict=True):
            _drop_empty_times(field)
            field.require_period(_LONGEST_STEP)
            found = [_linear_weights(field, own, targets, domain.stations) for own in field.points]
            is_outside |= any(outside for _, outside in found)
            self._weights.append([weights for weights, _ in found])
            used = np.unique(np.concatenate([weights.indices for weights, _ in found]))
            _fill_gaps(field, used)
            _require_possible_wind(field, used)
            notes += field.notes
        if is_outside:
            notes.append(f"The grid reaches past {path.name}, whose nearest wind is used there.")
        steady = len(field.rows) == 1
        self.last_row = -1 if steady else max(int(field.rows[-1]), network.end - 1)
        if steady:
            notes.append(f"{path.name} has one wind, which blows for the whole run.")
        elif network.utc_offset is None:
            notes.append(
                f"The readings state no time zone, so the times of {path.name} are taken to be on "
                "their clock. If they are UTC, set utc_offset_hours under [observations]."
            )

    def at(self, row: int) -> list[Array]:
        """The mean over this row's hour: at each layer, or at 10 m alone."""
        grid, components = self._grid, []
        shapes = (-1, grid.ny, grid.nx + 1), (-1, grid.ny + 1, grid.nx)
        for field, weights, shape in zip(self.fields, self._weights, shapes, strict=True):
            if len(weights) == 1:
                values = (weights[0] @ field.at(row + 0.5).T).T
            else:
                times = field.around(row + 0.5)
                values = sum(share * (weights[at] @ field.values[at].T).T for at, share in times)
            if field.heights is not None:
                lifts = [np.interp(grid.z, field.heights, unit) for unit in np.eye(len(values))]
                values = np.einsum("lz,lc->zc", lifts, values)
            components.append(values.reshape(shape))
        return components


def _component(
    path: Path, dataset: Any, names: tuple[str, ...], network: HourlyNetwork, domain: Domain
) -> Field:
    """The first variable of these names that can serve, in m/s. WRF's U cannot, but U10 can."""
    refusals = []
    for name in named(dataset, names):
        try:
            field = Field(path, dataset, name, network, domain)
            _bring_to_anemometer(field)
            _convert(field)
        except InputError as error:
            refusals.append(error)
        else:
            return field
    raise refusals[-1] if refusals else InputError(f"{path} has no variable {' or '.join(names)}.")


def _convert(field: Field) -> None:
    if not field.unit:
        field.notes.append(f"{field.where} has no units, and m/s was assumed. Give it some.")
    try:
        field.values = convert_units(field.values, "wind", field.unit or "m/s", "m/s")
    except InputError:
        raise InputError(f"{field.where} is in {field.unit!r}. Convert it to m/s.") from None


def _in_unit(level: tuple[float, str], unit: str) -> float | None:
    try:
        return float(convert_units(level[0], "level", level[1], unit))
    except InputError:
        return None


def _bring_to_anemometer(field: Field) -> None:
    """A file's one level must be near the ground. Another height follows the model's profile."""
    advice = "Give the wind at 10 m, or on heights above the ground."
    for name, level in field.sole_levels.items() if field.heights is None else ():
        pressure, height = _in_unit(level, "hPa"), _in_unit(level, "m")
        if pressure is not None and pressure < _LEAST_PRESSURE:
            raise InputError(f"{field.where} is the wind at {pressure:g} hPa, far aloft. {advice}")
        if height is not None and height > constants.SURFACE_LAYER_M:
            raise InputError(f"{field.where} is the wind at {height:g} m, far aloft. {advice}")
        if pressure is None and height is None and name in field.level_axes:
            field.notes.append(
                f"{field.where} on its one {name} serves as the wind at 10 m. {advice}"
            )
        if pressure is not None:
            field.notes.append(
                f"{field.where} at {pressure:g} hPa serves as the wind at 10 m. {advice}"
            )
        if height is not None and height > 0 and height != constants.ANEMOMETER_M:
            field.values *= (constants.ANEMOMETER_M / height) ** constants.SHEAR_EXPONENT
            field.notes.append(f"{field.where} was scaled from {height:g} m to 10 m. {advice}")


def _is_along_grid(dataset: Any) -> bool:
    """Whether the components follow the grid's axes, as WRF's do, and not east and north."""
    if next(named(dataset, ["eastward_wind"]), None):
        return False
    is_marked = any(
        getattr(own, "GRIB_uvRelativeToGrid", 0) == 1 for own in dataset.variables.values()
    )
    has_x_wind = next(named(dataset, ["x_wind"]), None) is not None
    return hasattr(dataset, "MAP_PROJ") or is_marked or has_x_wind


def _turn_to_north(along: Field, across: Field) -> None:
    if along.values.shape != across.values.shape or not np.array_equal(along.north, across.north):
        raise InputError(f"{along.where} and its partner are on different grids. Put them on one.")
    if (along.north == along.north[..., :1]).all() or (along.east == along.east[..., :1]).all():
        return  # its axes are those of latitude and longitude
    north, east = along.north.astype(float), np.unwrap(along.east.astype(float), period=360)
    to_east = np.gradient(east, axis=-1) * np.cos(np.radians(north))
    angles = np.arctan2(np.gradient(north, axis=-1), to_east).reshape(len(north), 1, -1)
    turned = (along.values + 1j * across.values) * np.exp(1j * angles)
    along.values, across.values = turned.real.copy(), turned.imag.copy()


def _drop_empty_times(field: Field) -> None:
    is_empty_level = np.asarray(np.isnan(field.values).all(axis=2))
    has_values = np.count_nonzero(is_empty_level, axis=1) == 0
    if not has_values.any():
        raise InputError(f"{field.where} has only missing values over the grid.")
    if not has_values.all():
        field.notes.append(
            f"{field.where} has {(~has_values).sum():,} times with no values, which were left out."
        )
        field.keep_times(has_values)


def _fill_gaps(field: Field, used: Array) -> None:
    """A masked point gets the wind of the nearest that is not."""
    is_gap = np.isnan(field.values[..., used])
    if is_gap.mean() > _MOST_MISSING:
        raise InputError(f"{field.where} has missing values over most of the grid.")
    for time, level in np.argwhere(is_gap.any(axis=2)):
        values, points = field.values[time, level], field.points[time % len(field.points)]
        valid, gaps = np.flatnonzero(~np.isnan(values)), used[is_gap[time, level]]
        values[gaps] = values[valid[KDTree(points[valid]).query(points[gaps])[1]]]
    if is_gap.any():
        field.notes.append(
            f"{field.where} has {is_gap.sum():,} missing values over the grid, and each got the "
            "wind of the nearest point that has one. Fill them in if you know better."
        )


def _require_possible_wind(field: Field, used: Array) -> None:
    """A value that the file does not mark as missing, but that no wind has, is refused."""
    heights = np.array([10.0]) if field.heights is None else field.heights
    strongest = np.abs(field.values[..., used]).max(axis=(0, 2))
    limits = np.where(heights > 1000, 2, 1) * STRONGEST_WIND  # for the jet stream
    if (strongest > limits).any():
        raise InputError(
            f"{field.where} reaches {strongest[strongest > limits].max():.3g} m/s over the grid, "
            "which no wind does. Check its units and its fill value."
        )
    near_ground = strongest[heights <= 50].max(initial=0)
    if near_ground > STORM:
        warn(
            f"{field.where} reaches {near_ground:.3g} m/s near the ground, and was used. If there "
            "was no storm, check its units.",
            ApproximationWarning,
        )


def _linear_weights(
    field: Field, points: Array, targets: Array, stations: Array
) -> tuple[Any, bool]:
    tree = KDTree(points)
    if tree.query(stations)[0].max() > 1.5 * max(field.spacing):
        raise InputError(f"{field.where} does not cover the stations.")
    try:
        mesh = Delaunay(points)
    except QhullError:
        raise InputError(f"{field.where}: its points lie on one line.") from None
    triangles = mesh.find_simplex(targets)
    transform = mesh.transform[triangles]
    two = np.einsum("tij,tj->ti", transform[:, :2], targets - transform[:, 2])
    weights, corners = np.c_[two, 1 - two.sum(axis=1)], mesh.simplices[triangles]
    outside = triangles < 0
    weights[outside], corners[outside] = 1 / 3, tree.query(targets[outside])[1][:, np.newaxis]
    entries = weights.ravel(), (np.repeat(np.arange(len(targets)), 3), corners.ravel())
    return scipy.sparse.csr_array(entries, (len(targets), len(points))), bool(outside.any())
