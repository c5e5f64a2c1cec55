"""A monitoring network's record, hour by hour."""

import datetime
import difflib
import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, IgnoredInputWarning, InputError
from pykalman900.experiment.settings import PeriodSettings, Settings
from pykalman900.io.measurements import (
    Measurements,
    in_one_unit,
    matching_files,
    place,
    read_measurements,
    unknown_units,
    without_impossible,
    without_repeats,
)
from pykalman900.io.stations import ALIASES, read_stations
from pykalman900.io.text import name_key
from pykalman900.io.times import sampling_interval
from pykalman900.io.units import (
    USUAL_REFERENCE,
    WIND_DIRECTION,
    WIND_SPEED,
    needs_temperature,
    plain_variable,
)
from pykalman900.network.screening import (
    describe,
    gross_concentrations,
    gross_winds,
    warn_if_constant,
)
from pykalman900.network.strays import check_dates

HOUR = pd.Timedelta(hours=1)
CALIBRATION_HOURS = 14 * 24
STORM, STRONGEST_WIND = 25.0, 75.0  # m/s; above the second, a value is a code for "missing"


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays are (hours, stations), with NaN for gaps. The period is rows ``first`` to ``end``.

    The rows before it serve the spin-up and the first guess, and those after it a forecast.
    A daily mean stands in the last row of its day.
    """

    stations: pd.DataFrame  # latitude, longitude and withheld, by name
    times: pd.DatetimeIndex  # on the input's clock
    first: int
    end: int  # one past the last
    values: dict[str, Array]
    units: dict[str, str]
    wind: Array  # east + i north, m/s
    utc_offset: datetime.timedelta | None = None
    notes: list[str] = field(default_factory=list)
    daily: dict[str, Array] = field(default_factory=dict)  # the stations that report daily means
    unscreened: dict[str, Array] | None = None  # the readings, if gross errors are set aside
    in_mixed_units: list[str] = field(default_factory=list)  # read both by mass and by volume

    @property
    def withheld(self) -> Array:
        return np.asarray(self.stations["withheld"], bool)

    def usable(self, variable: str) -> Array:
        """The readings with the withheld ones blanked: all that may reach the analysis."""
        return np.where(self.withheld, np.nan, self.values[variable])

    def is_daily(self, variable: str) -> Array:
        return self.daily.get(variable, np.zeros(len(self.stations), bool))

    def due(self, variable: str, interval: int) -> Array:
        """Where the readings are at an analysis time, whether there are any or not."""
        rows = np.arange(len(self.times))[:, np.newaxis] - self.first
        day_ends = (np.asarray(self.times.hour)[:, np.newaxis] == 23) & (rows >= 23)
        due = np.where(self.is_daily(variable), day_ends, rows % interval == 0)
        return np.asarray(due & (rows >= 0) & (rows < self.end - self.first))

    def analysis_rows(self, interval: int) -> Array:
        """Those of any variable."""
        return np.flatnonzero(
            np.any([self.due(name, interval) for name in self.values], axis=(0, 2))
        )

    def withholding(self, names: list[str], key: str = "withhold") -> "Network":
        stations = self.stations.assign(withheld=_withheld(names, self.stations, key))
        return replace(self, stations=stations).screened()

    def screened(self) -> "Network":
        """With ``values`` as the unscreened readings less their gross errors."""
        if self.unscreened is None:
            return self
        values = {
            name: np.where(gross_concentrations(given, ~self.withheld, self.first), np.nan, given)
            for name, given in self.unscreened.items()
        }
        return replace(self, values=values)

    def as_read(self, variable: str) -> Array:
        """The readings, with the gross errors too."""
        return (self.unscreened or self.values)[variable]

    def set_aside(self, variable: str) -> Array:
        """Where the gross errors are."""
        return np.asarray(np.isnan(self.values[variable]) & ~np.isnan(self.as_read(variable)))

    def require_readings(self, interval: int, advice: str) -> None:
        for name in self.values:
            if np.isnan(self.usable(name)[self.due(name, interval)]).all():
                raise InputError(
                    f"no station in use reports {name} at any analysis time from "
                    f"{self.stamp(self.first)} to {self.stamp(self.end - 1)}. {advice}"
                )

    def on_clock(self, moment: datetime.datetime, key: str) -> pd.Timestamp:
        return _on_clock(pd.Timestamp(moment), self.utc_offset, key)

    def stamp(self, row: int) -> str:
        zone = None if self.utc_offset is None else datetime.timezone(self.utc_offset)
        return str(self.times[row].tz_localize(zone).isoformat())


def wind_vector(speed: Array | float, direction: Array | float) -> Array:
    """East + i north, for a direction in degrees that the wind comes from."""
    return np.asarray(-1j * speed * np.exp(-1j * np.radians(direction)))


def lead_hours(period: PeriodSettings) -> int:
    return max(CALIBRATION_HOURS, math.ceil(24 * period.spin_up_days) + 1)


@OBSERVATION
def load_network(settings: Settings, folder: Path) -> Network:
    source, notes = settings.observations, list[str]()
    listing = None if source.stations is None else folder / source.stations
    paths = matching_files(source.files, folder, exclude=listing or Path())
    listed = None
    if listing is not None:
        listed = read_stations(listing, source.encoding, source.swap_coordinates, notes)
    found = read_measurements(paths, source.variables, source)
    notes += [*found.doubts, *found.notes, *unknown_units(found.readings)]
    notes += _unlisted_precursors(source.variables, found.offered)
    stations = _stated_positions(found) if listed is None else listed
    readings = _with_known_stations(found.readings, stations, listing)
    stations["withheld"] = _withheld(source.withhold, stations, "withhold")
    folds = _withheld([name for fold in source.folds or [] for name in fold], stations, "folds")

    readings = readings.assign(hour=_hours_of(readings))
    wanted = readings[readings["variable"].isin(source.variables)]
    period = settings.period
    check_dates(wanted, notes, from_first=period.start is None, to_last=period.days is None)
    record = pd.concat([wanted["hour"], _rows_time(wanted)])
    start, hours = _period(settings.period, record.min(), record.max(), found.utc_offset)
    first, ahead = lead_hours(settings.period), settings.forecast.hours if settings.forecast else 0
    size = 8 * (first + hours + ahead) * len(stations)
    require_memory(size, f"a period of {hours:,} hours", "its series", "Set [period].", copies=60)
    times = pd.date_range(start - first * HOUR, periods=first + hours + ahead, freq="h")
    if start + (hours - 1) * HOUR > record.max():
        notes.append(f"The record ends at {record.max().isoformat()}; the rest is a forecast.")

    readings = readings[readings["hour"].between(times[0], times[-1])]
    temperature = source.reference_temperature or USUAL_REFERENCE
    mixed = [
        name
        for name, own in readings.groupby("variable")["unit"]
        if needs_temperature(own.unique())
    ]
    readings = without_repeats(readings, source.duplicates, temperature)
    readings = _plausible(in_one_unit(readings, temperature), notes)
    if not (reporting := stations.index.isin(readings["station"].unique())).all():
        notes.append(f"Stations with no readings: {', '.join(stations.index[~reporting])}.")
    stations = stations[reporting | stations["withheld"] | folds | ~reporting.any()]
    if off_the_hour := int((readings["time"] != readings["hour"]).sum()):
        notes.append(
            f"{off_the_hour:,} readings were averaged into the hour that holds their middle."
        )
    hourly, values, units, daily = _Hourly(times, stations.index), {}, {}, {}
    for name in source.variables:
        own = readings[readings["variable"] == name]
        own = own[own["hours"] == own.groupby("station")["hours"].transform(_commonest)]
        if left := int((readings["variable"] == name).sum() - len(own)):
            notes.append(
                f"{left:,} readings of {name} were left out: their stations mostly report means of "
                "another length."
            )
        daily[name] = stations.index.isin(own.loc[own["hours"] == 24, "station"])
        own = own.assign(hour=_rows_time(own))
        values[name] = hourly.mean(own[own["hour"] <= times[-1]])
        units[name] = max(own["unit"].unique(), default="")
        if daily[name].any():
            notes.append(
                f"{name} is assimilated as daily means at {daily[name].sum()} stations. If it is "
                "not a mean, set averaging_hours = 1."
            )
    wind = hourly.wind(readings[readings["hours"] == 1])
    network = Network(
        stations, times, first, first + hours, values, units, wind, found.utc_offset, notes, daily
    )
    network = replace(network, in_mixed_units=mixed)
    if source.quality_control:
        network = _without_gross_errors(network)
    _warn_of_unlikely(network, settings)
    network.require_readings(
        settings.filter.interval_hours,
        f"The record runs from {record.min().isoformat()} to {record.max().isoformat()}. Check "
        "[period], withhold and interval_hours.",
    )
    return network


def _unlisted_precursors(variables: list[str], offered: list[str]) -> list[str]:
    listed = {plain_variable(name) for name in variables}
    unlisted = [name for name in ("NO2", "NO") if name in offered and name not in listed]
    if "O3" not in listed or not unlisted:
        return []
    return [
        f"The files also have {' and '.join(unlisted)}, which the run does not use. Add "
        f"{'them' if len(unlisted) > 1 else 'it'} to variables under [observations] to be "
        "assimilated with O3."
    ]


def _without_gross_errors(network: Network) -> Network:
    speeds = np.abs(network.wind)
    gusts = gross_winds(speeds, network.first)
    wind = np.where(gusts, np.nan, network.wind)
    network = replace(network, wind=wind, unscreened=network.values).screened()
    found = {name: (network.set_aside(name), network.as_read(name)) for name in network.values}
    for subject, (gross, values) in (found | {WIND_SPEED: (gusts, speeds)}).items():
        if gross.any():
            times = [network.stamp(row) for row in range(len(network.times))]
            stations = list(network.stations.index)
            warn(describe(subject, gross, values, stations, times), IgnoredInputWarning)
    return network


def _warn_of_unlikely(network: Network, settings: Settings) -> None:
    """What is used as it is, though it is hard to believe."""
    uses_stations = settings.model.wind_file is None and settings.model.wind_speed is None
    if uses_stations and (storms := np.abs(network.wind) > STORM).any():
        row, column = np.argwhere(storms)[0]
        warn(
            f"{storms.sum():,} hourly winds are above {STORM:g} m/s, and were used. The first is "
            f"at {network.stations.index[column]} for {network.stamp(row)}. If there was no "
            "storm, check their unit, or remove them.",
            ApproximationWarning,
        )
    for name, values in network.values.items():
        warn_if_constant(name, values)


def _commonest(values: pd.Series) -> int:
    return int(values.mode().iat[0])


def _hours_of(readings: pd.DataFrame) -> pd.Series:
    """The start of the hour that holds the middle of each reading."""
    middles = readings["time"] + sampling_interval(readings["time"], readings["station"]) / 2
    return middles.dt.floor("h")


def _rows_time(readings: pd.DataFrame) -> pd.Series:
    """A daily mean is known in its last hour."""
    return readings["hour"].where(
        readings["hours"] == 1, readings["time"].dt.normalize() + 23 * HOUR
    )


def _stated_positions(found: Measurements) -> pd.DataFrame:
    if (lost := ~found.readings["station"].isin(found.positions.index)).any():
        reading = found.readings[lost].iloc[0]
        raise InputError(
            f"{place(reading)}: there is no position for station {reading['station']!r}. Set "
            "stations under [observations] to a file with station, latitude and longitude. "
            + " ".join(found.doubts)
        )
    return found.positions[~found.positions.index.map(name_key).duplicated()].copy()


def _suggestion(name: str, stations: pd.DataFrame) -> str:
    close = difflib.get_close_matches(name, list(stations.index), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _with_known_stations(
    readings: pd.DataFrame, stations: pd.DataFrame, path: Path | None
) -> pd.DataFrame:
    aliases = [stations[column].items() for column in ALIASES if column in stations]
    listed = {name_key(alias): name for column in aliases for name, alias in column}
    listed |= {name_key(name): name for name in stations.index}
    names = {name: listed.get(name_key(name)) for name in readings["station"].unique()}
    for name in (name for name, known in names.items() if known is None):
        reading = readings[readings["station"] == name].iloc[0]
        raise InputError(
            f"{place(reading)}: station {name!r} is not in {path}.{_suggestion(name, stations)}"
        )
    return readings.assign(station=readings["station"].map(names))


def _withheld(names: list[str], stations: pd.DataFrame, key: str) -> Array:
    keys = stations.index.map(name_key)
    for name in names:
        if name_key(name) not in keys:
            raise InputError(f"{key}: there is no station {name!r}.{_suggestion(name, stations)}")
    return np.asarray(keys.isin([name_key(name) for name in names]))


def _on_clock(moment: pd.Timestamp, offset: datetime.timedelta | None, key: str) -> pd.Timestamp:
    if moment.tzinfo is not None:
        if offset is None:
            raise InputError(f"{key} has a UTC offset, but the files' times have none.")
        moment = moment.tz_convert(None) + offset
    if moment != moment.floor("h"):
        raise InputError(f"{key} must be a whole hour, not {moment.isoformat()}.")
    return moment


def _period(
    period: PeriodSettings,
    earliest: pd.Timestamp,
    latest: pd.Timestamp,
    utc_offset: datetime.timedelta | None,
) -> tuple[pd.Timestamp, int]:
    """The first hour, and the number of hours."""
    if period.days is not None and round(24 * period.days, 6) == 0:
        raise InputError(
            f"days under [period] is {period.days:g}, but a run takes an hour or more."
        )
    start = earliest
    if period.start is not None:
        start = _on_clock(pd.Timestamp(period.start), utc_offset, "start under [period]")
    if period.days is not None and earliest - pd.Timedelta(days=period.days) < start <= latest:
        return start, math.ceil(round(24 * period.days, 6))
    if period.days is None and start <= latest and start.year >= 1700:
        return start, (latest - start) // HOUR + 1
    raise InputError(
        f"the period from {start.isoformat()} is outside the record, which runs from "
        f"{earliest.isoformat()} to {latest.isoformat()}."
    )


def _plausible(readings: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Impossible values are codes for a gap, such as -999."""
    highest = readings["variable"].map({WIND_SPEED: STRONGEST_WIND, WIND_DIRECTION: 360.0})
    impossible = (readings["value"] < 0) | (readings["value"] > highest.astype(float))
    return without_impossible(readings, impossible, notes)


@dataclass(frozen=True)
class _Hourly:
    times: pd.DatetimeIndex
    stations: pd.Index

    def mean(self, readings: pd.DataFrame) -> Array:
        """The mean ``value`` of each station in each hour."""
        rows = np.asarray((readings["hour"] - self.times[0]) // HOUR, int)
        cells = rows, self.stations.get_indexer(readings["station"])
        values = readings["value"].to_numpy()
        shape = len(self.times), len(self.stations)
        total, count = np.zeros(shape, values.dtype), np.zeros(shape)
        np.add.at(total, cells, values)
        np.add.at(count, cells, 1)
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def wind(self, readings: pd.DataFrame) -> Array:
        speed, direction = (
            readings.loc[readings["variable"] == name, ["time", "hour", "station", "value"]]
            for name in (WIND_SPEED, WIND_DIRECTION)
        )
        both = speed.merge(
            direction, "left", on=["time", "hour", "station"], suffixes=("", "_from")
        )
        both.loc[both["value"] == 0, "value_from"] = 0.0  # a calm has no direction
        both = both.dropna()
        vectors = wind_vector(both["value"].to_numpy(), both["value_from"].to_numpy())
        return self.mean(both.assign(value=vectors))
