"""A basin's stores and parameters: in analysis.nc, and in the report."""

from pathlib import Path

from pykalman900.applications.runoff.basin import UNITS, Basin
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.experiment.application import Output
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.netcdf import DailyFile
from pykalman900.experiment.records import StepRecord
from pykalman900.experiment.report.findings import Details
from pykalman900.experiment.report.parameters import ParameterCourses
from pykalman900.models.runoff import Runoff


class RunoffOutput(Output):
    """Every store and parameter for each day and, where it has one, each cell."""

    def __init__(self, path: Path, title: str, settings: RunoffSettings, basin: Basin) -> None:
        self._settings = settings
        self._days = basin.days[: basin.network.steps]
        self._first_variable = next(iter(basin.network.units))
        self._courses = ParameterCourses("days")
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
                self._courses.add(name, own)

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def details(self, history: History) -> Details:
        """Return the parameters' last estimates and, with the first variable, their courses."""
        counts = {"parameters": self._courses.last()}
        if history.series.variable != self._first_variable:
            return Details(self._settings, counts=counts)
        caption = "The mean and the 90% interval. For a raster, their means over its cells."
        picture = self._courses.picture(self._days, caption)
        return Details(self._settings, [picture], counts, notes=self._courses.notes())
