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
from pykalman900._arrays import Array
from pykalman900.diagnostics import probability_above
from pykalman900.experiment.cycle import Setting
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.settings import BlackBoxSettings, Experiment, Settings
from pykalman900.io.units import convert_units
from pykalman900.io.variables import LIBRARY_LOCK, naming
from pykalman900.io.workspace import Record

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
_UDUNITS = {"ug/m3": "ug m-3", "mg/m3": "mg m-3"}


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
            self._file.createDimension(name, len(values))
        variable = self._file.createVariable(name, "f8", dims)
        variable.setncatts(attributes)
        variable[...] = values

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
                units = f"seconds since {period.start.isoformat(' ')}"
                self._add(clock, ("step",), steps * period.step_seconds, units=units)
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
                        self._add(dim, (dim,), layout.coordinates.get(dim, np.arange(extent)))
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
    ) -> None:
        super().__init__(path, title, settings)
        self._dim = dim
        with self._writing():
            units = f"days since {days[0]:%Y-%m-%d}"
            self._add("time", ("time",), np.arange(len(days)), units=units, standard_name="time")
            self._file.createDimension(dim, len(next(iter(axes.values()))))
            for name, values in axes.items():
                units = {"latitude": "degrees_north", "longitude": "degrees_east"}.get(name, "km")
                self._add(name, (dim,), values, units=units)

    def write(self, variable: str, unit: str, first: int, analysis: Array, spread: Array) -> None:
        with self._writing():
            if variable not in self._names:
                for kind in ("analysis", "spread"):
                    self._add_field(
                        variable, kind, ("time", self._dim)[: analysis.ndim], unit, times=30
                    )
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
        units = f"hours since {network.stamp(network.first).replace('T', ' ')}"
        kind = "time" if name == "time" else "forecast_reference_time"
        attributes = {"units": units, "calendar": "standard", "standard_name": kind, "axis": "T"}
        if network.utc_offset is None:
            attributes["comment"] = "On the clock of the input, whose time zone is not stated."
        self._add(name, (name,), rows - network.first, **attributes)

    def _add_space(self, domain: Domain) -> None:
        grid, stations = domain.grid, self._network.stations
        self._file.createDimension("station", len(stations))
        for axis, (name, values) in enumerate((("x", grid.x), ("y", grid.y))):
            standard = f"projection_{name}_coordinate"
            self._add(name, (name,), values, units="m", standard_name=standard, axis=name.upper())
            self._add(f"station_{name}", ("station",), domain.stations[:, axis], units="m")
        self._add(
            "station_withheld", ("station",), self._network.withheld, long_name="1 if withheld"
        )
        self._file.createVariable("station_name", str, ("station",))[:] = stations.index.to_numpy(
            object
        )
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

    def describe_wind(self, statement: str) -> None:
        self._file.wind = statement

    def add_variable(self, variable: str, threshold: float | None) -> None:
        self._thresholds[variable], dims = threshold, ("start", "lead")
        with self._writing():
            self._add_map(variable, "forecast", dims)
            spread = self._add_map(variable, "spread", dims)
            spread.long_name = f"{variable} forecast error, one standard deviation"
            if threshold is not None:
                self._add_map(variable, "probability", dims, "1").threshold = threshold

    def write(self, variable: str, record: Record) -> None:
        fields = {"forecast": record["ahead_field"], "spread": record["ahead_field_spread"]}
        if (threshold := self._thresholds[variable]) is not None:
            fields["probability"] = probability_above(threshold, *fields.values())
        self._write(variable, record["row"], fields)
