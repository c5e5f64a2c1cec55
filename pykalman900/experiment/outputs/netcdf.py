"""Fields in CF-1.8 NetCDF, written one time after another."""

import contextlib
import datetime
import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import VERSION
from pykalman900.experiment.outputs.joining import join
from pykalman900.experiment.settings import ExperimentFile
from pykalman900.grids.plane import Plane
from pykalman900.io.netcdf.files import naming

FORMAT_VERSION = 1
MEANINGS = {
    "analysis": "analysis",
    "surface": "analysis in the lowest layer",
    "spread": "analysis spread, one standard deviation of its error",
    "emission": "emission, mean over the daily cycle",
    "free_run": "with no assimilation",
    "truth": "truth of the twin",
    "forecast": "forecast",
    "probability": "probability of lying above the threshold",
}
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_DAYS_A_CHUNK = 30
_LEAST_VALUES_A_WRITE = 20_000  # the call itself takes as long as compressing a few thousand


def cf_unit(unit: str) -> str:
    """Spell a concentration's unit as CF does."""
    return {"ug/m3": "ug m-3", "mg/m3": "mg m-3"}.get(unit, unit)


def time_attributes(unit: str, start: datetime.datetime) -> dict[str, str]:
    """Describe a time axis. One with a UTC offset is in UTC, as CDO ignores an offset there."""
    comment = "On the clock of the input, whose time zone is not stated."
    offset = start.utcoffset()
    if offset is not None:
        comment = f"In UTC. The input's clock is {datetime.timezone(offset)}."
        start = (start - offset).replace(tzinfo=None)
    units = f"{unit} since {start.isoformat(' ')}"
    return {"units": units, "calendar": "standard", "comment": comment}


@dataclass
class _Waiting:
    """A field's values at consecutive places, which are not in the file yet."""

    first: int
    values: list[Array] = field(default_factory=list)

    @property
    def end(self) -> int:
        return self.first + len(self.values)


class OutputFile:
    """A file with the attributes that all outputs have. Change it only inside ``writing``.

    An ``earlier`` file, of a shorter run, supplies the places before the first that is written.
    """

    def __init__(
        self, path: Path, title: str, settings: ExperimentFile, earlier: Path | None = None
    ) -> None:
        self._path, self._earlier = path, earlier
        self._written: dict[str, range] = {}  # the places of each field
        self.stems: dict[str, str] = {}  # each variable's name in the file, before its kind
        self._waiting: dict[str, _Waiting] = {}  # by field
        path.unlink(missing_ok=True)
        with self.writing():
            self.dataset = netCDF4.Dataset(path, "w")
            now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
            self.dataset.setncatts(
                {
                    "Conventions": "CF-1.8",
                    "title": title,
                    "source": f"pykalman900 {VERSION}",
                    "history": f"{now} pykalman900 run",
                    "version": VERSION,
                    "format_version": np.int32(FORMAT_VERSION),
                    "seed": settings.filter.seed,
                    "settings": settings.model_dump_json(exclude_none=True),
                }
            )

    def writing(self) -> contextlib.AbstractContextManager[None]:
        """Name the file in any error of this block."""
        return naming(self._path, writing=True)

    def add(self, name: str, dims: tuple[str, ...], values: Any, **attributes: Any) -> None:
        """Add a coordinate. One that is its own only axis makes that axis, if it is not there."""
        if dims == (name,) and name not in self.dataset.dimensions:
            # CF lets only an unlimited time come before axes such as stations or lead times.
            is_record = attributes.get("axis") == "T"
            self.dataset.createDimension(name, None if is_record else len(values))
        variable = self.dataset.createVariable(name, "f8", dims)
        variable.setncatts(attributes)
        variable[: len(values)] = values

    def add_plane(self, plane: Plane, dims: Sequence[str] = ()) -> tuple[tuple[str, ...], str]:
        """Add a model's cells, along ``dims`` if the file has those axes already.

        Return the axes' names, and the attribute ``coordinates`` of a field on them.
        """
        known = self.dataset.dimensions
        names = tuple(dims or (dim + "_" * (dim in (*known, "lead")) for dim in plane.dims))
        values = {"latitude": plane.latitude, "longitude": plane.longitude}
        described = {
            role: {"units": unit, "standard_name": role} for role, unit in _DEGREES.items()
        }
        if plane.axes is not None:
            along, north, east = plane.axes
            for role, dim, own in zip(
                _DEGREES, (names[along], names[1 - along]), (north, east), strict=True
            ):
                if dim in known:
                    self.dataset[dim].setncatts(described[role])
                else:
                    self.add(dim, (dim,), own, **described[role])
            return names, ""
        for dim, extent in zip(names, plane.shape, strict=True):
            if dim not in known:
                self.dataset.createDimension(dim, extent)
        added = []
        for role, own in values.items():
            added.append(role)
            while added[-1] in (*self.dataset.variables, *known):
                added[-1] += "_"
            self.dataset.createVariable(added[-1], "f8", names).setncatts(described[role])
            self.dataset[added[-1]][...] = own
        return names, " ".join(added)

    def add_names(self, dim: str, names: Sequence[str]) -> None:
        """Add the name of each place along an axis."""
        variable = self.dataset.createVariable(f"{dim}_name", str, (dim,))
        variable.long_name = f"name of the {dim}"
        variable[:] = np.array(names, object)

    def list_stations(self, stations: pd.DataFrame) -> None:
        """Note each one's latitude and longitude for the maps, with no axis that could not grow."""
        places = stations[["latitude", "longitude"]].to_numpy().tolist()
        self.dataset.stations = json.dumps(dict(zip(stations.index, places, strict=True)))

    def add_field(
        self,
        variable: str,
        kind: str,
        dims: Sequence[str],
        unit: str,
        dtype: str = "f4",
        times: int = 1,
    ) -> Any:
        """Add and return a variable's field of one kind, compressed in chunks of some times."""
        if variable not in self.stems:
            stem = _stem(variable)
            while stem in self.stems.values():
                stem += "_"
            self.stems[variable] = stem
        extents = [len(self.dataset.dimensions[dim]) for dim in dims]
        chunk = [min(times, extents[0]), *extents[1:]]
        name = f"{self.stems[variable]}_{kind}"
        field = self.dataset.createVariable(
            name, dtype, dims, zlib=True, complevel=1, chunksizes=chunk, fill_value=np.nan
        )
        field.long_name = f"{variable} {MEANINGS[kind]}"
        if unit:
            field.units = unit
        return field

    def write(self, variable: str, kind: str, place: int, values: Array) -> None:
        """Fill in such a field at a place along its first axis. A small one waits for more."""
        name = f"{self.stems[variable]}_{kind}"
        if name in self._waiting and self._waiting[name].end != place:
            self._flush(name)
        waiting = self._waiting.setdefault(name, _Waiting(place))
        waiting.values.append(np.array(values))
        if len(waiting.values) * np.size(values) >= _LEAST_VALUES_A_WRITE:
            self._flush(name)

    def _flush(self, name: str) -> None:
        waiting = self._waiting.pop(name)
        with self.writing():
            self.dataset[name][waiting.first : waiting.end] = np.array(waiting.values)
        first = self._written[name].start if name in self._written else waiting.first
        self._written[name] = range(first, waiting.end)

    def close(self) -> None:
        """Write out what is left."""
        with self.writing(), contextlib.closing(self.dataset):
            for name in list(self._waiting):
                self._flush(name)

    def join_earlier(self) -> None:
        """Once it is closed, put the fields of any earlier file before those that were written."""
        if self._earlier is not None:
            join(self._earlier, self._path, self._written)


