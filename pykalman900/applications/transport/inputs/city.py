"""All that the transport model runs in."""

from dataclasses import dataclass
from pathlib import Path

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.inputs.domain import Domain
from pykalman900.applications.transport.inputs.weather import Weather
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.network.hourly import HourlyNetwork


@dataclass(frozen=True, eq=False)
class City:
    """A monitoring network, with the grid that covers it and the weather on that grid."""

    network: HourlyNetwork
    domain: Domain
    weather: Weather
    settings: TransportSettings  # with the period, the grid and the filter's sizes filled in
    folder: Path = Path()  # of the experiment file
    emission_pattern: Array | None = None  # where a twin's filter believes the emissions are
