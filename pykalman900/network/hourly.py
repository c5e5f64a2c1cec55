"""A monitoring network's record hour by hour, with the wind at its stations."""

import datetime
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.network.network import Network, each_at_every_station, every_row

HOUR = pd.Timedelta(hours=1)
STORM = 25.0  # m/s
STRONGEST_WIND = 75.0  # m/s; above it, a value is a code for "missing"


@dataclass(frozen=True, eq=False, kw_only=True)
class HourlyNetwork(Network):
    """Every variable has a site at every station. A daily mean stands in its day's last row."""

    stations: pd.DataFrame  # latitude and longitude, by name
    times: pd.DatetimeIndex  # the start of each row's hour, on the input's clock
    wind: Array  # east + i north in m/s, (rows, stations)
    utc_offset: datetime.timedelta | None = None
    notes: list[str] = field(default_factory=list)
    in_mixed_units: list[str] = field(default_factory=list)  # read both by mass and by volume

    @property
    def withheld_stations(self) -> Array:
        """For each station, whether it is withheld."""
        return self.withheld[: len(self.stations)]

    def is_daily(self, variable: str) -> Array:
        """Return for each station whether it reports daily means of this variable."""
        return np.asarray(self.spans[self.sites_of(variable)] > 1)

    def measured_to(self, row: int) -> list[Array]:
        """Return the wind too."""
        return [*super().measured_to(row), self.wind[: row + 1]]

    def row_at(self, moment: datetime.datetime, key: str) -> int:
        """Return the row of the user's time, which may lie outside the record."""
        return int((on_clock(pd.Timestamp(moment), self.utc_offset, key) - self.times[0]) // HOUR)

    def require_readings(self, advice: str) -> None:
        """Refuse a network that leaves the filter nothing of one variable."""
        for name in self.units:
            if np.isnan(self.usable(name)[self.due[:, self.sites_of(name)]]).all():
                raise InputError(
                    f"no station in use reports {name} at any analysis time from "
                    f"{self.stamps[self.first]} to {self.stamps[self.end - 1]}. {advice}"
                )


@dataclass(frozen=True, eq=False)
class HourlySeries:
    """One variable at all stations."""

    values: Array  # (rows, stations)
    unit: str
    is_daily: Array  # for each station


def hourly_network(
    stations: pd.DataFrame,
    times: pd.DatetimeIndex,
    period: range,
    interval: int,
    series: dict[str, HourlySeries],
    wind: Array,
    utc_offset: datetime.timedelta | None = None,
) -> HourlyNetwork:
    """Put the variables side by side, with an analysis every ``interval`` rows of the period."""
    as_read = np.hstack([own.values for own in series.values()])
    is_daily = np.concatenate([own.is_daily for own in series.values()])
    fields = every_row(as_read, period.start, period.stop)
    since_start = np.arange(len(times))[:, np.newaxis] - period.start
    ends_whole_day = (np.asarray(times.hour)[:, np.newaxis] == 23) & (since_start >= 23)
    fields["due"] &= np.where(is_daily, ends_whole_day, since_start % interval == 0)
    fields["spans"] = np.where(is_daily, 24, 1)
    return HourlyNetwork(
        **fields,
        **each_at_every_station(list(series), list(stations.index)),
        units={name: own.unit for name, own in series.items()},
        stamps=stamps_of(times, utc_offset),
        interval=interval,
        least=0.0,
        stations=stations,
        times=times,
        wind=wind,
        utc_offset=utc_offset,
    )


def stamps_of(times: pd.DatetimeIndex, utc_offset: datetime.timedelta | None) -> Array:
    """Return the times as the outputs write them."""
    zone = None if utc_offset is None else datetime.timezone(utc_offset)
    suffix = times[0].tz_localize(zone).isoformat().removeprefix(times[0].isoformat())
    return np.asarray(np.datetime_as_string(times.to_numpy(), "s").astype(object) + suffix)


def wind_vector(speed: Array | float, direction: Array | float) -> Array:
    """Return east + i north, for a direction in degrees that the wind comes from."""
    return np.asarray(-1j * speed * np.exp(-1j * np.radians(direction)))


def on_clock(moment: pd.Timestamp, offset: datetime.timedelta | None, key: str) -> pd.Timestamp:
    """Return the user's time on the clock of files with this UTC offset."""
    if moment.tzinfo is not None:
        if offset is None:
            raise InputError(f"{key} has a UTC offset, but the files' times have none.")
        moment = moment.tz_convert(None) + offset
    if moment != moment.floor("h"):
        raise InputError(f"{key} must be a whole hour, not {moment.isoformat()}.")
    return moment
