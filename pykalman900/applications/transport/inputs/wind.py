"""A user's winds and emissions, from NetCDF onto the model's grid."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from scipy.spatial import Delaunay, KDTree, QhullError

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn
from pykalman900.applications.transport.inputs.domain import Domain
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.io.units import convert_units, is_known, plain_unit
from pykalman900.network.hourly import HOUR, STORM, STRONGEST_WIND, HourlyNetwork

_MOST_POINTS = 5 * 10**7
_WINDS = ("eastward_wind", "u", "u10", "ua", "uwnd"), ("northward_wind", "v", "v10", "va", "vwnd")
_MICROGRAMS = {"kg": 1e9, "g": 1e6, "mg": 1e3, "ug": 1.0, "ng": 1e-3}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    try:
        file = xr.open_dataset(path, engine="netcdf4")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as NetCDF: {error}") from None
    with file:
        yield file


def _find(file: xr.Dataset, names: Sequence[str]) -> Any:
    """The variable with one of these as its standard name or its name, or None."""
    labelled = {str(v.attrs.get("standard_name")): k for k, v in file.variables.items()}
    labelled |= {str(key).lower(): key for key in file.variables}
    return next((file[labelled[name]] for name in names if name in labelled), None)


class _Field:
    """The part of a variable that covers the domain and the run: (times, levels, points)."""

    def __init__(
        self, path: Path, file: xr.Dataset, field: Any, network: HourlyNetwork, domain: Domain
    ) -> None:
        self.where = f"{path}: {field.name}"
        north, east = (
            _find(file, ("latitude", "lat", "xlat")),
            _find(file, ("longitude", "lon", "xlong")),
        )
        if north is None or east is None or not {*north.dims, *east.dims} <= set(field.dims):
            raise InputError(f"{self.where} needs coordinates latitude and longitude.")
        if math.prod({**north.sizes, **east.sizes}.values()) > _MOST_POINTS:
            raise InputError(f"{self.where} is past the limit of {_MOST_POINTS:,} points a level.")
        north, east = xr.broadcast(north, east)
        if north.ndim != 2 or min(north.shape) < 2 or np.abs(north).max() > 90:
            raise InputError(
                f"{self.where} needs a grid of 2 x 2 or more, with latitudes in degrees."
            )
        window = _window(north.to_numpy(), east.to_numpy(), domain)
        part: dict[Any, Any] = dict(zip(north.dims, window, strict=True))
        self.points = np.column_stack(
            domain.projection(*(c.isel(part).to_numpy().ravel() for c in (east, north)))
        )
        plane = self.points.reshape(*north.isel(part).shape, 2)
        self.spacing = [
            float(np.median(np.linalg.norm(np.diff(plane, axis=a), axis=-1))) for a in (0, 1)
        ]

        clocks = [
            dim for dim in field.dims if field[dim].dtype.kind == "M" and field.sizes[dim] > 1
        ]
        self.rows = np.zeros(1)
        if clocks:
            field = field.sortby(clocks[0])
            times = pd.DatetimeIndex(field[clocks[0]].to_numpy()) + (
                network.utc_offset or pd.Timedelta(0)
            )
            rows = np.asarray((times - network.times[0]) / HOUR)
            first, last = np.searchsorted(rows, [0, len(network.times)])
            part[clocks[0]] = slice(max(first - 1, 0), last + 1)
            self.rows, self.span = rows[part[clocks[0]]], (times[0], times[-1])
        others = [dim for dim in field.dims if dim not in part]
        field = field.isel(part).squeeze([dim for dim in others if field.sizes[dim] == 1])
        levels = [dim for dim in others if dim in field.dims]
        if len(levels) > 1 or any(field[dim].attrs.get("units") != "m" for dim in levels):
            raise InputError(
                f"{self.where} has the axis {levels[-1]!r}, which is neither a time nor a height "
                "above the ground with the units m."
            )
        field = field.sortby(levels) if levels else field
        self.heights = field[levels[0]].to_numpy().astype(float) if levels else None
        require_memory(8 * field.size, self.where, "this run", "Shorten the period.", copies=3)
        values = field.transpose(*clocks[:1], *levels, *north.dims).to_numpy().astype(float)
        self.values = values.reshape(len(self.rows), -1, len(self.points))

    def at(self, row: float) -> Array:
        """Linear in time, and steady beyond the ends."""
        place = np.interp(row, self.rows, np.arange(len(self.rows)))
        before, share = int(place), place % 1
        return np.asarray((1 - share) * self.values[before] + share * self.values[math.ceil(place)])

    def require_period(self, network: HourlyNetwork) -> None:
        slack = np.diff(self.rows).max() if len(self.rows) > 1 else 0
        late, early = self.rows[0] - slack > network.first, self.rows[-1] + slack < network.end - 1
        if hasattr(self, "span") and (late or early):
            raise InputError(
                f"{self.where} runs from {self.span[0].isoformat()} to {self.span[1].isoformat()}, "
                f"which does not cover the period from {network.stamps[network.first]} to "
                f"{network.stamps[network.end - 1]}."
            )


def _window(north: Array, east: Array, domain: Domain) -> list[Array]:
    """The indices along each axis that reach past the domain on every side."""
    up = np.abs(north - domain.centre_latitude)
    across = np.abs((east - domain.centre_longitude + 180) % 360 - 180) * np.cos(np.radians(north))
    degrees = np.hypot(up, across)
    inside = degrees <= max(domain.width / 111_000, degrees.min())
    window = []
    for axis in (1, 0):
        near = np.flatnonzero(inside.any(axis=axis))
        window.append(np.unique((near[:, np.newaxis] + np.arange(-2, 3)) % inside.shape[1 - axis]))
    return window


class GriddedWind:
    """Eastward and northward wind at 10 m, or on heights above ground, linearly interpolated."""

    def __init__(
        self, path: Path, network: HourlyNetwork, domain: Domain, notes: list[str]
    ) -> None:
        grid = self._grid = domain.grid
        faces = grid.points(x_faces=True), grid.points(y_faces=True)
        self.fields, self._weights = [], []
        with _opened(path) as file:
            for names, targets in zip(_WINDS, faces, strict=True):
                found = _find(file, names)
                if found is None:
                    raise InputError(f"{path} has no variable {' or '.join(names)}.")
                field = _Field(path, file, found, network, domain)
                self.fields.append(field)
                field.require_period(network)
                unit = plain_unit(found.attrs.get("units", "m/s"))
                if not is_known(unit):
                    raise InputError(f"{field.where} is in {unit!r}. Convert it to m/s.")
                field.values = convert_units(field.values, "wind", unit, "m/s")
                weights, outside = _linear_weights(field, targets, domain.stations)
                if not np.isfinite(field.values[..., np.unique(weights.indices)]).all():
                    raise InputError(f"{field.where} has missing values over the grid.")
                _require_possible_wind(field, np.unique(weights.indices))
                self._weights.append(weights)
        if outside:
            notes.append(f"The grid reaches past {path.name}, whose nearest wind is used there.")
        steady = len(field.rows) == 1
        self.last_row = -1 if steady else max(int(field.rows[-1]), network.end - 1)
        if network.utc_offset is None and not steady:
            notes.append(
                f"The readings state no time zone, so the times of {path.name} are taken to be on "
                "their clock. If they are UTC, set utc_offset_hours under [observations]."
            )

    def at(self, row: int) -> list[Array]:
        """The mean over this row's hour: at each layer, or at 10 m alone."""
        grid, components = self._grid, []
        shapes = (-1, grid.ny, grid.nx + 1), (-1, grid.ny + 1, grid.nx)
        for field, weights, shape in zip(self.fields, self._weights, shapes, strict=True):
            values = (weights @ field.at(row + 0.5).T).T
            if field.heights is not None:
                lifts = [np.interp(grid.z, field.heights, unit) for unit in np.eye(len(values))]
                values = np.einsum("lz,lc->zc", lifts, values)
            components.append(values.reshape(shape))
        return components


