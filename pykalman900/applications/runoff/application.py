"""The runoff experiment: flow and parameters of a basin, by the dual filter."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900.applications.runoff.basin import load_basin
from pykalman900.applications.runoff.output import RunoffOutput
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.applications.runoff.system import RunoffSystem, priors_of
from pykalman900.applications.runoff.twin import write_twin
from pykalman900.errors import InputError
from pykalman900.experiment.application import Application, Output
from pykalman900.network.forecasts import ForecastPlan
from pykalman900.network.network import Network

_SPIN_UP_DAYS = 365  # of a period that is twice as long at least


class Runoff(Application):
    """A lumped basin or a raster of cells, with gauges of flow or snow."""

    schema = RunoffSettings
    file_keys = ("forcing", "raster")
    settings: RunoffSettings
    blas_threads = 1

    def __init__(self, settings: Any, path: Path | None, communicator: Communicator) -> None:
        super().__init__(settings, path, communicator)
        self.title = f"Runoff analysis: {self.file_name}"
        self._basin = load_basin(settings, self.folder)
        self._priors = priors_of(settings, self._basin)
        days, spin_up = self._basin.network.steps, settings.period.spin_up_days
        if spin_up is None:
            spin_up = _SPIN_UP_DAYS if days >= 2 * _SPIN_UP_DAYS else 0
        self.network = replace(self._basin.network, spin_up=min(spin_up, days - 1))
        self.forecast_plan = self._plan()
        self.description = self._description()
        self.notes += self._basin.notes
        self.notes.append("A forecast is for one day ahead, and uses that day's measured weather.")
        if self.forecast_plan:
            self.notes.append(
                "forecast.csv uses the forcing file's weather for the days ahead. If that was "
                "measured, a real forecast would not know it, and would do worse."
            )

    @classmethod
    def write_starter(cls, folder: Path) -> None:
        """Write the weather and the flow of a twin."""
        write_twin(folder)

    def _plan(self) -> ForecastPlan | None:
        chosen, days = self.settings.forecast, self._basin.days
        if chosen is None:
            return None
        plan = chosen.plan(self.network)
        if plan.rows[-1] + plan.steps >= len(days):
            raise InputError(
                f"a forecast of {plan.steps} days from {days[plan.rows[-1]]:%Y-%m-%d} needs the "
                f"weather of those days, but {self.settings.model.forcing} ends on "
                f"{days[-1]:%Y-%m-%d}. End the period earlier with days under [period], or set an "
                "earlier start under [forecast]."
            )
        return plan

    def _description(self) -> str:
        chosen, cells, days = self.settings.filter, len(self._basin.cells), self._basin.days
        layout = f"on {cells:,} cells" if cells > 1 else "on a lumped basin"
        return (
            f"{'Joint' if chosen.joint else 'Dual'} estimation with {chosen.members} members "
            f"{layout}, from {days[0]:%Y-%m-%d} to {days[self.network.end - 1]:%Y-%m-%d}. The "
            f"scores leave out the first {self.network.spin_up} days. The free run has the middle "
            "of each prior."
        )

    def system(self, network: Network, is_fold: bool) -> RunoffSystem:
        """Return the basin with these gauges."""
        return RunoffSystem(network, self._basin, self._priors, self.settings)

    def output(self, stage: Path) -> Output:
        """Return the writer of analysis.nc."""
        return RunoffOutput(stage / "analysis.nc", self.title, self.settings, self._basin)

    def rivals(self, variable: str) -> Mapping[str, Array]:
        """Return a published simulation of the flow, if the files have one."""
        published = self._basin.published
        return {"published": published} if variable == "flow" and published is not None else {}
