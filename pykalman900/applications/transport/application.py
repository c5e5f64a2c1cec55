"""The transport model's experiment on a monitoring network."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.inputs.domain import choose_domain
from pykalman900.applications.transport.inputs.weather import Weather
from pykalman900.applications.transport.output import TransportOutput
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.applications.transport.sizes import require_room
from pykalman900.applications.transport.species import species_groups
from pykalman900.applications.transport.system import TransportSystem
from pykalman900.experiment.application import Application, Output
from pykalman900.experiment.methods import filter_sizes
from pykalman900.network.forecasts import ForecastPlan, plan_forecasts
from pykalman900.network.hourly import HourlyNetwork
from pykalman900.network.monitoring import load_network, warn_of_storms
from pykalman900.network.network import Network


class Transport(Application):
    """Each species group has a cycle of its own. They share the grid and the weather."""

    schema = TransportSettings
    file_keys = ("wind_file", "emission_file")
    settings: TransportSettings
    truth: Array | None = None  # a twin's surface field, for each of the network's rows
    emission_pattern: Array | None = None  # where a twin's filter believes the emissions are

    def __init__(self, settings: Any, path: Path | None, communicator: Communicator) -> None:
        super().__init__(settings, path, communicator)
        self.title = f"{', '.join(settings.observations.variables)} analysis: {self.file_name}"
        network = self._load_network()
        self.notes += network.notes
        self._groups = species_groups(network, settings, self.notes)
        domain, completed = choose_domain(_with_sizes(settings, network), network.stations)
        for group in self._groups:
            require_room(completed, group, int((~network.withheld_stations).sum()), communicator)
        network = replace(network, positions=np.tile(domain.stations, (len(network.units), 1)))
        weather = Weather(network, domain, completed.model, self.folder)
        self.network = network
        self.city = City(network, domain, weather, completed, self.folder, self.emission_pattern)
        self.forecast_plan = self._plan()
        self.description = self._description()
        # Only a full covariance has products large enough to gain from threads.
        self.blas_threads = None if settings.filter.row.holds == "matrix" else 1

        self.notes += weather.notes
        if weather.last_measured >= 0 and self.truth is None:
            self.notes.append(
                "The scores of the forecast rest on the wind that the input gives for the hours "
                "that it covers. If that was measured, a real forecast would not know it."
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
        return TransportOutput(stage, self.title, self.city, self.forecast_plan, self.truth)

    def forecast_columns(self, row: int) -> Mapping[str, Array]:
        """Say where each hour's wind comes from."""
        assert self.settings.forecast is not None
        return {"wind": self.city.weather.origins(row, self.settings.forecast)}


def _with_sizes(settings: TransportSettings, network: HourlyNetwork) -> TransportSettings:
    """The settings with the period and the filter's sizes filled in."""
    chosen = settings.filter
    sizes: dict[str, float] = {**filter_sizes(chosen, constants.MODES, constants.MEMBERS)}
    if "damping" in chosen.row.options and chosen.lag != 0:
        sizes["damping"] = constants.DAMPING
    period = {"start": network.times[network.first].to_pydatetime(), "days": network.steps / 24}
    return settings.completed(filter=sizes, period=period)
