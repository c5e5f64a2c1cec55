"""A monitoring network's record, hour by hour."""

import datetime
import difflib
import glob
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._arrays import Array
from pykalman900._memory import require_memory
from pykalman900.errors import InputError
from pykalman900.experiment.settings import PeriodSettings, Settings
from pykalman900.io.measurements import WIND_DIRECTION, WIND_SPEED, place, read_measurements
from pykalman900.io.stations import read_stations
from pykalman900.io.tables import name_key

HOUR = pd.Timedelta(hours=1)
CALIBRATION_HOURS = 14 * 24
_STRONGEST_WIND = 75.0  # m/s; above it, a value is a code for "missing"


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays are (hours, stations), with NaN for gaps. Row ``first`` starts the period.

    The rows before it serve the spin-up and the first guess.
    """

    stations: pd.DataFrame  # latitude, longitude and withheld, by name
    times: pd.DatetimeIndex  # on the input's clock
    first: int
    values: dict[str, Array]
    units: dict[str, str]
    wind: Array  # east + i north, m/s
    utc_offset: datetime.timedelta | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def withheld(self) -> Array:
        return np.asarray(self.stations["withheld"], bool)

    def usable(self, variable: str) -> Array:
        """The readings with the withheld ones blanked: all that may reach the analysis."""
        return np.where(self.withheld, np.nan, self.values[variable])

    def stamp(self, row: int) -> str:
        zone = None if self.utc_offset is None else datetime.timezone(self.utc_offset)
        return str(self.times[row].tz_localize(zone).isoformat())


def wind_vector(speed: Array | float, direction: Array | float) -> Array:
    """East + i north, for a direction in degrees that the wind comes from."""
    return np.asarray(-1j * speed * np.exp(-1j * np.radians(direction)))


def lead_hours(period: PeriodSettings) -> int:
    return max(CALIBRATION_HOURS, math.ceil(24 * period.spin_up_days) + 1)


def load_network(settings: Settings, folder: Path) -> Network:
    source = settings.observations
    paths = matching_files(source.files, folder, exclude=folder / source.stations)
    stations = read_stations(folder / source.stations, source.encoding)
    found = read_measurements(paths, source.variables, source.encoding)
    readings = _with_known_stations(found.readings, stations, folder / source.stations)
    stations["withheld"] = _withheld(source.withhold, stations)
    reporting = stations.index.isin(readings["station"].unique())
    notes = []
    if not reporting.all():
        notes.append(f"Stations with no readings: {', '.join(stations.index[~reporting])}.")
    stations = stations[reporting | stations["withheld"]]

    record = readings.loc[readings["variable"].isin(source.variables), "time"].dt.round("h")
    start, hours = _period(settings.period, record.min(), record.max(), found.utc_offset)
    first = lead_hours(settings.period)
    size = 8 * (first + hours) * len(stations)
    require_memory(size, f"a period of {hours:,} hours", "its series", "Set [period].", copies=60)
    times = pd.date_range(start - first * HOUR, periods=first + hours, freq="h")
    if start + (hours - 1) * HOUR > record.max():
        notes.append(f"The record ends at {record.max().isoformat()}; the rest is a forecast.")

    readings = readings[readings["time"].between(times[0] - HOUR / 2, times[-1] + HOUR / 2, "left")]
    readings = _plausible(_without_repeats(readings), notes)
    hourly = _Hourly(times, stations.index)
    values = {
        name: hourly.mean(readings[readings["variable"] == name]) for name in source.variables
    }
    if off_the_hour := int((readings["time"] != readings["time"].dt.floor("h")).sum()):
        notes.append(f"{off_the_hour:,} readings were averaged into the nearest whole hour.")
    units = {name: found.units.get(name, source.unit or "") for name in source.variables}
    network = Network(
        stations, times, first, values, units, hourly.wind(readings), found.utc_offset, notes
    )
    for name in source.variables:
        if np.isnan(network.usable(name)[first :: settings.filter.interval_hours]).all():
            raise InputError(
                f"no station in use reports {name} at any analysis time from "
                f"{network.stamp(first)} to {network.stamp(-1)}. The record runs from "
                f"{record.min().isoformat()} to {record.max().isoformat()}. Check [period], "
                "withhold and interval_hours."
            )
    return network


def matching_files(patterns: list[str], folder: Path, exclude: Path = Path()) -> list[Path]:
    paths: list[Path] = []
    for pattern in patterns:
        literal = folder / Path(pattern).expanduser()
        # Path.glob takes no absolute patterns.
        matches = glob.glob(str(Path(pattern).expanduser()), root_dir=folder)  # noqa: PTH207
        found = [literal] if literal.is_file() else sorted(folder / name for name in matches)
        found = [path for path in found if path.is_file() and path.resolve() != exclude.resolve()]
        if not found:
            raise InputError(f"no file matches {literal}. Paths start at the experiment file.")
        paths += found
    return list(dict.fromkeys(paths))


def _suggestion(name: str, stations: pd.DataFrame) -> str:
    close = difflib.get_close_matches(name, list(stations.index), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def _with_known_stations(
    readings: pd.DataFrame, stations: pd.DataFrame, path: Path
) -> pd.DataFrame:
    listed = {name_key(name): name for name in stations.index}
    names = {name: listed.get(name_key(name)) for name in readings["station"].unique()}
    for name in (name for name, known in names.items() if known is None):
        reading = readings[readings["station"] == name].iloc[0]
        raise InputError(
            f"{place(reading)}: station {name!r} is not in {path}.{_suggestion(name, stations)}"
        )
    return readings.assign(station=readings["station"].map(names))


def _withheld(names: list[str], stations: pd.DataFrame) -> Array:
    keys = stations.index.map(name_key)
    for name in names:
        if name_key(name) not in keys:
            raise InputError(
                f"withhold: there is no station {name!r}.{_suggestion(name, stations)}"
            )
    return np.asarray(keys.isin([name_key(name) for name in names]))


def _period(
    period: PeriodSettings,
    earliest: pd.Timestamp,
    latest: pd.Timestamp,
    utc_offset: datetime.timedelta | None,
) -> tuple[pd.Timestamp, int]:
    """The first hour, and the number of hours."""
    start = earliest if period.start is None else pd.Timestamp(period.start)
    if start.tzinfo is not None:
        if utc_offset is None:
            raise InputError(
                "start under [period] has a UTC offset, but the files' times have none."
            )
        start = start.tz_convert(None) + utc_offset
    if start != start.floor("h"):
        raise InputError(f"start under [period] must be a whole hour, not {start.isoformat()}.")
    if period.days is not None and earliest - pd.Timedelta(days=period.days) < start <= latest:
        return start, math.ceil(round(24 * period.days, 6))
    if period.days is None and start <= latest and start.year >= 1700:
        return start, (latest - start) // HOUR + 1
    raise InputError(
        f"the period from {start.isoformat()} is outside the record, which runs from "
        f"{earliest.isoformat()} to {latest.isoformat()}."
    )


def _without_repeats(readings: pd.DataFrame) -> pd.DataFrame:
    key = ["time", "station", "variable"]
    readings = readings.drop_duplicates([*key, "value"])
    if (clash := readings.duplicated(key)).any():
        second = readings[clash].iloc[0]
        first = readings[(readings[key] == second[key]).all(axis=1)].iloc[0]
        raise InputError(
            f"{place(second)}: {second['variable']} at {second['station']} for "
            f"{second['time'].isoformat()} is {second['value']:g}, but {place(first)} gives "
            f"{first['value']:g}. Remove one."
        )
    return readings


def _plausible(readings: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Impossible values are codes for a gap, such as -999."""
    highest = readings["variable"].map({WIND_SPEED: _STRONGEST_WIND, WIND_DIRECTION: 360.0})
    impossible = (readings["value"] < 0) | (readings["value"] > highest.astype(float))
    for variable, rows in readings[impossible].groupby("variable"):
        first = rows.iloc[0]
        notes.append(
            f"{len(rows):,} impossible readings of {variable} were taken as missing. The first is "
            f"{first['value']:g}, in {first['file'].name}, line {first['line']}."
        )
    return readings[~impossible]


@dataclass(frozen=True)
class _Hourly:
    times: pd.DatetimeIndex
    stations: pd.Index

    def mean(self, readings: pd.DataFrame) -> Array:
        """The mean ``value`` of each station in the hour around each time."""
        rows = np.asarray((readings["time"] - self.times[0] + HOUR / 2) // HOUR, int)
        cells = rows, self.stations.get_indexer(readings["station"])
        values = readings["value"].to_numpy()
        shape = len(self.times), len(self.stations)
        total, count = np.zeros(shape, values.dtype), np.zeros(shape)
        np.add.at(total, cells, values)
        np.add.at(count, cells, 1)
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def wind(self, readings: pd.DataFrame) -> Array:
        speed, direction = (
            readings.loc[readings["variable"] == name, ["time", "station", "value"]]
            for name in (WIND_SPEED, WIND_DIRECTION)
        )
        both = speed.merge(direction, "left", on=["time", "station"], suffixes=("", "_from"))
        both.loc[both["value"] == 0, "value_from"] = 0.0  # a calm has no direction
        both = both.dropna()
        vectors = wind_vector(both["value"].to_numpy(), both["value_from"].to_numpy())
        return self.mean(both.assign(value=vectors))
