"""The estimates of a model's parameters from step to step: in records, scores and the report."""

import math
from dataclasses import astuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pykalman900._runtime.arrays import Array
from pykalman900.experiment.records import Fields
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Picture
from pykalman900.filters.result import Estimate, ParameterEstimate
from pykalman900.plots.style import BLUE, set_time_axis

FIGURES = ("mean", "spread", "lower", "upper")
_MOST_POINTS = 500  # of a parameter's course


def parameter_fields(estimate: Estimate, prefix: str = "") -> Fields:
    """Return for a step's record each parameter's figures, in the order of its estimate's."""
    found = estimate.parameters or {}
    return {prefix + name: np.array(astuple(own)) for name, own in found.items()}


class ParameterCourses:
    """Each parameter's figures at every step so far. Of a raster, their means over its cells."""

    def __init__(self, unit_of_time: str) -> None:
        self._unit_of_time = unit_of_time  # what a step is, in the plural
        self._figures: dict[str, list[Array]] = {}

    def add(self, name: str, own: Array) -> None:
        """Take the next step's entry of ``parameter_fields``."""
        self._figures.setdefault(name, []).append(own.mean(axis=-1) if own.ndim > 1 else own)

    def courses(self) -> dict[str, ParameterEstimate]:
        """Return each one's figures, with the steps along their first axis."""
        return {name: ParameterEstimate(*np.transpose(own)) for name, own in self._figures.items()}

    def last(self) -> dict[str, dict[str, float]]:
        """Return the last estimates, for scores.json."""
        return {
            name: {kind: float(getattr(course, kind)[-1]) for kind in FIGURES}
            | {f"{self._unit_of_time}_held": round(course.held[-1])}
            for name, course in self.courses().items()
        }

    def notes(self) -> list[str]:
        """Name those whose spread has collapsed."""
        collapsed = ", ".join(
            f"{name} ({round(course.held[-1]):,} {self._unit_of_time})"
            for name, course in self.courses().items()
            if round(course.held[-1])
        )
        note = f"These would have lost their spread, and were held at least_spread: {collapsed}."
        return [note] if collapsed else []

    def picture(self, times: pd.Index, caption: str) -> Picture:
        """Draw each course over these times or steps."""
        return Picture("parameters", caption, figures.embedded(lambda: self._figure(times)))

    def _figure(self, times: pd.Index) -> Figure:
        courses = self.courses()
        columns = min(len(courses), 3)
        rows = math.ceil(len(courses) / columns)
        shown = slice(None, None, math.ceil(len(times) / _MOST_POINTS))
        figure = Figure((11, 2.1 * max(rows, 1.3)), layout="constrained")
        for number, (name, course) in enumerate(courses.items(), 1):
            axes = figure.add_subplot(rows, columns, number, title=name)
            lower, upper = course.lower[shown], course.upper[shown]
            axes.fill_between(times[shown], lower, upper, color=BLUE, alpha=0.25, lw=0)
            axes.plot(times[shown], course.mean[shown], color=BLUE, lw=1)
            set_time_axis(axes, pd.Series(times), 5)
        return figure
