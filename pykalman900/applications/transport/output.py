"""The transport model's maps: in analysis.nc and forecast.nc, and in the report."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from pykalman900 import plots
from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.netcdf import AnalysisFile, ForecastFile
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.applications.transport.system import TransportSystem
from pykalman900.experiment.application import Output
from pykalman900.experiment.cycle import FilterCycle
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.netcdf import MEANINGS
from pykalman900.experiment.records import StepRecord
from pykalman900.experiment.report import figures, slider
from pykalman900.experiment.report.findings import Details, Picture
from pykalman900.experiment.scores import Scores, score_all
from pykalman900.network.baselines import inverse_distance
from pykalman900.network.forecasts import ForecastPlan


@dataclass
class _Variable:
    """What is gathered of one variable as its records pass."""

    stem: str  # of its names in analysis.nc
    settings: TransportSettings  # with what was found for it
    notes: list[str]
    negative_cells: int = 0
    analyses: list[Array] = field(default_factory=list)  # at the ground, for a twin
    free_runs: list[Array] = field(default_factory=list)


class TransportOutput(Output):
    """``truth`` is a twin's surface field, for each of the network's rows."""

    def __init__(
        self, stage: Path, title: str, city: City, plan: ForecastPlan | None, truth: Array | None
    ) -> None:
        self._stage, self._city, self._plan, self._truth = stage, city, plan, truth
        self._variables: dict[str, _Variable] = {}
        self._running: list[str] = []  # the variables of the present cycle
        self._forecasts = None
        with contextlib.ExitStack() as files:
            self._analyses = AnalysisFile(stage / "analysis.nc", title, city, truth)
            files.callback(self._analyses.close)
            if plan:
                self._forecasts = ForecastFile(stage / "forecast.nc", title, city, plan)
                files.callback(self._forecasts.close)
            self._files = files.pop_all()

    def start(self, cycle: FilterCycle) -> None:
        """Add the variables of this cycle to the files."""
        system = cycle.system
        assert isinstance(system, TransportSystem)
        self._running = system.group.variables
        source = system.settings.observations.model_copy(update={"variables": self._running})
        alone = system.settings.model_copy(update={"observations": source})
        for name in self._running:
            stem = self._analyses.add_variable(name, system.settings, system.group.reacting)
            self._variables[name] = _Variable(stem, alone, list(system.guess.notes))
            if self._forecasts:
                self._forecasts.add_variable(name)

    def write(self, record: StepRecord) -> None:
        """Write the maps of each variable."""
        fields = record.fields
        for number, name in enumerate(self._running):
            maps = {kind: fields[kind][number] for kind in ("analysis", "spread", "free_run")}
            self._analyses.write(name, record.row, maps, fields["emission"])
            if self._forecasts and record.outlook:
                ahead = {kind: own[:, number] for kind, own in record.outlook.fields.items()}
                self._forecasts.write(name, record.row, ahead["forecast"], ahead["spread"])
            variable = self._variables[name]
            variable.negative_cells += int(fields["negative_cells"][number])
            if self._truth is not None:
                variable.analyses.append(maps["analysis"][0].flatten())
                variable.free_runs.append(maps["free_run"].flatten())

    def close(self) -> None:
        """Close both files."""
        self._files.close()

    def details(self, history: History) -> Details:
        """Return the maps, and for a twin the scores against its truth."""
        name = history.series.variable
        variable = self._variables[name]
        fields = self._at_ground(variable.stem)
        room = slider.ROOM // len(self._variables)
        times = self._city.network.analysis_rows.searchsorted(history.rows)
        frames = slider.frames(fields, variable.stem, history.series, times, room)
        mean_maps = figures.embedded(lambda: plots.maps(fields, name))
        caption = (
            "Over the period, in the lowest layer. The stations' numbers are those of the series "
            "below."
        )
        return Details(
            variable.settings,
            pictures=[Picture("mean maps", caption, mean_maps), *self._forecast_pictures(name)],
            counts={"negative_cells": variable.negative_cells},
            scores=self._truth_scores(variable, history),
            frames=frames,
            notes=[*variable.notes, *self._notes_on_negative_cells(name, len(history.rows))],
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

    def _truth_scores(self, variable: _Variable, history: History) -> dict[str, Scores | None]:
        if self._truth is None:
            return {}
        domain = self._city.domain
        to_cells = cdist(domain.stations, domain.grid.points())
        estimates = {
            "analysis": np.array(variable.analyses),
            "free_run": np.array(variable.free_runs),
            "inverse_distance": inverse_distance(history.readings_in_use, to_cells),
        }
        truth = self._truth[history.rows].reshape(len(history.rows), -1)
        return {"truth": score_all(estimates, truth)}

    def _notes_on_negative_cells(self, name: str, times: int) -> list[str]:
        count = self._variables[name].negative_cells
        if not count:
            return []
        share = count / (times * self._city.domain.grid.size)
        return [
            f"The {name} update was negative in {count:,} cells ({100 * share:.2g}% of all). They "
            "were lifted to zero, at the cost of their layer's other cells, so that its mean stays."
        ]
