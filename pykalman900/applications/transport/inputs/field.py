"""The part of a variable in a user's NetCDF file that covers the model's domain and its run."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900.applications.transport.inputs.domain import Domain
from pykalman900.errors import InputError
from pykalman900.grids.coordinates import coordinate_name
from pykalman900.io.headers.roles import POSITION
from pykalman900.io.netcdf.times import TimeAxis, time_axis
from pykalman900.io.netcdf.variables import Variable
from pykalman900.io.units import convert_units, depth_unit_for, plain_unit
from pykalman900.network.hourly import HOUR, HourlyNetwork

_MOST_POINTS = 5 * 10**7
_VERSIONS = "expver"  # ERA5's axis of final and preliminary data, of which each time has one
_NO_LEVEL = re.compile(r".*time.*|t|step|expver|number|member|realization|ens.*", re.IGNORECASE)
_DESCRIBED_LEVEL = re.compile(r"\b(\d{2,4}) ?(?:hPa|mb|mbar)\b")


def named(dataset: Any, names: Sequence[str]) -> Iterator[str]:
    """Yield the variables that have one of these as their name or their standard name."""
    variables = dataset.variables
    labelled = {str(getattr(own, "standard_name", "")): key for key, own in variables.items()}
    labelled |= {key.lower(): key for key in variables}
    yield from dict.fromkeys(labelled[name] for name in names if name in labelled)


class Field:
    """``values`` is (times, levels, points), with NaN in the gaps.

    ``points`` is (times, points, 2) in metres. It has one time unless the grid moves, as a nest
    that follows a storm does.
    """

    def __init__(
        self, path: Path, dataset: Any, name: str, network: HourlyNetwork, domain: Domain
    ) -> None:
        self.where = f"{path}: {name}"
        self.notes: list[str] = []
        self._variable = variable = Variable(dataset, name, path, may_be_whole=True)
        self._network, self.unit = network, variable.unit
        self._sizes = dict(zip(variable.layout.dims, variable.layout.shape, strict=True))
        if not all(self._sizes.values()):
            raise InputError(f"{self.where} has no values.")
        self._chosen: dict[str, Array] = {}  # the indices to read, along some axes
        self._usual_step = math.inf  # between the file's times, in hours

        clock = time_axis(dataset, variable.layout.dims, path)
        self._time_dims = [] if clock is None else [clock.dim]
        self.rows, self.span = self._choose_times(clock)
        self._plane_dims = self._choose_points(dataset, path, domain)
        others = [dim for dim in self._sizes if dim not in (*self._time_dims, *self._plane_dims)]
        levels = [dim for dim in others if self._sizes[dim] > 1 and dim != _VERSIONS]
        self.heights = self._choose_heights(dataset, levels)
        self.sole_levels = _sole_levels(dataset, variable, others, path)

        size = math.prod(len(self._chosen.get(dim, range(own))) for dim, own in self._sizes.items())
        require_memory(8 * size, self.where, "this run", "Shorten the period.", copies=3)
        rest = [dim for dim in others if dim not in levels]
        self.level_axes = [dim for dim in rest if dim in self.sole_levels]
        values = self._read(variable, [*rest, *self._time_dims, *levels, *self._plane_dims])
        versions = values.astype(float).reshape(-1, len(self.rows), *self._level_shape())
        self.values: Array = versions[0]
        for version in versions[1:]:
            self.values = np.where(np.isnan(self.values), version, self.values)

    def _level_shape(self) -> tuple[int, int]:
        return 1 if self.heights is None else len(self.heights), self.points.shape[1]

    def _read(self, variable: Variable, order: Sequence[str]) -> Array:
        """The chosen part, with these axes in this order. One that it lacks has length 1."""
        dims = variable.layout.dims
        rising = [
            np.sort(self._chosen[dim]) if dim in self._chosen else slice(None) for dim in dims
        ]
        values = variable.unpacked(variable.stored[tuple(rising)])
        for axis, dim in enumerate(dims):
            if dim in self._chosen and (np.diff(self._chosen[dim]) < 0).any():
                values = values.take(np.argsort(np.argsort(self._chosen[dim])), axis)
        values = values.transpose([dims.index(dim) for dim in order if dim in dims])
        return np.expand_dims(values, [at for at, dim in enumerate(order) if dim not in dims])

    def _choose_times(self, clock: TimeAxis | None) -> tuple[Array, tuple[str, str] | None]:
        """The rows of the times around the run, and the file's first and last time."""
        if clock is None or len(clock.times) == 1:
            return np.zeros(1), None
        is_real = ~np.isnat(clock.times)
        distinct, firsts = np.unique(clock.times[is_real], return_index=True)
        if not is_real.all():
            self.notes.append(
                f"{self.where} has {(~is_real).sum():,} times that only its calendar, "
                f"{clock.calendar}, has. They were left out."
            )
        if len(distinct) < is_real.sum():
            self.notes.append(f"{self.where} has some times twice, and the first of each was used.")
        network = self._network
        times = pd.DatetimeIndex(distinct) + (network.utc_offset or pd.Timedelta(0))
        rows = np.asarray((times - network.times[0]) / HOUR)
        first, last = np.searchsorted(rows, [0, len(network.times)])
        needed = slice(max(first - 1, 0), last + 1)
        self._usual_step = float(np.median(np.diff(rows))) if len(rows) > 1 else math.inf
        self._chosen[clock.dim] = np.flatnonzero(is_real)[firsts][needed]
        return rows[needed], (times[0].isoformat(), times[-1].isoformat())

    def _choose_points(self, dataset: Any, path: Path, domain: Domain) -> list[str]:
        """Find the points around the domain, and return the two axes that they lie along."""
        axes = [self._coordinate(dataset, role, path) for role in POSITION]
        every_dim = dict.fromkeys(dim for axis in axes for dim in axis.layout.dims)
        dims = [dim for dim in every_dim if dim not in self._time_dims and self._sizes[dim] > 1]
        if math.prod(self._sizes[dim] for dim in dims) > _MOST_POINTS:
            raise InputError(f"{self.where} is past the limit of {_MOST_POINTS:,} points a level.")
        needs_grid = f"{self.where} needs a grid of 2 x 2 or more, with latitudes in degrees."
        if len(dims) != 2:
            raise InputError(needs_grid)
        north, east = self._planes(axes, dims, list(every_dim))
        if not (np.abs(north) <= 90).all() or not np.isfinite(east).all():
            raise InputError(needs_grid)
        window = _window(north, east, domain)
        self._chosen |= dict(zip(dims, window, strict=True))
        self.north, self.east = (axis[:, window[0]][:, :, window[1]] for axis in (north, east))
        plane = np.stack(domain.projection(self.east, self.north), axis=-1)
        if not np.isfinite(plane).all():
            raise InputError(f"{self.where} does not cover the stations.")
        self.points: Array = plane.reshape(len(plane), -1, 2)
        steps = (np.linalg.norm(np.diff(plane[0], axis=axis), axis=-1) for axis in (0, 1))
        self.spacing = [float(np.median(own)) for own in steps]
        return dims

    def _coordinate(self, dataset: Any, role: str, path: Path) -> Variable:
        name = coordinate_name(dataset, self._variable.stored.name, role)
        if name is None:
            raise InputError(f"{self.where} needs coordinates latitude and longitude.")
        return Variable(dataset, name, path, may_be_whole=True)

    def _planes(self, axes: list[Variable], dims: list[str], every_dim: list[str]) -> list[Array]:
        """Latitude and longitude as (times, rows, columns), with one time unless they change."""
        order = [*(dim for dim in every_dim if dim not in dims), *dims]
        size = math.prod(len(self._chosen.get(dim, range(self._sizes[dim]))) for dim in order)
        require_memory(8 * size, self.where, "its coordinates", "Shorten the period.", copies=4)
        planes = np.broadcast_arrays(*(self._read(axis, order) for axis in axes))
        planes = tuple(plane.reshape(-1, *plane.shape[-2:]) for plane in planes)
        is_fixed = all((plane[1:] == plane[:1]).all() for plane in planes)
        return [plane[:1] if is_fixed else plane for plane in planes]

    def _choose_heights(self, dataset: Any, levels: list[str]) -> Array | None:
        if not levels:
            return None
        dim, coordinates = levels[-1], self._variable.layout.coordinates
        unit = plain_unit(str(getattr(dataset.variables.get(dim), "units", "")))
        if len(levels) > 1 or dim not in coordinates or depth_unit_for(unit) != "mm":
            raise InputError(
                f"{self.where} has the axis {dim!r}, which is neither a time nor a height above "
                "the ground with the units m."
            )
        heights = convert_units(coordinates[dim], "height", unit, "m")
        self._chosen[dim] = np.argsort(heights)
        return np.sort(heights)

    def keep_times(self, is_kept: Array) -> None:
        """Leave out some of the times."""
        self.rows, self.values = self.rows[is_kept], self.values[is_kept]
        if len(self.points) > 1:
            self.points, self.north, self.east = (
                own[is_kept] for own in (self.points, self.north, self.east)
            )

    def around(self, row: float) -> list[tuple[int, float]]:
        """Return the times before and after a row, and their shares. The ends are held."""
        place = float(np.interp(row, self.rows, np.arange(len(self.rows))))
        return [(int(place), 1 - place % 1), (math.ceil(place), place % 1)]

    def at(self, row: float) -> Array:
        """Linear in time, and steady beyond the ends."""
        (before, its_share), (after, share) = self.around(row)
        return np.asarray(its_share * self.values[before] + share * self.values[after])

    def require_period(self, longest_step: float) -> None:
        """Refuse a file that misses the period, and note a hole in it.

        A hole is a step well above the usual one, or of more than ``longest_step`` hours.
        """
        network, steps = self._network, np.diff(self.rows)
        if self.span is None:
            return
        slack = steps.max(initial=0)
        if self.rows[0] - slack > network.first or self.rows[-1] + slack < network.end - 1:
            raise InputError(
                f"{self.where} runs from {self.span[0]} to {self.span[1]}, which does not cover "
                f"the period from {network.stamps[network.first]} to "
                f"{network.stamps[network.end - 1]}."
            )
        if slack > min(1.5 * self._usual_step, longest_step):
            start = network.times[0] + self.rows[steps.argmax()] * HOUR
            self.notes.append(
                f"{self.where} has a gap of {slack:,.4g} hours after {start:%Y-%m-%d %H:%M}, which "
                "was bridged by a straight line. Add the missing times, if you have them."
            )