def _require_possible_wind(field: _Field, used: Array) -> None:
    """A field has no gaps to set a value aside in, so an impossible one is refused."""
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


def _linear_weights(field: _Field, targets: Array, stations: Array) -> tuple[Any, bool]:
    tree = KDTree(field.points)
    if tree.query(stations)[0].max() > 1.5 * max(field.spacing):
        raise InputError(f"{field.where} does not cover the stations.")
    try:
        mesh = Delaunay(field.points)
    except QhullError:
        raise InputError(f"{field.where}: its points lie on one line.") from None
    triangles = mesh.find_simplex(targets)
    transform = mesh.transform[triangles]
    two = np.einsum("tij,tj->ti", transform[:, :2], targets - transform[:, 2])
    weights, corners = np.c_[two, 1 - two.sum(axis=1)], mesh.simplices[triangles]
    outside = triangles < 0
    weights[outside], corners[outside] = 1 / 3, tree.query(targets[outside])[1][:, np.newaxis]
    entries = weights.ravel(), (np.repeat(np.arange(len(targets)), 3), corners.ravel())
    return scipy.sparse.csr_array(entries, (len(targets), len(field.points))), bool(outside.any())


class GriddedEmission:
    """A flux from the ground, in ``unit`` times m/s. Each cell gets the mean over its area."""

    def __init__(self, field: _Field, domain: Domain, factor: float) -> None:
        grid, self._shape = domain.grid, domain.grid.shape[1:]
        fine = int(np.clip(3 * grid.spacing / min(field.spacing), 3, 30))
        offsets = (np.arange(fine) - (fine - 1) / 2) * grid.spacing / fine
        tree, sums = KDTree(field.points), np.zeros((len(field.rows), 1, grid.nx * grid.ny))
        values = np.nan_to_num(field.values.sum(axis=1, keepdims=True)) * factor / fine**2
        if (values < 0).any() or not np.isfinite(values).all():
            raise InputError(f"{field.where} has a negative or infinite flux.")
        for offset in np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2):
            gaps, nearest = tree.query(grid.points() + offset)
            sums += values[..., nearest] * (gaps <= 0.51 * math.hypot(*field.spacing))
        if not sums.any():
            raise InputError(f"{field.where} has no emission inside the model's grid.")
        field.values, self._field = sums, field
        self.hourly = len(field.rows) > 1 and np.diff(field.rows).min() < 12
        self.mean: Array = sums.mean(axis=0).reshape(self._shape)

    def at(self, row: int) -> Array:
        """Return the field in the middle of this row's hour."""
        return self._field.at(row + 0.5).reshape(self._shape)


