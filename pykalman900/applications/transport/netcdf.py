"""analysis.nc and forecast.nc of the transport model: its fields on the map."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.inputs.domain import Domain
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.diagnostics import probability_above
from pykalman900.experiment.outputs.netcdf import MEANINGS, OutputFile, cf_unit, time_attributes
from pykalman900.io.units import convert_units
from pykalman900.network.forecasts import ForecastPlan


class _MapFile:
    """With the grid, the stations, and along ``clock`` the times of these rows."""

    def __init__(self, file: OutputFile, city: City, clock: str, rows: Array) -> None:
        self._file = file
        self._network = city.network
        self._places = {row: place for place, row in enumerate(rows)}
        with self._file.writing():
            self._add_time(clock, rows)
            self._add_space(city.domain)

    def _add_time(self, name: str, rows: Array) -> None:
        network = self._network
        start = datetime.datetime.fromisoformat(network.stamps[network.first])
        self._clock = time_attributes("hours", start)
        kind = "time" if name == "time" else "forecast_reference_time"
        self._file.add(
            name, (name,), rows - network.first, **self._clock, standard_name=kind, axis="T"
        )

    def _add_space(self, domain: Domain) -> None:
        grid, stations = domain.grid, self._network.stations
        self._file.dataset.createDimension("station", len(stations))
        for axis, (name, values) in enumerate((("x", grid.x), ("y", grid.y))):
            standard = f"projection_{name}_coordinate"
            self._file.add(
                name, (name,), values, units="m", standard_name=standard, axis=name.upper()
            )
            positions, meaning = domain.stations[:, axis], f"{name} of the station on the grid"
            self._file.add(f"station_{name}", ("station",), positions, units="m", long_name=meaning)
        self._file.add(
            "station_withheld",
            ("station",),
            self._network.withheld_stations,
            long_name="1 if withheld",
        )
        self._file.add_names("station", list(stations.index))
        x, y = np.meshgrid(grid.x, grid.y)
        longitude, latitude = domain.projection(x, y, inverse=True)
        self._file.add(
            "latitude", ("y", "x"), latitude, units="degrees_north", standard_name="latitude"
        )
        self._file.add(
            "longitude", ("y", "x"), longitude, units="degrees_east", standard_name="longitude"
        )
        self._file.dataset.createVariable("crs", "i4").setncatts(domain.projection.crs.to_cf())

    def _add_map(
        self, variable: str, kind: str, dims: Sequence[str], unit: str | None = None
    ) -> Any:
        """By default it has the variable's unit."""
        own = cf_unit(self._network.units[variable])
        if kind == "emission":
            own = own and f"{own} m s-1"
        field = self._file.add_field(
            variable, kind, (*dims, "y", "x"), own if unit is None else unit
        )
        field.setncatts({"coordinates": "latitude longitude", "grid_mapping": "crs"})
        return field

    def _write(self, variable: str, row: int, maps: dict[str, Array]) -> None:
        for kind, values in maps.items():
            self._file.write(variable, kind, self._places[row], values)


class AnalysisFile(_MapFile):
    """Each analysis time. ``truth`` is a twin's surface field, for each of the network's rows."""

    def __init__(self, file: OutputFile, city: City, truth: Array | None) -> None:
        super().__init__(file, city, "time", city.network.analysis_rows)
        self._truth = truth
        self._emission_scales: dict[str, float] = {}
        with self._file.writing():
            upwards = {"standard_name": "height", "positive": "up", "axis": "Z"}
            self._file.add("z", ("z",), city.domain.grid.z, units="m", **upwards)

    def add_variable(self, variable: str, settings: TransportSettings, reacting: bool) -> str:
        """Add its fields, with the settings that were found for it. Return its name in the file."""
        with self._file.writing():
            analysis = self._add_map(variable, "analysis", ("time", "z"))
            analysis.ancillary_variables = self._add_map(variable, "spread", ("time", "z")).name
            analysis.settings = settings.model_dump_json(exclude_none=True)
            self._add_map(variable, "surface", ("time",))
            self._add_map(variable, "free_run", ("time",))
            if self._truth is not None:
                self._add_map(variable, "truth", ("time",))
            unit = "ug m-2 s-1" if reacting else None
            emission = self._add_map(variable, "emission", ("time",), unit)
            if reacting:
                emission.long_name = f"NOx (as NO2) {MEANINGS['emission']}"
        mass_of_ppb = float(convert_units(1, "NOx", "ppb", "ug/m3"))
        self._emission_scales[variable] = mass_of_ppb if reacting else 1
        return self._file.stems[variable]

    def write(self, variable: str, row: int, maps: dict[str, Array], emission: Array) -> None:
        """Write a variable's maps of one time, by kind. The emission is in the model's unit."""
        maps = maps | {"emission": self._emission_scales[variable] * emission}
        maps["surface"] = maps["analysis"][0]  # a GIS makes a band of every time and layer
        if self._truth is not None:
            maps["truth"] = self._truth[row]
        self._write(variable, row, maps)


class ForecastFile(_MapFile):
    """The lowest layer, for each start and each hour ahead."""

    def __init__(self, file: OutputFile, city: City, plan: ForecastPlan) -> None:
        super().__init__(file, city, "start", np.array(plan.rows))
        assert city.settings.forecast is not None
        self._thresholds = plan.thresholds
        with self._file.writing():
            leads = np.arange(1, plan.steps + 1)
            self._file.add("lead", ("lead",), leads, units="h", standard_name="forecast_period")
            valid = np.add.outer(self._file.dataset["start"][:], leads)
            self._file.add(
                "valid_time", ("start", "lead"), valid, **self._clock, standard_name="time"
            )
            self._file.dataset.wind = city.weather.statement(plan.rows, city.settings.forecast)

    def add_variable(self, variable: str) -> None:
        """Add its fields."""
        dims = ("start", "lead")
        with self._file.writing():
            fields = [self._add_map(variable, kind, dims) for kind in ("forecast", "spread")]
            fields[-1].long_name = f"{variable} forecast error, one standard deviation"
            if variable in self._thresholds:
                fields.append(self._add_map(variable, "probability", dims, "1"))
                fields[-1].threshold = self._thresholds[variable]
            for field in fields:
                field.coordinates += " valid_time"

    def write(self, variable: str, row: int, forecast: Array, spread: Array) -> None:
        """Write a variable's forecast from this row."""
        maps = {"forecast": forecast, "spread": spread}
        if variable in self._thresholds:
            maps["probability"] = probability_above(self._thresholds[variable], forecast, spread)
        self._write(variable, row, maps)
