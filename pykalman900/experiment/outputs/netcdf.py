"""analysis.nc and forecast.nc: the fields in CF-1.8 NetCDF, written one time after another."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pykalman900 import __version__
from pykalman900._runtime.arrays import Array
from pykalman900.diagnostics import probability_above
from pykalman900.applications.transport.system import Setting
from pykalman900.applications.transport.domain import Domain
from pykalman900.experiment.settings import BlackBoxSettings, Experiment, Settings
from pykalman900.io.units import convert_units
from pykalman900.io.variables import LIBRARY_LOCK, naming
from pykalman900.experiment.outputs.workspace import Record

FORMAT_VERSION = 1
_MEANINGS = {
    "analysis": "analysis",
    "spread": "analysis error, one standard deviation",
    "emission": "emission, mean over the daily cycle",
    "free_run": "with no assimilation",
    "truth": "truth of the twin",
    "forecast": "forecast",
    "probability": "probability of lying above the threshold",
}
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_UDUNITS = {"ug/m3": "ug m-3", "mg/m3": "mg m-3"}


def _time_attributes(unit: str, start: datetime.datetime) -> dict[str, str]:
    """A time with a UTC offset is written in UTC, since CDO ignores an offset in the units."""
    comment = "On the clock of the input, whose time zone is not stated."
    if (offset := start.utcoffset()) is not None:
        comment = f"In UTC. The input's clock is {datetime.timezone(offset)}."
        start = (start - offset).replace(tzinfo=None)
    units = f"{unit} since {start.isoformat(' ')}"
    return {"units": units, "calendar": "standard", "comment": comment}


class _OutputFile:
    def __init__(self, path: Path, title: str, settings: Experiment) -> None:
        self._path = path
        self._names: dict[str, str] = {}
        path.unlink(missing_ok=True)
        with self._writing():
            self._file = netCDF4.Dataset(path, "w")
            now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
            self._file.setncatts(
                {
                    "Conventions": "CF-1.8",
                    "title": title,
                    "source": f"pykalman900 {__version__}",
                    "history": f"{now} pykalman900 run",
                    "version": __version__,
                    "format_version": np.int32(FORMAT_VERSION),
                    "seed": settings.filter.seed,
                    "settings": settings.model_dump_json(exclude_none=True),
                }
            )

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return naming(self._path, writing=True)

    def _add(self, name: str, dims: tuple[str, ...], values: Any, **attributes: Any) -> None:
        if dims == (name,):
            # CF lets only an unlimited time come before axes such as stations or lead times.
            is_record = attributes.get("axis") == "T"
            self._file.createDimension(name, None if is_record else len(values))
        variable = self._file.createVariable(name, "f8", dims)
        variable.setncatts(attributes)
        variable[: len(values)] = values

    def _add_names(self, dim: str, names: Sequence[str]) -> None:
        variable = self._file.createVariable(f"{dim}_name", str, (dim,))
        variable.long_name = f"name of the {dim}"
        variable[:] = np.array(names, object)

    def _add_field(
        self,
        variable: str,
        kind: str,
        dims: Sequence[str],
        unit: str,
        dtype: str = "f4",
        times: int = 1,
    ) -> Any:
        if variable not in self._names:
            stem = re.sub(r"^(?=[^A-Za-z])", "v_", re.sub(r"[^A-Za-z0-9]", "_", variable))
            while stem in self._names.values():
                stem += "_"
            self._names[variable] = stem
        chunk = [
            min(times, len(self._file.dimensions[dims[0]])),
            *(len(self._file.dimensions[dim]) for dim in dims[1:]),
        ]
        name = f"{self._names[variable]}_{kind}"
        field = self._file.createVariable(
            name, dtype, dims, zlib=True, complevel=1, chunksizes=chunk, fill_value=np.nan
        )
        field.long_name = f"{variable} {_MEANINGS[kind]}"
        if unit:
            field.units = unit
        return field

    def close(self) -> None:
        with self._writing():
            self._file.close()


class FieldFile(_OutputFile):
    """A black-box model's fields, on its own axes."""

    def __init__(
        self, path: Path, title: str, settings: BlackBoxSettings, fields: dict[str, Any]
    ) -> None:
        super().__init__(path, title, settings)
        period = settings.period
        steps = np.arange(1, (period.steps or 0) + 1)
        with self._writing():
            self._add("step", ("step",), steps, long_name="model step")
            clock = (
                "time" if all("time" not in field[1].dims for field in fields.values()) else "date"
            )
            if period.start and period.step_seconds:
                attributes = _time_attributes("seconds", period.start)
                seconds = steps * period.step_seconds
                self._add(clock, ("step",), seconds, **attributes, standard_name="time")
            for name, (_, layout, unit) in fields.items():
                dims = ["step"]
                for dim, extent in zip(layout.dims, layout.shape, strict=True):
                    while (
                        dim == "step"
                        or len(self._file.dimensions.get(dim, range(extent))) != extent
                    ):
                        dim += "_"
                    dims.append(dim)
                    if dim not in self._file.dimensions:
                        values = layout.coordinates.get(dim, np.arange(extent))
                        self._add(dim, (dim,), values, long_name=f"the model's axis {dim}")
                for kind in ("analysis", "spread"):
                    field = self._add_field(name, kind, dims, unit, "f8")
                    if clock in self._file.variables:
                        field.coordinates = clock

    def write(self, step: int, analysis: dict[str, Array], spread: dict[str, Array]) -> None:
        with LIBRARY_LOCK, self._writing():
            for name, stem in self._names.items():
                self._file[f"{stem}_analysis"][step - 1] = analysis[name]
                self._file[f"{stem}_spread"][step - 1] = spread[name]


