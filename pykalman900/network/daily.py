"""Daily records of gauges: rain, flow, snow and the weather."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.io.layouts.request import Request
from pykalman900.io.measurements import read_measurements
from pykalman900.io.options import ReadingOptions
from pykalman900.io.readings import KEY, place, with_plain_texts, without_impossible
from pykalman900.io.units import (
    DISCHARGES,
    convert_units,
    depth_unit_for,
    is_temperature,
    plain_unit,
)
from pykalman900.network.network import Network, each_at_every_station, every_row
from pykalman900.network.screening import warn_if_constant
from pykalman900.network.settings import DaySettings
from pykalman900.network.strays import check_dates

_MM_A_DAY = 86.4  # of 1 m3/s over 1 km2
_MOST_DEW = 0.9  # mm a day. -1 is more likely a code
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
    other_names: dict[str, list[str]]  # of the stations
    offered: list[str]  # all variables of the files


def read_days(
    paths: list[Path],
    needed: list[str],
    optional: list[str],
    options: ReadingOptions,
    period: DaySettings | None = None,
    area_of: Callable[[str], float | None] = lambda gauge: None,
) -> Days:
    """Read a daily record: ``temperature`` in degrees Celsius, and anything else as a depth in mm.

    Values that no such variable can have are left out, with a note. ``period`` is given for the
    record that sets the ends it leaves open. ``area_of`` gives the km2 of a gauge's basin, which
    turn a discharge into a depth. Where it gives None, the gauge's file may state them.
    """
    found = read_measurements(paths, Request(needed, optional, is_daily=True), options)
    notes = [*found.doubts, *found.notes]
    readings = with_plain_texts(found.each_once(found.readings, notes))
    readings = _in_usual_units(
        readings, lambda gauge: area_of(gauge) or found.areas.get(gauge), notes
    )
    readings = _without_dew(readings, notes)
    depths = readings["variable"] != "temperature"
    highest = readings["variable"].map(_HIGHEST).astype(float).fillna(_WETTEST_DAY)
    impossible = (readings["value"] < np.where(depths, 0, _COLDEST)) | (readings["value"] > highest)
    impossible |= readings["value"].isin(_MISSING_CODES) & (readings["variable"] != "snow")
    readings = without_impossible(readings, impossible, notes)
    _warn_of_unlikely(readings)
    readings = readings.assign(time=readings["time"].dt.normalize())
    twice = readings.duplicated(KEY)
    if twice.any():
        raise InputError(
            f"{place(readings[twice].iloc[0])}: this is a second value for its day. Give daily "
            "totals of depths, and daily means of the rest."
        )
    absent = set(needed) - set(readings["variable"])
    if absent:
        problem = f"{paths[0]}: every value of {min(absent)} is missing."
        raise InputError(" ".join([problem, *notes]))
    if period is not None:
        check_dates(readings, notes, from_first=period.start is None, to_last=period.days is None)
    every = pd.date_range(readings["time"].min(), readings["time"].max())
    stations = readings["station"].unique()
    require_memory(
        8 * len(every) * len(stations), "this record", "its days", "Use fewer stations.", 30
    )
    tables = {
        str(name): own.pivot(index="time", columns="station", values="value").reindex(
            index=every, columns=stations
        )
        for name, own in readings.groupby("variable")
    }
    return Days(tables, notes, found.other_names, found.offered)


def _in_usual_units(
    readings: pd.DataFrame, area_of: Callable[[str], float | None], notes: list[str]
) -> pd.DataFrame:
    values = readings["value"].to_numpy().copy()
    for (variable, label), rows in readings.groupby(["variable", "unit"]).indices.items():
        unit = plain_unit(label)
        if not unit:
            continue
        where = f"{place(readings.iloc[rows[0]])}: {variable} is in {label!r}"
        depth_unit = depth_unit_for(unit)
        if variable == "temperature" and is_temperature(unit):
            values[rows] = convert_units(values[rows], variable, unit, "°C")
        elif variable == "temperature":
            notes.append(f"{where}, which is not known, and was taken as °C. Set units.")
        elif depth_unit is not None:
            values[rows] = convert_units(values[rows], variable, unit, depth_unit)
        elif unit in DISCHARGES:
            areas = _areas(readings["station"].iloc[rows], area_of, where)
            values[rows] = convert_units(values[rows], variable, unit, "m3/s") * _MM_A_DAY / areas
        else:
            raise InputError(
                f"{where}. Convert it to mm/day over the basin. If that label is wrong, set units."
            )
    return readings.assign(value=values)


def _areas(gauges: pd.Series, area_of: Callable[[str], float | None], where: str) -> Array:
    areas = {gauge: area_of(gauge) for gauge in gauges.unique()}
    lacking = [gauge for gauge, area in areas.items() if area is None]
    if lacking:
        raise InputError(
            f"{where}, so the area of the basin of {lacking[0]!r} is needed. Set area_km2 under "
            "[observations], or give the list of stations a column area."
        )
    return np.asarray(gauges.map(areas), float)


def _without_dew(readings: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """On a cold day, a reanalysis gives a slightly negative evaporation."""
    evaporation = readings.loc[readings["variable"] == "evaporation", "value"]
    if (evaporation < 0).sum() > max(len(evaporation) / 2, 1):
        raise InputError(
            f"{readings['file'].iat[0]}: the evaporation is mostly negative, as where a flux "
            "counts downwards. Change its sign."
        )
    is_dew = (readings["variable"] == "evaporation") & readings["value"].between(
        -_MOST_DEW, 0, "left"
    )
    if is_dew.any():
        notes.append(
            f"{is_dew.sum():,} values of evaporation are just below zero, and were taken as zero. "
            f"The first is in {place(readings[is_dew].iloc[0])}. If they mean a gap, set missing."
        )
    return readings.assign(value=readings["value"].mask(is_dew, 0.0))


def _warn_of_unlikely(readings: pd.DataFrame) -> None:
    """What is used as it is, though it is hard to believe."""
    for name, own in readings.groupby("variable"):
        limit = _UNLIKELY.get(str(name), _UNLIKELY_DAY)
        above = own[own["value"] > limit]
        if len(above):
            warn(
                f"{len(above):,} readings of {name} are above {limit:,g} mm, and were used. The "
                f"first is {above['value'].iat[0]:g}, in {place(above.iloc[0])}. If they are not "
                "real, remove them.",
                ApproximationWarning,
            )


def period_of(period: DaySettings, record: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the days of the period, which by default is the whole record."""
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