def gridded_emission(
    path: Path, species: str, unit: str, network: HourlyNetwork, domain: Domain
) -> GriddedEmission | None:
    """None if the file has no variable for this species. VOC has the molar mass of NO2 here."""
    stem = re.sub("[^a-z0-9]", "_", species.lower())
    with _opened(path) as file:
        found = _find(file, (f"{stem}_emission", f"emi_{stem}", f"e_{stem}", stem, species.lower()))
        if found is None:
            return None
        field = _Field(path, file, found, network, domain)
    field.require_period(network)
    given = str(found.attrs.get("units", "")).replace("\N{MICRO SIGN}", "u")
    flux = re.fullmatch(r"(\w+) ?(?:m-2 ?s-1|/m2/s|m-3 m s-1)", re.sub(r"[*^]", "", given))
    try:
        if flux and flux[1] in _MICROGRAMS:
            size, source = _MICROGRAMS[flux[1]], "ug/m3"
        else:
            size, source = 1.0, given.removesuffix(" m s-1") if given.endswith(" m s-1") else "?"
        factor = float(convert_units(size, "NOx" if species == "VOC" else species, source, unit))
    except InputError:
        raise InputError(
            f"{field.where} is in {given!r}, and the readings in {unit!r}. Give the flux in "
            "kg m-2 s-1 or ug m-2 s-1, and the readings a unit."
        ) from None
    return GriddedEmission(field, domain, factor)
