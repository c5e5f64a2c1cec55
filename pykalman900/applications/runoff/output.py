"""A basin's stores and parameters: in analysis.nc, and in the report."""

import math
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pykalman900._runtime.arrays import Array
from pykalman900.applications.runoff.basin import UNITS, Basin
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.experiment.application import Output
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.netcdf import DailyFile
from pykalman900.experiment.records import StepRecord
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Details, Picture
from pykalman900.filters.result import ParameterEstimate
from pykalman900.models.runoff import Runoff
from pykalman900.plots import BLUE, set_time_axis

_MOST_POINTS = 500  # of a parameter's course


class RunoffOutput(Output):
    """Every store and parameter for each day and, where it has one, each cell."""

    def __init__(self, path: Path, title: str, settings: RunoffSettings, basin: Basin) -> None:
        self._settings = settings
        self._days = basin.days[: basin.network.steps]
        self._first_variable = next(iter(basin.network.units))
        self._figures: dict[str, list[Array]] = {}  # of each parameter, by day
        axes = {name: basin.cells[name].to_numpy() for name in ("x", "y")}
        self._file = DailyFile(path, title, settings, self._days, "cell", axes)

    def write(self, record: StepRecord) -> None:
        """Write one day."""
        means, spreads = record.fields["stores"]
        for name, mean, spread in zip(Runoff.STORES, means, spreads, strict=True):
            self._file.append(name, UNITS.get(name, "mm"), mean, spread)
        for name, own in record.fields.items():
            if name != "stores":
                self._file.append(name, "", own[0], own[1])
                over_cells = own.mean(axis=-1) if own.ndim > 1 else own
                self._figures.setdefault(name, []).append(over_cells)

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def details(self, history: History) -> Details:
        """Return the parameters' last estimates and, with the first variable, their courses."""
        courses = {
            name: ParameterEstimate(*np.transpose(own)) for name, own in self._figures.items()
        }
        days_held = {name: round(course.held[-1]) for name, course in courses.items()}
        kinds = [field.name for field in fields(ParameterEstimate) if field.name != "held"]
        last = {
            name: {kind: float(getattr(course, kind)[-1]) for kind in kinds}
            | {"days_held": days_held[name]}
            for name, course in courses.items()
        }
        if history.series.variable != self._first_variable:
            return Details(self._settings, counts={"parameters": last})

        caption = "The mean and the 90% interval. For a raster, their means over its cells."
        drawn = figures.embedded(lambda: _courses(self._days, courses))
        collapsed = ", ".join(f"{name} ({days:,} days)" for name, days in days_held.items() if days)
        note = f"These would have lost their spread, and were held at least_spread: {collapsed}."
        return Details(
            self._settings,
            pictures=[Picture("parameters", caption, drawn)],
            counts={"parameters": last},
            notes=[note] if collapsed else [],
        )


def _courses(days: pd.DatetimeIndex, courses: dict[str, ParameterEstimate]) -> Figure:
    rows = math.ceil(len(courses) / 3)
    shown = slice(None, None, math.ceil(len(days) / _MOST_POINTS))
    figure = Figure((11, 2.1 * rows), layout="constrained")
    for number, (name, course) in enumerate(courses.items(), 1):
        axes = figure.add_subplot(rows, 3, number, title=name)
        lower, upper = course.lower[shown], course.upper[shown]
        axes.fill_between(days[shown], lower, upper, color=BLUE, alpha=0.25, lw=0)
        axes.plot(days[shown], course.mean[shown], color=BLUE, lw=1)
        set_time_axis(axes, days, 5)
    return figure