def _sole_levels(
    dataset: Any, variable: Variable, dims: list[str], path: Path
) -> dict[str, tuple[float, str]]:
    """The value and the unit of each coordinate that has one value, such as a pressure."""
    found = {dim: (math.nan, "") for dim in dims if not _NO_LEVEL.fullmatch(dim)}
    described = _DESCRIBED_LEVEL.search(str(getattr(variable.stored, "long_name", "")))
    if described:
        found["long_name"] = float(described[1]), "hPa"
    for name in (*dims, *str(getattr(variable.stored, "coordinates", "")).split()):
        stored = dataset.variables.get(name)
        if stored is not None and stored.size == 1 and getattr(stored.dtype, "kind", "U") in "fiu":
            own = Variable(dataset, name, path, may_be_whole=True)
            if name in found or name not in dims:
                found[name] = float(own.decode(stored[...]).item()), plain_unit(own.unit)
    return found


def _window(north: Array, east: Array, domain: Domain) -> list[Array]:
    """The indices along each axis that reach past the domain on every side, at any time."""
    up = np.abs(north - domain.centre_latitude)
    across = np.abs((east - domain.centre_longitude + 180) % 360 - 180) * np.cos(np.radians(north))
    degrees = np.hypot(up, across)
    nearest = degrees.min(axis=(1, 2), keepdims=True)
    inside = (degrees <= np.maximum(domain.width / 111_000, nearest)).any(axis=0)
    window = []
    for axis in (1, 0):
        near = np.flatnonzero(inside.any(axis=axis))
        window.append(np.unique((near[:, np.newaxis] + np.arange(-2, 3)) % inside.shape[1 - axis]))
    return window
