"""A background run's fields: in analysis.nc and forecast.nc on the model's grid, and as maps."""

import contextlib
import datetime
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900 import plots
from pykalman900._runtime.arrays import Array
from pykalman900.applications.background.inputs import Inputs
from pykalman900.applications.background.settings import BackgroundSettings
from pykalman900.applications.background.system import BackgroundSystem
from pykalman900.diagnostics import probability_above
from pykalman900.experiment.application import Output
from pykalman900.experiment.cycle import FilterCycle
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.netcdf import OutputFile, cf_unit, time_attributes
from pykalman900.experiment.records import Fields, StepRecord
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Details, Picture
from pykalman900.experiment.report.grid_maps import KINDS, GridMaps
from pykalman900.network.errors.effects import SitingEffects
from pykalman900.network.errors.likelihood import Fit
from pykalman900.network.forecasts import ForecastPlan


@dataclass
class _Variable:
    """What is gathered of one variable as its records pass."""

    fit: Fit
    statement: str  # of what that was fitted on
    effects: SitingEffects
    maps: GridMaps
    negative_cells: int = 0


class _GridFile:
    """Fields on the model's plane, along some of the network's rows."""

    def __init__(self, file: OutputFile, inputs: Inputs, axis: str, rows: list[int]) -> None:
        self.file, self._inputs = file, inputs
        self._places = {row: place for place, row in enumerate(rows)}
        clock = inputs.clock
        zone = (
            None
            if clock.utc_offset is None or clock.is_daily
            else datetime.timezone(clock.utc_offset)
        )
        self.clock = time_attributes("hours", clock.times[0].to_pydatetime().replace(tzinfo=zone))
        with file.writing():
            hours = np.array(rows) * clock.step_hours
            described = (
                {"standard_name": "time", "axis": "T"}
                if axis == "time"
                else {"standard_name": "forecast_reference_time"}
            )
            file.add(axis, (axis,), hours, **self.clock, **described)
            self._dims, self._coordinates = file.add_plane(inputs.plane)
            file.list_stations(inputs.stations.loc[inputs.network.station_names])

    def add_field(self, variable: str, kind: str, leading: tuple[str, ...], unit: str) -> Any:
        field = self.file.add_field(variable, kind, (*leading, *self._dims), unit)
        field.lowest_level = "{}"  # it has no other
        if self._coordinates:
            field.coordinates = self._coordinates
        return field

    def write(self, variable: str, row: int, maps: Fields) -> None:
        for kind, values in maps.items():
            shaped = values.reshape(values.shape[:-1] + self._inputs.plane.shape)
            self.file.write(variable, kind, self._places[row], shaped)


