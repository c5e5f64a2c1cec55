"""The experiment on one finished run of the user's own model."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.applications.background.inputs import load_inputs
from pykalman900.applications.background.output import BackgroundOutput
from pykalman900.applications.background.settings import BackgroundSettings
from pykalman900.applications.background.system import BackgroundSystem
from pykalman900.applications.background.twin import write_twin
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.experiment.application import Application, Output
from pykalman900.experiment.outputs.inputs import existing_files
from pykalman900.experiment.outputs.kept import FinishedRun
from pykalman900.network.forecasts import ForecastPlan, plan_forecasts
from pykalman900.network.network import Network


class Background(Application):
    """The state is the model's error, and each variable has a filter of its own."""

    schema = BackgroundSettings
    can_continue = True
    settings: BackgroundSettings

    def __init__(
        self,
        settings: Any,
        path: Path | None,
        communicator: Communicator,
        finished: FinishedRun | None = None,
    ) -> None:
        super().__init__(settings, path, communicator, finished)
        self._inputs = load_inputs(settings, self.folder, self.notes, finished)
        self.network, clock = self._inputs.network, self._inputs.clock
        if clock.is_daily and settings.errors.daily_cycle:
            warn_no_effect("daily_cycle under [errors]", "the readings are daily")
        if not self.network.due.any():
            raise InputError("the model has no value at any station in the period.")
        self.forecast_plan = self._plan()
        period = {
            "start": clock.times[clock.first].to_pydatetime(),
            "days": self.network.steps * clock.step_hours / 24,
            "fit_days": clock.fit_days,
            "spin_up_days": clock.spin_up_days,
        }
        self.settings = settings.completed(period=period)
        self.title = f"{', '.join(self.network.units)} analysis: {self.file_name}"
        self.description = self._description()

    @classmethod
    def outputs(cls, settings: Any) -> tuple[str, ...]:
        """A forecast has maps too."""
        return ("forecast.nc", "forecast.csv") if settings.forecast else ()

    @classmethod
    def input_files(
        cls, settings: Any, folder: Path, scratch: Path, earlier_outputs: Collection[Path]
    ) -> Iterator[Path]:
        """Yield the readings and the model's files."""
        yield from super().input_files(settings, folder, scratch, earlier_outputs)
        yield from existing_files(settings.model.files, folder)

    @classmethod
    def write_starter(cls, folder: Path) -> None:
        """Write the model's run and the readings of a twin."""
        write_twin(folder)

    def _plan(self) -> ForecastPlan | None:
        chosen, clock, network = self.settings.forecast, self._inputs.clock, self.network
        if chosen is None:
            return None
        key = "start under [forecast]"
        starts = {moment.isoformat(): clock.row_at(moment, key) for moment in chosen.start or []}
        steps = clock.rows_in(chosen.hours_ahead / 24)
        unit = "days" if clock.is_daily else "hours"
        plan = plan_forecasts(network, steps, unit, starts, chosen.threshold)
        has_model = np.any(
            [list(map(bool, own.records)) for own in self._inputs.modelled.values()], axis=0
        )
        ahead = np.add.outer(plan.rows, np.arange(1, steps + 1))
        if not has_model[ahead].any():
            raise InputError(
                f"a forecast from {network.stamps[plan.rows[-1]]} needs the model's own, but its "
                "files have no later time. Add those, or set an earlier start under [forecast]."
            )
        if not has_model[ahead].all():
            warn(
                f"The model's files lack {network.stamps[ahead[~has_model[ahead]][0]]}, so the "
                "forecast is empty at such times. Add them, or shorten the forecast.",
                IgnoredInputWarning,
            )
        return plan

    def _description(self) -> str:
        network, plane = self.network, self._inputs.plane
        cells = " x ".join(map(str, plane.shape)) + (
            " cells" if len(plane.shape) > 1 else " points"
        )
        first, last = network.stamps[network.first], network.stamps[network.end - 1]
        span = f"for {first}" if first == last else f"from {first} to {last}"
        return (
            f"A Kalman filter on the error of {', '.join(self.settings.model.files)}, which has "
            f"{cells}, {'by the day' if self._inputs.clock.is_daily else 'by the hour'} "
            f"{span}. The free run is the model as it is given."
        )

    def networks(self, whole: Network) -> list[Network]:
        """Return the sites of each variable."""
        return [whole.of_variables([name]) for name in whole.units]

    def system(self, network: Network, is_fold: bool) -> BackgroundSystem:
        """Return the model's error, as fitted on these stations in use."""
        return self.system_after(network, is_fold, {})

    def system_after(
        self, network: Network, is_fold: bool, kept: Mapping[str, Array]
    ) -> BackgroundSystem:
        """Return the same, with any fit that has been kept."""
        makes_maps = not is_fold and self.communicator.rank == 0
        return BackgroundSystem(
            self._inputs, network, self.settings, self.forecast_plan, makes_maps, kept
        )

    def output(self, stage: Path) -> Output:
        """Return the writer of analysis.nc and forecast.nc."""
        parts = self.title, self.settings, self._inputs, self.forecast_plan
        return BackgroundOutput(stage, *parts, self.earlier_fields)

    def kept_arrays(self, done_rows: Array) -> dict[str, Array]:
        """Return the model at the stations, and its running mean."""
        return self._inputs.kept_arrays(done_rows)