class DailyFile(_OutputFile):
    """Daily series of a basin's cells or of gauges, whose positions are ``axes``."""

    def __init__(
        self,
        path: Path,
        title: str,
        settings: Experiment,
        days: Any,
        dim: str,
        axes: dict[str, Array],
        names: Sequence[str] = (),
    ) -> None:
        super().__init__(path, title, settings)
        self._dim, self._positions = dim, " ".join(axes)
        with self._writing():
            units = f"days since {days[0]:%Y-%m-%d}"
            clock = {"units": units, "calendar": "standard", "standard_name": "time", "axis": "T"}
            self._add("time", ("time",), np.arange(len(days)), **clock)
            self._file.createDimension(dim, len(next(iter(axes.values()))))
            for name, values in axes.items():
                described = {"units": "km", "long_name": f"{name} of the {dim}"}
                if name in _DEGREES:
                    described = {"units": _DEGREES[name], "standard_name": name}
                self._add(name, (dim,), values, **described)
            if names:
                self._add_names(dim, names)
                self._positions += f" {dim}_name"

    def write(self, variable: str, unit: str, first: int, analysis: Array, spread: Array) -> None:
        with self._writing():
            if variable not in self._names:
                for kind in ("analysis", "spread"):
                    dims = ("time", self._dim)[: analysis.ndim]
                    field = self._add_field(variable, kind, dims, unit, times=30)
                    if self._dim in dims:
                        field.coordinates = self._positions
            for kind, values in (("analysis", analysis), ("spread", spread)):
                self._file[f"{self._names[variable]}_{kind}"][first : first + len(values)] = values


class _MapFile(_OutputFile):
    """The transport model's fields, on the map."""

    def __init__(self, path: Path, title: str, setting: Setting, clock: str, rows: Array) -> None:
        super().__init__(path, title, setting.settings)
        self._network, self._places = setting.network, {row: k for k, row in enumerate(rows)}
        with self._writing():
            self._add_time(clock, rows)
            self._add_space(setting.domain)

    def _add_time(self, name: str, rows: Array) -> None:
        network = self._network
        start = datetime.datetime.fromisoformat(network.stamp(network.first))
        self._clock = _time_attributes("hours", start)
        kind = "time" if name == "time" else "forecast_reference_time"
        self._add(name, (name,), rows - network.first, **self._clock, standard_name=kind, axis="T")

    def _add_space(self, domain: Domain) -> None:
        grid, stations = domain.grid, self._network.stations
        self._file.createDimension("station", len(stations))
        for axis, (name, values) in enumerate((("x", grid.x), ("y", grid.y))):
            standard = f"projection_{name}_coordinate"
            self._add(name, (name,), values, units="m", standard_name=standard, axis=name.upper())
            positions, meaning = domain.stations[:, axis], f"{name} of the station on the grid"
            self._add(f"station_{name}", ("station",), positions, units="m", long_name=meaning)
        self._add(
            "station_withheld", ("station",), self._network.withheld, long_name="1 if withheld"
        )
        self._add_names("station", list(stations.index))
        x, y = np.meshgrid(grid.x, grid.y)
        longitude, latitude = domain.projection(x, y, inverse=True)
        self._add("latitude", ("y", "x"), latitude, units="degrees_north", standard_name="latitude")
        self._add(
            "longitude", ("y", "x"), longitude, units="degrees_east", standard_name="longitude"
        )
        self._file.createVariable("crs", "i4").setncatts(domain.projection.crs.to_cf())

    def _add_map(
        self, variable: str, kind: str, dims: Sequence[str], unit: str | None = None
    ) -> Any:
        """By default it has the variable's unit."""
        own = _UDUNITS.get(self._network.units[variable], self._network.units[variable])
        if kind == "emission":
            own = own and f"{own} m s-1"
        field = self._add_field(variable, kind, (*dims, "y", "x"), own if unit is None else unit)
        field.setncatts({"coordinates": "latitude longitude", "grid_mapping": "crs"})
        return field

    def _write(self, variable: str, row: int, fields: dict[str, Array]) -> None:
        with self._writing():
            for kind, values in fields.items():
                self._file[f"{self._names[variable]}_{kind}"][self._places[row]] = values