def _stem(variable: str) -> str:
    """CF recommends ASCII for names. A name with nothing of that keeps its own script."""
    if not re.search("[A-Za-z0-9]", variable) and re.search(r"[^\W_]", variable):
        return re.sub(r"[\x00-\x7f\s]", "_", unicodedata.normalize("NFC", variable))
    return re.sub(r"^(?=[^A-Za-z])", "v_", re.sub(r"[^A-Za-z0-9]", "_", variable))


class DailyFile:
    """Daily series at places along ``dim``, whose positions are ``axes``."""

    def __init__(
        self,
        path: Path,
        title: str,
        settings: ExperimentFile,
        days: Any,
        dim: str,
        axes: dict[str, Array],
        names: Sequence[str] = (),
    ) -> None:
        self._file = OutputFile(path, title, settings)
        self._dim = dim
        self._coordinates = " ".join([*axes, f"{dim}_name"] if names else axes)
        self._days: dict[str, int] = {}  # that each variable has so far
        with self._file.writing():
            units = f"days since {days[0]:%Y-%m-%d}"
            clock = {"units": units, "calendar": "standard", "standard_name": "time", "axis": "T"}
            self._file.add("time", ("time",), np.arange(len(days)), **clock)
            self._file.dataset.createDimension(dim, len(next(iter(axes.values()))))
            for name, values in axes.items():
                described = {"units": "km", "long_name": f"{name} of the {dim}"}
                if name in _DEGREES:
                    described = {"units": _DEGREES[name], "standard_name": name}
                self._file.add(name, (dim,), values, **described)
            if names:
                self._file.add_names(dim, names)

    def append(self, variable: str, unit: str, analysis: Array, spread: Array) -> None:
        """Add a variable's next day: one value, or one for each place."""
        if variable not in self._days:
            self._add_variable(variable, unit, has_places=analysis.ndim > 0)
        self._file.write(variable, "analysis", self._days[variable], analysis)
        self._file.write(variable, "spread", self._days[variable], spread)
        self._days[variable] += 1

    def _add_variable(self, variable: str, unit: str, has_places: bool) -> None:
        self._days[variable] = 0
        dims = ("time", self._dim) if has_places else ("time",)
        with self._file.writing():
            for kind in ("analysis", "spread"):
                added = self._file.add_field(variable, kind, dims, unit, times=_DAYS_A_CHUNK)
                if has_places:
                    added.coordinates = self._coordinates

    def close(self) -> None:
        """Write the last days, and close the file."""
        self._file.close()
