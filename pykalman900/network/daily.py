"""Daily records of gauges, for the runoff and the rainfall experiments."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.settings import DaySettings
from pykalman900.io.measurements import (
    KEY,
    place,
    read_measurements,
    without_impossible,
    without_repeats,
)
from pykalman900.io.options import ReadingOptions
from pykalman900.io.text import name_key
from pykalman900.network.screening import warn_if_constant
from pykalman900.network.strays import check_dates

_DEPTHS = ("", "mm", "mm/day")
# Beyond the records of the Earth, in mm and degrees Celsius. Kelvin passes, to be named later.
_WETTEST_DAY, _COLDEST = 2000.0, -95.0
_HIGHEST = {"evaporation": 100.0, "snow": 50_000.0, "temperature": 340.0}
_MISSING_CODES = (999.0, 999.9, 999.99)
_UNLIKELY_DAY, _UNLIKELY = 500.0, {"evaporation": 30.0, "snow": 9000.0, "temperature": np.inf}


@dataclass(frozen=True, eq=False)
class Days:
    """For each variable, a table with a row for every day and a column for every station."""

    tables: dict[str, pd.DataFrame]
    notes: list[str]


def read_days(
    paths: list[Path],
    needed: list[str],
    optional: list[str],
    options: ReadingOptions,
    period: DaySettings | None = None,
) -> Days:
    """``period`` is given for the record that sets those ends of the run which it leaves open."""
    found = read_measurements(paths, needed, options, optional)
    notes, readings = (
        [*found.doubts, *found.notes],
        without_repeats(found.readings, options.duplicates),
    )
    readings = readings[readings["variable"].isin([*needed, *optional])]
    depths = readings["variable"] != "temperature"
    if (other := depths & ~readings["unit"].isin(_DEPTHS)).any():
        first = readings[other].iloc[0]
        raise InputError(
            f"{place(first)}: {first['variable']} is in {first['unit']!r}. Convert it to "
            "mm/day over the basin."
        )
    highest = readings["variable"].map(_HIGHEST).astype(float).fillna(_WETTEST_DAY)
    impossible = (readings["value"] < np.where(depths, 0, _COLDEST)) | (readings["value"] > highest)
    impossible |= readings["value"].isin(_MISSING_CODES) & (readings["variable"] != "snow")
    readings = without_impossible(readings, impossible, notes)
    _warn_of_unlikely(readings)
    readings = readings.assign(time=readings["time"].dt.normalize())
    if (twice := readings.duplicated(KEY)).any():
        raise InputError(
            f"{place(readings[twice].iloc[0])}: this is a second value for its day. Give daily "
            "totals."
        )
    if absent := set(needed) - set(readings["variable"]):
        raise InputError(f"{paths[0]}: every value of {min(absent)} is missing.")
    if period is not None:
        check_dates(readings, notes, from_first=period.start is None, to_last=period.days is None)
    every, stations = (
        pd.date_range(readings["time"].min(), readings["time"].max()),
        readings["station"].unique(),
    )
    require_memory(
        8 * len(every) * len(stations), "this record", "its days", "Use fewer stations.", 30
    )
    tables = {
        str(name): own.pivot(index="time", columns="station", values="value").reindex(
            index=every, columns=stations
        )
        for name, own in readings.groupby("variable")
    }
    return Days(tables, notes)


def _warn_of_unlikely(readings: pd.DataFrame) -> None:
    """What is used as it is, though it is hard to believe."""
    for name, own in readings.groupby("variable"):
        limit = _UNLIKELY.get(str(name), _UNLIKELY_DAY)
        if len(above := own[own["value"] > limit]):
            warn(
                f"{len(above):,} readings of {name} are above {limit:,g} mm, and were used. The "
                f"first is {above['value'].iat[0]:g}, in {place(above.iloc[0])}. If they are not "
                "real, remove them.",
                ApproximationWarning,
            )


def period_of(period: DaySettings, record: pd.DatetimeIndex) -> pd.DatetimeIndex:
    start = (
        record[0]
        if period.start is None
        else pd.Timestamp(period.start).tz_localize(None).normalize()
    )
    days = math.ceil(period.days) if period.days else (record[-1] - start).days + 1
    if not record[0] <= start <= record[-1] or days > (record[-1] - start).days + 1:
        raise InputError(
            f"the period from {start:%Y-%m-%d} is not inside the record, which runs from "
            f"{record[0]:%Y-%m-%d} to {record[-1]:%Y-%m-%d}."
        )
    return pd.date_range(start, periods=days)


def withheld_among(names: list[str], stations: list[str]) -> Array:
    keys = [name_key(station) for station in stations]
    if unknown := [name for name in names if name_key(name) not in keys]:
        raise InputError(f"withhold: there is no station {unknown[0]!r}.")
    if (withheld := np.isin(keys, [name_key(name) for name in names])).all():
        raise InputError("withhold leaves no station in use.")
    return withheld


def daily_series(
    variable: str,
    unit: str,
    stations: list[str],
    withheld: Array,
    days: pd.DatetimeIndex,
    values: dict[str, Array],
) -> StationSeries:
    warn_if_constant(variable, values["observed"])
    stamps = np.repeat(
        np.array(days.strftime("%Y-%m-%dT00:00:00"), object)[:, np.newaxis], len(stations), 1
    )
    flags = np.where(np.isnan(values["observed"]), "missing", "used")
    values = values | {"flag": flags, "reason": np.full(flags.shape, "")}
    return StationSeries(variable, unit, stations, withheld, stamps, values, 0.0)