class BackgroundOutput(Output):
    """Each variable's analysis, spread and model, and any forecasts."""

    def __init__(
        self,
        stage: Path,
        title: str,
        settings: BackgroundSettings,
        inputs: Inputs,
        plan: ForecastPlan | None,
        earlier: Path | None = None,
    ) -> None:
        self._stage, self._settings, self._inputs, self._plan = stage, settings, inputs, plan
        self._variables: dict[str, _Variable] = {}
        self._running = ""  # the variable of the present cycle
        self._forecasts = None
        with contextlib.ExitStack() as files:
            file = files.enter_context(
                contextlib.closing(OutputFile(stage / "analysis.nc", title, settings, earlier))
            )
            self._analyses = _GridFile(file, inputs, "time", inputs.network.analysis_rows.tolist())
            if plan:
                file = files.enter_context(
                    contextlib.closing(OutputFile(stage / "forecast.nc", title, settings))
                )
                self._forecasts = _GridFile(file, inputs, "start", list(plan.rows))
                self._add_leads(self._forecasts, plan)
            self._files = files.pop_all()

    def _add_leads(self, forecasts: _GridFile, plan: ForecastPlan) -> None:
        file, leads = forecasts.file, np.arange(1, plan.steps + 1) * self._inputs.clock.step_hours
        with file.writing():
            file.add("lead", ("lead",), leads, units="h", standard_name="forecast_period")
            valid = np.add.outer(file.dataset["start"][:], leads)
            file.add(
                "valid_time", ("start", "lead"), valid, **forecasts.clock, standard_name="time"
            )

    def start(self, cycle: FilterCycle) -> None:
        """Add the fields of this cycle's variable."""
        system, network = cycle.system, cycle.network
        assert isinstance(system, BackgroundSystem)
        name = self._running = system.variable
        unit, stations = network.units[name], self._inputs.stations.loc[network.site_stations]
        maps = GridMaps(
            self._inputs.plane, stations, network.analysis_rows, len(self._inputs.network.units)
        )
        self._variables[name] = _Variable(
            system.fit, system.training.statement, system.effects, maps
        )
        with self._analyses.file.writing():
            for kind in KINDS:
                self._analyses.add_field(name, kind, ("time",), cf_unit(unit))
        if self._forecasts and self._plan:
            with self._forecasts.file.writing():
                dims = "start", "lead"
                fields = [
                    self._forecasts.add_field(name, kind, dims, cf_unit(unit))
                    for kind in ("forecast", "spread")
                ]
                fields[1].long_name = f"{name} forecast error, one standard deviation"
                if name in self._plan.thresholds:
                    fields.append(self._forecasts.add_field(name, "probability", dims, "1"))
                    fields[2].threshold = self._plan.thresholds[name]
                for field in fields:
                    field.coordinates = f"{getattr(field, 'coordinates', '')} valid_time".strip()

    def write(self, record: StepRecord) -> None:
        """Write one time, and any forecast that starts there."""
        name, variable = self._running, self._variables[self._running]
        if record.has_maps:
            maps = {kind: record.fields[kind] for kind in KINDS}
            self._analyses.write(name, record.row, maps)
            variable.maps.add(record.row, maps)
        variable.negative_cells += int(record.fields["negative_cells"])
        if self._forecasts and self._plan and record.outlook:
            values, spread = (record.outlook.fields[kind] for kind in ("analysis", "spread"))
            ahead = {"forecast": values, "spread": spread}
            if name in self._plan.thresholds:
                chance = probability_above(self._plan.thresholds[name], values, spread)
                ahead["probability"] = np.where(np.isnan(values), np.nan, chance)
            self._forecasts.write(name, record.row, ahead)

    def gathered(self) -> dict[str, Array]:
        """Return the sums and the frames for the report's maps."""
        return self._variables[self._running].maps.gathered()

    def take_over(self, gathered: Mapping[str, Array]) -> None:
        """Go on from those."""
        self._variables[self._running].maps.take_over(gathered)

    def close(self) -> None:
        """Close both files."""
        self._files.close()

    def join_earlier(self) -> None:
        """Put the times that were done before the new ones, in analysis.nc."""
        self._analyses.file.join_earlier()

    def details(self, history: History) -> Details:
        """Return the maps, and what was fitted."""
        series = history.series
        name, variable = series.variable, self._variables[series.variable]
        statistics = {
            key: float(f"{value:.4g}") for key, value in asdict(variable.fit.statistics).items()
        }
        source = self._settings.observations.model_copy(update={"variables": [name]})
        settings = self._settings.completed(errors=statistics).model_copy(
            update={"observations": source}
        )
        _, slope, regional, recent = variable.fit.coefficients[:4]
        slopes = {"regional": 1 + slope - recent, "local": 1 + slope - regional - recent}
        notes = [
            variable.statement,
            f"Where the model's {name} is 1 above the usual over a whole region, the readings "
            f"are higher by {slopes['regional']:.2f}. For one place alone that slope is "
            f"{slopes['local']:.2f}.",
            *variable.effects.notes(name),
        ]
        if not variable.fit.converged:
            notes.append(
                f"The fit for {name} did not converge. Set some of the keys under [errors]."
            )
        if variable.negative_cells:
            notes.append(
                f"The {name} analysis was negative in {variable.negative_cells:,} cells, which "
                "were set to zero."
            )
        counts = {
            "negative_cells": variable.negative_cells,
            "error_statistics": statistics | variable.effects.described(),
            "slopes": slopes,
        }
        pictures = [variable.maps.picture(series, "The model as it is")]
        if self._plan:
            caption = f"From {self._inputs.network.stamps[self._plan.rows[-1]]}."
            drawn = figures.embedded(lambda: plots.forecast(self._stage, name))
            pictures.append(Picture("forecast", caption, drawn))
        return Details(
            settings,
            pictures,
            counts,
            frames=variable.maps.frames(series, history.rows),
            notes=notes,
            own_error=lambda values: variable.fit.statistics.at_a_station + 0 * values,
        )
