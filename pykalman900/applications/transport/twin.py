"""The built-in experiment: a twin of the Santiago run in Torres (2010), section 5.1.

Its measurements are synthetic. They are drawn from a run of the transport model whose
emissions, inflow, winds and mixing all differ from what the filter is given.
"""

import dataclasses
import datetime
import itertools

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import MODEL
from pykalman900.applications.transport.application import Transport
from pykalman900.applications.transport.inputs.domain import Domain, choose_domain
from pykalman900.applications.transport.inputs.weather import Weather
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.applications.transport.sources import daily_cycle
from pykalman900.models.transport import advance
from pykalman900.network.hourly import (
    HOUR,
    HourlyNetwork,
    HourlySeries,
    hourly_network,
    wind_vector,
)
from pykalman900.network.monitoring import hours_before

# Sites of Chile's MACAM network, as SINCA lists them. Seminario is placed by eye.
_STATIONS = {
    "Seminario": (-33.44, -70.63),
    "Independencia": (-33.42267, -70.65151),
    "La Florida": (-33.51663, -70.58812),
    "Las Condes": (-33.37677, -70.52333),
    "Parque O'Higgins": (-33.46414, -70.66080),
    "Pudahuel": (-33.43781, -70.75017),
    "Cerrillos": (-33.49349, -70.71938),
    "El Bosque": (-33.54710, -70.66620),
}
# The truth's sources: km east and north of the centre, width in km, and peak in ug/m2/s.
_DISTRICTS = [(-1, 2, 4, 22), (-9, 2, 3, 12), (-2, -8, 5, 12), (7, 6, 3, 8), (0, 0, 13, 5)]
_START, _DAYS, _INTERVAL, _ERROR = datetime.datetime(1999, 6, 17), 13, 3, 0.3
_HISTORY_HOURS = 72  # of readings before the period, for the first guess

SETTINGS = TransportSettings.model_validate(
    {
        "observations": {
            "files": "(synthetic)",
            "stations": "(built in)",
            "variables": "CO",
            "synthetic": True,
        },
        "period": {"start": _START, "days": _DAYS, "spin_up_days": 3, "fit_days": 14},
        "filter": {"method": "rrsqrtkf", "modes": 50, "interval_hours": _INTERVAL},
        "model": {
            "cell_km": 1,
            "nx": 41,
            "ny": 41,
            "layers": 16,
            "horizontal_diffusivity": 150,
            "inflow": 700,
            "night_mixing_m": 100,
            "upwind_km": 0,
            "daily_correction": False,
        },
        "errors": {"observation": _ERROR, "initial": 1, "local_share": 0},
    }
)


class SantiagoTwin(Transport):
    """The transport experiment, with readings that it makes itself."""

    def _load_network(self) -> HourlyNetwork:
        self.title = "CO in Santiago: a twin experiment"
        network, self.truth, self.emission_pattern = _made_up()
        return network


@MODEL
def _made_up() -> tuple[HourlyNetwork, Array, Array]:
    """The synthetic network, the true surface field for each of its rows, and the inventory."""
    rng = np.random.default_rng(1999)
    stations = pd.DataFrame.from_dict(_STATIONS, "index", columns=["latitude", "longitude"])
    first = hours_before(SETTINGS.period)
    times = pd.date_range(_START - first * HOUR, periods=first + 24 * _DAYS, freq="h")

    # A winter valley breeze: up from the south-west by day, draining from the east by night.
    daytime = (1 + np.cos((np.asarray(times.hour) - 15) * np.pi / 12)) / 2
    breeze = daytime * wind_vector(2.0, 230) + (1 - daytime) * wind_vector(0.9, 100)
    wind = np.repeat(breeze[:, np.newaxis], len(stations), axis=1)
    readings = np.full(wind.shape, np.nan)
    notes = [
        "The truth has other emissions and winds than the filter's model.",
        "Seminario's position is approximate: just east of the city centre.",
    ]
    series = {"CO": HourlySeries(readings, "ug/m3", is_daily=np.zeros(len(stations), bool))}
    network = hourly_network(stations, times, range(first, len(times)), _INTERVAL, series, wind)

    domain, settings = choose_domain(SETTINGS, stations)
    truth = _truth(network, domain, settings, rng)
    rows = np.arange(first - _HISTORY_HOURS, len(times), _INTERVAL)
    sampler = domain.grid.sampler(domain.stations, truth[0].size)
    true_values = (sampler @ truth[rows].reshape(len(rows), -1).T).T
    sigma = np.sqrt(np.log1p(_ERROR**2))  # lognormal errors are unbiased and stay positive
    readings[rows] = true_values * rng.lognormal(-(sigma**2) / 2, sigma, true_values.shape)
    # The paper's model had an inventory. This one knows only that the city is round.
    inventory = np.exp(-np.sum(domain.grid.points() ** 2, axis=1) / (2 * 10_000.0**2))
    network = dataclasses.replace(network, as_read=readings, notes=notes)
    return network, truth, (inventory / inventory.mean()).reshape(truth[0].shape)


def _truth(
    network: HourlyNetwork, domain: Domain, settings: TransportSettings, rng: np.random.Generator
) -> Array:
    grid, hours = domain.grid, len(network.times)

    def wandering(size: float, memory: float) -> Array:
        ar_coefficient = np.exp(-1 / memory)
        noise = size * np.sqrt(1 - ar_coefficient**2) * rng.standard_normal(hours)
        series = itertools.accumulate(noise, lambda past, new: ar_coefficient * past + new)
        return np.array(list(series))

    twist = np.exp(wandering(0.25, 24) + 1j * (np.radians(20) + wandering(0.4, 12)))
    gusts = wandering(0.3, 8) + 1j * wandering(0.3, 8)
    weather = Weather(
        dataclasses.replace(network, wind=(network.wind.T * twist + gusts).T),
        domain,
        settings.model.model_copy(update={"night_mixing_m": 70.0, "day_mixing_m": 700.0}),
    )
    x, y = np.meshgrid(grid.x / 1000, grid.y / 1000)
    districts = np.array(
        [
            peak * np.exp(-((x - east) ** 2 + (y - north) ** 2) / (2 * width**2))
            for east, north, width, peak in _DISTRICTS
        ]
    )
    activity = np.exp(wandering(0.35, 48) + [wandering(0.25, 24) for _ in _DISTRICTS]).T
    inflow = 500 * np.exp(wandering(0.5, 48))

    field, surface = np.zeros((1, grid.size)), np.zeros((hours, grid.ny, grid.nx))
    for row in range(network.first - _HISTORY_HOURS - 24, hours):
        emission = np.einsum("d,dyx->yx", activity[row], districts)
        emission *= daily_cycle(weather.solar_hours[row] - 1)
        advance(grid, weather.flow(row), 3600.0, field, emission, inflow[row])
        surface[row] = field.reshape(grid.shape)[0]
    return surface
