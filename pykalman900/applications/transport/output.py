"""The transport model's maps: in analysis.nc and forecast.nc, and in the report."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from pykalman900 import plots
from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.learning import described
from pykalman900.applications.transport.netcdf import AnalysisFile, ForecastFile
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.applications.transport.system import TransportSystem
from pykalman900.experiment.application import Output
from pykalman900.experiment.cycle import FilterCycle
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.netcdf import MEANINGS, OutputFile
from pykalman900.experiment.records import StepRecord
from pykalman900.experiment.report import figures, slider
from pykalman900.experiment.report.findings import Details, Picture
from pykalman900.experiment.scores import Scores, comparisons, score_all
from pykalman900.network.baselines import in_use, inverse_distance, kriging_at
from pykalman900.network.forecasts import ForecastPlan
from pykalman900.network.regression import LEAST_DAYS


@dataclass
class _Variable:
    """What is gathered of one variable as its records pass."""

    stem: str  # of its names in analysis.nc
    settings: TransportSettings  # with what was found for it
    notes: list[str]
    statistics: dict[str, Any]  # that were learned
    own_error: Callable[[Array], Array]
    negative_cells: int = 0
    plain_hours: int = 0  # of forecasts, for which no regression could be fitted


class TransportOutput(Output):
    """``truth`` is a twin's surface field, for each of the network's rows."""

    def __init__(
        self,
        stage: Path,
        title: str,
        city: City,
        plan: ForecastPlan | None,
        truth: Array | None,
        earlier: Path | None = None,
    ) -> None:
        self._stage, self._city, self._plan, self._truth = stage, city, plan, truth
        self._variables: dict[str, _Variable] = {}
        self._running: list[str] = []  # the variables of the present cycle
        self._forecasts = None
        with contextlib.ExitStack() as files:
            self._file = OutputFile(stage / "analysis.nc", title, city.settings, earlier)
            files.callback(self._file.close)
            self._analyses = AnalysisFile(self._file, city, truth)
            if plan:
                file = OutputFile(stage / "forecast.nc", title, city.settings)
                files.callback(file.close)
                self._forecasts = ForecastFile(file, city, plan)
            self._files = files.pop_all()

    def start(self, cycle: FilterCycle) -> None:
        """Add the variables of this cycle to the files."""
        system = cycle.system
        assert isinstance(system, TransportSystem)
        self._running = system.group.variables
        source = system.settings.observations.model_copy(update={"variables": self._running})
        alone = system.settings.model_copy(update={"observations": source})
        for number, name in enumerate(self._running):
            stem = self._analyses.add_variable(name, system.settings, system.group.reacting)
            self._variables[name] = _Variable(
                stem,
                alone,
                [
                    *system.guess.notes,
                    *system.learned[number].effects.notes(name),
                ],
                described(system.learned[number]),
                partial(system.tracer.uncertainty.own_error_at_cells, number),
            )
            if self._forecasts:
                self._forecasts.add_variable(name)

    def write(self, record: StepRecord) -> None:
        """Write the maps of each variable."""
        fields = record.fields
        for number, name in enumerate(self._running):
            if record.has_maps:
                maps = {kind: fields[kind][number] for kind in ("analysis", "spread", "free_run")}
                self._analyses.write(name, record.row, maps, fields["emission"])
            if self._forecasts and record.outlook:
                ahead = {kind: own[:, number] for kind, own in record.outlook.fields.items()}
                self._forecasts.write(name, record.row, ahead["forecast"], ahead["spread"])
                if "calibrated" in ahead:  # which it is not if the regression is turned off
                    self._variables[name].plain_hours += int(np.sum(~ahead["calibrated"]))
            self._variables[name].negative_cells += int(fields["negative_cells"][number])

    def close(self) -> None:
        """Close both files."""
        self._files.close()

    def join_earlier(self) -> None:
        """Put the times that were done before the new ones, in analysis.nc."""
        self._file.join_earlier()

    def details(self, history: History) -> Details:
        """Return the maps, and for a twin the scores against its truth."""
        name = history.series.variable
        variable = self._variables[name]
        fields = self._at_ground(variable.stem)
        room = slider.ROOM // len(self._variables)
        times = self._city.network.analysis_rows.searchsorted(history.rows)
        frames = slider.frames(fields, variable.stem, history.series, times, room)
        mean_maps = figures.embedded(lambda: plots.maps(fields, name))
        caption = "Over the period, in the lowest layer. A name with no room is left out."
        return Details(
            variable.settings,
            pictures=[Picture("mean maps", caption, mean_maps), *self._forecast_pictures(name)],
            counts={
                "negative_cells": variable.negative_cells,
                "error_statistics": variable.statistics,
            },
            own_error=variable.own_error,
            scores=self._truth_scores(fields, variable.stem, history),
            frames=frames,
            notes=[
                *variable.notes,
                *self._notes_on_forecasts(name),
                *self._notes_on_negative_cells(name, len(history.rows)),
            ],
        )

    def _at_ground(self, stem: str) -> xr.Dataset:
        """The lowest layer of one variable's fields, read once for all pictures."""
        others = [own.stem for own in self._variables.values() if own.stem != stem]
        unwanted = [f"{other}_{kind}" for other in others for kind in MEANINGS]
        path = self._stage / "analysis.nc"
        with xr.open_dataset(path, engine="netcdf4", drop_variables=unwanted) as file:
            return file.isel(z=[0]).load()

    def _forecast_pictures(self, name: str) -> list[Picture]:
        chosen = self._city.settings.forecast
        if self._plan is None or chosen is None:
            return []
        last = self._plan.rows[-1]
        caption = f"From {self._city.network.stamps[last]}. "
        caption += self._city.weather.statement((last,), chosen)
        drawn = figures.embedded(lambda: plots.forecast(self._stage, name))
        return [Picture("forecast", caption, drawn)]

    def _truth_scores(
        self, fields: xr.Dataset, stem: str, history: History
    ) -> dict[str, Scores | None]:
        if self._truth is None:
            return {}
        domain, network = self._city.domain, history.network
        cells_km = domain.grid.points() / 1000
        to_cells = cdist(domain.stations, domain.grid.points())
        due = in_use(network, history.readings)[history.rows]
        estimates = {
            "analysis": fields[f"{stem}_surface"].to_numpy().reshape(len(history.rows), -1),
            "free_run": fields[f"{stem}_free_run"].to_numpy().reshape(len(history.rows), -1),
            "inverse_distance": inverse_distance(due, to_cells),
            "kriging": kriging_at(network, history.readings, history.rows, cells_km),
        }
        truth = self._truth[history.rows].reshape(len(history.rows), -1)
        scores = score_all(estimates, truth)
        assert scores is not None
        # As one column, since cells are no sample of stations.
        columns = {name: own.reshape(-1, 1) for name, own in estimates.items()}
        scores["analysis"]["against"] = comparisons("analysis", columns, truth.reshape(-1, 1))
        return {"truth": scores}

    def _notes_on_forecasts(self, name: str) -> list[str]:
        count = self._variables[name].plain_hours
        note = (
            f"{count:,} forecast hours of {name} are the filter's alone, and their intervals are "
            f"not calibrated: that needs {LEAST_DAYS} days of hourly readings before the start, "
            "beside the forecast's own length."
        )
        return [note] if count else []

    def _notes_on_negative_cells(self, name: str, times: int) -> list[str]:
        count = self._variables[name].negative_cells
        if not count:
            return []
        share = count / (times * self._city.domain.grid.size)
        return [
            f"The {name} update was negative in {count:,} cells ({100 * share:.2g}% of all). They "
            "were lifted to zero, at the cost of their layer's other cells, so that its mean stays."
        ]