class AnalysisFile(_MapFile):
    def __init__(self, path: Path, title: str, setting: Setting, truth: Array | None) -> None:
        rows = setting.network.analysis_rows(setting.settings.filter.interval_hours)
        super().__init__(path, title, setting, "time", rows)
        self._truth, self._emission_scales, z = truth, dict[str, float](), setting.domain.grid.z
        with self._writing():
            self._add("z", ("z",), z, units="m", standard_name="height", positive="up", axis="Z")

    def add_variable(self, variable: str, settings: Settings, reacting: bool) -> str:
        """``settings`` include what was found for this variable. Returns its name in the file."""
        with self._writing():
            analysis = self._add_map(variable, "analysis", ("time", "z"))
            analysis.ancillary_variables = self._add_map(variable, "spread", ("time", "z")).name
            analysis.settings = settings.model_dump_json(exclude_none=True)
            for kind in ["free_run"] + ["truth"] * (self._truth is not None):
                self._add_map(variable, kind, ("time",))
            emission = self._add_map(
                variable, "emission", ("time",), "ug m-2 s-1" if reacting else None
            )
            if reacting:
                emission.long_name = f"NOx (as NO2) {_MEANINGS['emission']}"
        self._emission_scales[variable] = (
            float(convert_units(1, "NOx", "ppb", "ug/m3")) if reacting else 1
        )
        return self._names[variable]

    def write(self, variable: str, record: Record) -> None:
        fields = {"analysis": record["field"], "spread": record["field_spread"]}
        fields["free_run"] = record["free_surface"]
        fields["emission"] = self._emission_scales[variable] * record["emission"]
        if self._truth is not None:
            fields["truth"] = self._truth[record["row"]]
        self._write(variable, record["row"], fields)


class ForecastFile(_MapFile):
    """The lowest layer, for each start and each hour ahead."""

    def __init__(self, path: Path, title: str, setting: Setting) -> None:
        super().__init__(path, title, setting, "start", np.array(setting.forecast_rows))
        assert setting.settings.forecast is not None
        self._thresholds: dict[str, float | None] = {}
        with self._writing():
            leads = np.arange(1, setting.settings.forecast.hours + 1)
            self._add("lead", ("lead",), leads, units="h", standard_name="forecast_period")
            valid = np.add.outer(self._file["start"][:], leads)
            self._add("valid_time", ("start", "lead"), valid, **self._clock, standard_name="time")

    def describe_wind(self, statement: str) -> None:
        self._file.wind = statement

    def add_variable(self, variable: str, threshold: float | None) -> None:
        self._thresholds[variable], dims = threshold, ("start", "lead")
        with self._writing():
            fields = [self._add_map(variable, kind, dims) for kind in ("forecast", "spread")]
            fields[-1].long_name = f"{variable} forecast error, one standard deviation"
            if threshold is not None:
                fields.append(self._add_map(variable, "probability", dims, "1"))
                fields[-1].threshold = threshold
            for field in fields:
                field.coordinates += " valid_time"

    def write(self, variable: str, record: Record) -> None:
        fields = {"forecast": record["ahead_field"], "spread": record["ahead_field_spread"]}
        if (threshold := self._thresholds[variable]) is not None:
            fields["probability"] = probability_above(threshold, *fields.values())
        self._write(variable, record["row"], fields)