def daily_network(
    tables: dict[str, pd.DataFrame],
    units: dict[str, str],
    period: pd.DatetimeIndex,
    withhold: list[str],
    days_ahead: int = 0,
) -> Network:
    """Put tables with the same days and stations side by side. Those days hold the period.

    The rows reach at least ``days_ahead`` beyond the period, for a forecast. Intervals end at zero,
    unless a variable is the temperature.
    """
    some_table = next(iter(tables.values()))
    stations = [str(name) for name in some_table.columns]
    last_day = max(some_table.index[-1], period[-1] + pd.Timedelta(days=days_ahead))
    days = pd.date_range(some_table.index[0], last_day)
    first = days.get_loc(period[0])
    as_read = np.hstack([table.reindex(days).to_numpy() for table in tables.values()])
    network = Network(
        **every_row(as_read, first, first + len(period)),
        **each_at_every_station(list(tables), stations),
        units={name: units[name] for name in tables},
        stamps=np.array(days.strftime("%Y-%m-%dT00:00:00"), object),
        least=-np.inf if "temperature" in tables else 0.0,
    ).withholding(withhold)
    if network.withheld.all():
        raise InputError("withhold leaves no station in use.")
    for name in tables:
        warn_if_constant(name, network.values(name)[network.first : network.end])
    return network
