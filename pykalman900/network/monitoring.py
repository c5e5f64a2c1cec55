"""From a monitoring network's files to its record, hour by hour."""

import datetime
import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, IgnoredInputWarning, InputError
from pykalman900.io.cells.times import sampling_interval
from pykalman900.io.layouts.request import Request
from pykalman900.io.measurements import Measurements, matching_files
from pykalman900.io.names import WIND_DIRECTION, WIND_SPEED, plain_variable
from pykalman900.io.readings import in_one_unit, place, without_impossible
from pykalman900.io.units import USUAL_REFERENCE, needs_temperature, upwind_degrees
from pykalman900.network.hourly import (
    HOUR,
    STORM,
    STRONGEST_WIND,
    HourlyNetwork,
    HourlySeries,
    hourly_network,
    on_clock,
    wind_vector,
)
from pykalman900.network.listing import by_listed_names
from pykalman900.network.network import named_among
from pykalman900.network.readings import read_at_stations
from pykalman900.network.screening import (
    describe,
    gross_concentrations,
    gross_winds,
    warn_if_constant,
)
from pykalman900.network.settings import HourSettings, MonitoringSettings
from pykalman900.network.strays import check_dates

_MARGIN_HOURS = 72
_LEAST_HISTORY_HOURS = 14 * 24  # which the screening and the baselines look back


def hours_before(period: HourSettings) -> int:
    """Return how many rows a record has before its period."""
    return max(period.fit_hours, _LEAST_HISTORY_HOURS, math.ceil(24 * period.spin_up_days) + 1)


@OBSERVATION
def load_network(
    source: MonitoringSettings, period: HourSettings, folder: Path, interval: int, hours_ahead: int
) -> HourlyNetwork:
    """Read and screen the files, for an analysis every ``interval`` hours and a forecast."""
    notes: list[str] = []
    stations, readings, found = _read(source, folder, _window(period, hours_ahead), notes)
    if not _covers(readings, source, period):  # so the message is to be about the whole record
        notes.clear()
        stations, readings, found = _read(source, folder, None, notes)
    utc_offset = found.utc_offset
    aliases = by_listed_names([*source.withhold, *source.in_folds], stations)
    is_named = named_among([aliases[name] for name in source.withhold], stations.index, "withhold")
    is_named |= named_among([aliases[name] for name in source.in_folds], stations.index, "folds")

    wanted = readings[readings["variable"].isin(source.variables)]
    check_dates(wanted, notes, from_first=period.start is None, to_last=period.days is None)
    record = pd.concat([wanted["hour"], _rows_time(wanted)])
    earliest, latest = record.min(), record.max()
    start, hours = _period(period, earliest, latest, utc_offset)
    first = hours_before(period)
    rows = first + hours + hours_ahead
    size = 8 * rows * len(stations)
    require_memory(size, f"a period of {hours:,} hours", "its series", "Set [period].", copies=60)
    times = pd.date_range(start - first * HOUR, periods=rows, freq="h")
    if start + (hours - 1) * HOUR > latest:
        ends = "has a long gap after" if found.goes_on_after_window else "ends at"
        notes.append(f"The record {ends} {latest.isoformat()}; the rest is a forecast.")

    readings = readings[readings["hour"].between(times[0], times[-1])]
    units_read = readings.groupby("variable")["unit"]
    mixed = [name for name, units in units_read if needs_temperature(units.unique())]
    readings = cleaned(readings, found, source, notes)
    reporting = stations.index.isin(readings["station"].unique())
    if not reporting.all():
        notes.append(f"Stations with no readings: {', '.join(stations.index[~reporting])}.")
    if reporting.any():
        stations = stations[reporting | is_named]

    hourly = _Hourly(times, stations.index)
    series = {name: hourly.series(readings, name, notes) for name in source.variables}
    wind = hourly.wind(readings[readings["hours"] == 1])
    period_rows = range(first, first + hours)
    network = hourly_network(stations, times, period_rows, interval, series, wind, utc_offset)
    network = replace(network, notes=notes, in_mixed_units=mixed, aliases=aliases)
    if source.quality_control:
        network = replace(network, screen=partial(gross_errors, first))
    network = network.withholding(source.withhold)
    network.warn_of_gross_errors()
    if source.quality_control:
        network = _without_gross_winds(network)
    for name in source.variables:
        warn_if_constant(name, network.values(name))
    network.require_readings(
        f"The readings around it run from {earliest.isoformat()} to {latest.isoformat()}. Check "
        "[period], withhold and interval_hours."
    )
    return network


