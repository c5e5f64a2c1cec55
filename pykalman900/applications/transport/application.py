"""The transport model's experiment on a monitoring network."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.warnings import warn
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.inputs.domain import choose_domain, notes_on_cells
from pykalman900.applications.transport.inputs.weather import Weather
from pykalman900.applications.transport.output import TransportOutput
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.applications.transport.sizes import require_room
from pykalman900.applications.transport.species import species_groups
from pykalman900.applications.transport.system import TransportSystem
from pykalman900.errors import IgnoredInputWarning
from pykalman900.experiment.application import Application, Output
from pykalman900.experiment.methods import filter_sizes
from pykalman900.experiment.outputs.kept import AFRESH, FinishedRun
from pykalman900.network.forecasts import ForecastPlan, plan_forecasts
from pykalman900.network.hourly import HourlyNetwork
from pykalman900.network.monitoring import load_network, warn_of_storms
from pykalman900.network.network import Network


class Transport(Application):
    """Each species group has a cycle of its own. They share the grid and the weather."""

    schema = TransportSettings
    can_continue = True
    file_keys = ("wind_file", "emission_file")
    settings: TransportSettings
    truth: Array | None = None  # a twin's surface field, for each of the network's rows
    emission_pattern: Array | None = None  # where a twin's filter believes the emissions are

    def __init__(
        self,
        settings: Any,
        path: Path | None,
        communicator: Communicator,
        finished: FinishedRun | None = None,
    ) -> None:
        super().__init__(settings, path, communicator, finished)
        self.title = f"{', '.join(settings.observations.variables)} analysis: {self.file_name}"
        network = self._load_network()
        if finished is not None:
            network = _with_done_wind(finished.with_done_readings(network), finished)
        self.notes += network.notes
        self._groups = species_groups(network, settings, self.notes)
        domain, completed = choose_domain(_with_sizes(settings, network), network.stations)
        for group in self._groups:
            require_room(completed, group, int((~network.withheld_stations).sum()), communicator)
        network = replace(
            network, positions=np.tile(domain.stations / 1000, (len(network.units), 1))
        )
        weather = Weather(network, domain, completed.model, self.folder)
        self.network = network
        self.city = City(network, domain, weather, completed, self.folder, self.emission_pattern)
        self.forecast_plan = self._plan()
        self.description = self._description()
        # Only a full covariance has products large enough to gain from threads.
        self.blas_threads = None if settings.filter.row.holds == "matrix" else 1

        self.notes += [*notes_on_cells(settings.model, domain), *weather.notes]
        if np.count_nonzero(~network.withheld_stations) > constants.MOST_STATION_KNOTS:
            self.notes.append(
                f"The model's error is exact at {constants.MOST_STATION_KNOTS} of the stations, "
                "and interpolated between those. For more detail, split the network into regions."
            )
        if weather.last_measured >= 0 and self.truth is None:
            self.notes.append(
                "The forecast just before each analysis has the wind that the input gives for its "
                "hours. If that was measured, a real forecast would not know it, and would score "
                "worse."
            )
        if self.forecast_plan:
            self.notes.append(weather.statement(self.forecast_plan.rows, settings.forecast))

    @classmethod
    def outputs(cls, settings: Any) -> tuple[str, ...]:
        """A forecast has maps too."""
        return ("forecast.nc", "forecast.csv") if settings.forecast else ()

    def _load_network(self) -> HourlyNetwork:
        settings = self.settings
        ahead = settings.forecast.hours if settings.forecast else 0
        interval = settings.filter.interval_hours
        network = load_network(settings.observations, settings.period, self.folder, interval, ahead)
        if settings.model.wind_file is None and settings.model.wind_speed is None:
            warn_of_storms(network)
        return network

    def _plan(self) -> ForecastPlan | None:
        chosen, network = self.settings.forecast, self.city.network
        if chosen is None:
            return None
        starts = {
            moment.isoformat(): network.row_at(moment, "start under [forecast]")
            for moment in chosen.start or []
        }
        return plan_forecasts(network, chosen.hours, "hours", starts, chosen.threshold)

    def _description(self) -> str:
        network, model, chosen = self.network, self.city.settings.model, self.settings.filter
        hours = 24 if (network.spans > 1).all() else chosen.interval_hours
        return (
            f"{chosen.method.upper()} on {model.nx} x {model.ny} x {model.layers} cells of "
            f"{model.cell_km:g} km, from {network.stamps[network.first]} to "
            f"{network.stamps[network.end - 1]}, with an analysis every {hours} h. Unless it is "
            "set, the first guess comes from the readings before the period, if any."
        )

    def networks(self, whole: Network) -> list[Network]:
        """Return the sites of each species group."""
        return [whole.of_variables(group.variables) for group in self._groups]

    def system(self, network: HourlyNetwork, is_fold: bool) -> TransportSystem:
        """Return the model of the group that has these sites, calibrated on those in use."""
        group = next(own for own in self._groups if own.variables == list(network.units))
        return TransportSystem(replace(self.city, network=network), group, makes_maps=not is_fold)

    def output(self, stage: Path) -> Output:
        """Return the writer of analysis.nc and forecast.nc."""
        parts = self.title, self.city, self.forecast_plan, self.truth
        return TransportOutput(stage, *parts, self.earlier_fields)

    def kept_arrays(self, done_rows: Array) -> dict[str, Array]:
        """Return the wind at the stations."""
        return {"wind": self.city.network.wind[: done_rows.max() + 1]}

    def has_axes_of(self, finished: FinishedRun) -> bool:
        """The grid is chosen to cover the stations."""
        return finished.has_sites_of(self.network)

    def forecast_columns(self, row: int) -> Mapping[str, Array]:
        """Say where each hour's wind comes from."""
        assert self.settings.forecast is not None
        return {"wind": self.city.weather.origins(row, self.settings.forecast)}


def _with_done_wind(network: HourlyNetwork, finished: FinishedRun) -> HourlyNetwork:
    """The network with the wind that the hours which are done have had."""
    stored = finished.arrays["wind"]
    wind = network.wind.copy()
    wind[: len(stored)] = np.nan
    wind[: len(stored), finished.columns_in(network)[: stored.shape[1]]] = stored
    has_changed = ~np.isclose(wind, network.wind, equal_nan=True)
    if has_changed.any():
        row, column = np.argwhere(has_changed)[-1]
        warn(
            f"The files differ from {has_changed.sum():,} winds of hours that are already done. "
            f"The latest is at {network.stations.index[column]} for {network.stamps[row]}. The "
            f"outputs keep what was used. {AFRESH}",
            IgnoredInputWarning,
        )
    return replace(network, wind=wind)


def _with_sizes(settings: TransportSettings, network: HourlyNetwork) -> TransportSettings:
    """The settings with the period and the filter's sizes filled in."""
    chosen = settings.filter
    for_stations = round(constants.MODES_A_STATION * len(network.stations))
    modes = min(max(constants.MODES, for_stations), constants.MOST_MODES)
    sizes: dict[str, float] = {**filter_sizes(chosen, modes, constants.MEMBERS)}
    if "damping" in chosen.row.options and chosen.lag != 0:
        sizes["damping"] = constants.DAMPING
    period = {"start": network.times[network.first].to_pydatetime(), "days": network.steps / 24}
    return settings.completed(filter=sizes, period=period)