def _window(period: HourSettings, hours_ahead: int) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The times that a run can need, with a margin for any clock and for daily means."""
    if period.start is None or not 1700 < period.start.year < 2100:
        return None
    start = pd.Timestamp(period.start).tz_localize(None)
    first = start - (hours_before(period) + _MARGIN_HOURS) * HOUR
    if period.days is None:
        return first, pd.Timestamp.max
    return first, start + (math.ceil(24 * period.days) + hours_ahead + _MARGIN_HOURS) * HOUR


def _covers(readings: pd.DataFrame, source: MonitoringSettings, period: HourSettings) -> bool:
    """Whether any of the readings lies in the period, as far as that is set."""
    if period.start is None or _window(period, 0) is None:
        return True
    hours = readings.loc[readings["variable"].isin(source.variables), "hour"]
    days = (hours - pd.Timestamp(period.start).tz_localize(None)) / (24 * HOUR)
    return bool(((days >= 0) & (days < (period.days or np.inf))).any())


def _read(
    source: MonitoringSettings,
    folder: Path,
    window: tuple[pd.Timestamp, pd.Timestamp] | None,
    notes: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame, Measurements]:
    """The stations, their readings with the ``hour`` of each, and what else the files say."""
    listing = None if source.stations is None else folder / source.stations
    paths = matching_files(source.files, folder, exclude=listing)
    read = read_at_stations(paths, listing, Request(source.variables, window=window), source, notes)
    stations, readings, found = read.stations, read.readings, read.found
    notes += _unlisted_precursors(source.variables, found.offered)
    return stations, readings.assign(hour=hours_of(readings)), found


def cleaned(
    readings: pd.DataFrame, found: Measurements, source: MonitoringSettings, notes: list[str]
) -> pd.DataFrame:
    """Each reading once, in one unit for its variable, and without the impossible ones."""
    temperature = source.reference_temperature or USUAL_REFERENCE
    readings = found.each_once(readings, notes, temperature)
    readings = _plausible(_in_degrees(in_one_unit(readings, temperature), notes), notes)
    off_the_hour = int((readings["time"] != readings["hour"]).sum())
    if off_the_hour:
        notes.append(
            f"{off_the_hour:,} readings were averaged into the hour that holds their middle."
        )
    return readings


def _in_degrees(readings: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    is_direction = readings["variable"] == WIND_DIRECTION
    for unit in readings.loc[is_direction, "unit"].unique():
        rows = is_direction & (readings["unit"] == unit)
        degrees = upwind_degrees(readings["value"].to_numpy(), unit)
        if degrees is None:
            notes.append(
                f"{place(readings[rows].iloc[0])}: the wind's direction is in {unit!r}, and was "
                "taken as the degrees that it comes from. If it is not, convert it."
            )
        else:
            readings = readings.assign(value=readings["value"].mask(rows, degrees))
    return readings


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


def gross_errors(first: int, variable: str, values: Array, in_use: Array) -> Array:
    """The screen of a network of concentrations, whose period starts in row ``first``."""
    return gross_concentrations(values, in_use, first)


def _without_gross_winds(network: HourlyNetwork) -> HourlyNetwork:
    speeds = np.abs(network.wind)
    gusts = gross_winds(speeds, network.first)
    if gusts.any():
        stations, times = list(network.stations.index), list(network.stamps)
        warn(describe(WIND_SPEED, gusts, speeds, stations, times), IgnoredInputWarning)
    return replace(network, wind=np.where(gusts, np.nan, network.wind))


def warn_of_storms(network: HourlyNetwork) -> None:
    """Name the winds that a model uses as they are, though they are hard to believe."""
    storms = np.abs(network.wind) > STORM
    if storms.any():
        row, column = np.argwhere(storms)[0]
        warn(
            f"{storms.sum():,} hourly winds are above {STORM:g} m/s, and were used. The first is "
            f"at {network.stations.index[column]} for {network.stamps[row]}. If there was no "
            "storm, check their unit, or remove them.",
            ApproximationWarning,
        )


def _commonest(values: pd.Series) -> int:
    return int(values.mode().iat[0])


def hours_of(readings: pd.DataFrame) -> pd.Series:
    """The start of the hour that holds the middle of each reading."""
    middles = readings["time"] + sampling_interval(readings["time"], readings["station"]) / 2
    return middles.dt.floor("h")


def _rows_time(readings: pd.DataFrame) -> pd.Series:
    """A daily mean is known in its last hour."""
    return readings["hour"].where(
        readings["hours"] == 1, readings["time"].dt.normalize() + 23 * HOUR
    )


def _period(
    period: HourSettings,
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
        start = on_clock(pd.Timestamp(period.start), utc_offset, "start under [period]")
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

    def series(self, readings: pd.DataFrame, variable: str, notes: list[str]) -> HourlySeries:
        """One variable. Each station keeps the length of mean that it mostly reports."""
        every = readings[readings["variable"] == variable]
        own = every[every["hours"] == every.groupby("station")["hours"].transform(_commonest)]
        if len(own) < len(every):
            notes.append(
                f"{len(every) - len(own):,} readings of {variable} were left out: their stations "
                "mostly report means of another length."
            )
        is_daily = self.stations.isin(own.loc[own["hours"] == 24, "station"])
        if is_daily.any():
            notes.append(
                f"{variable} is assimilated as daily means at {is_daily.sum()} stations. If it is "
                "not a mean, set averaging_hours = 1."
            )
        own = own.assign(hour=_rows_time(own))
        values = self.mean(own[own["hour"] <= self.times[-1]])
        return HourlySeries(values, max(own["unit"].unique(), default=""), is_daily)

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
