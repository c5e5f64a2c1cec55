"""A table of readings: its repeats, its units and its impossible values.

It has time, station, variable, value, unit, hours, and the file and the line of each reading. The
columns of text are categorical.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.layouts.findings import Tally
from pykalman900.io.names import POLLUTANTS, WIND_DIRECTION, WIND_SPEED, plain_variable
from pykalman900.io.units import USUAL_REFERENCE, convert_units, is_unmistakable

KEY = ["time", "station", "variable"]
REPEAT_ADVICE = 'Remove one, or set duplicates to "mean", "first" or "last".'
TEXTS = ["station", "variable", "unit", "file"]


def place(reading: pd.Series) -> str:
    """Return a reading's file and line, for a message."""
    return f"{reading['file']}, line {reading['line']}"


def with_plain_texts(readings: pd.DataFrame) -> pd.DataFrame:
    """Return the readings with columns of Python strings, to which any text can be assigned."""
    return readings.astype({name: object for name in TEXTS if name in readings})


def impossible_note(variable: str, tally: Tally) -> str:
    """Say how many readings, of a variable if it is given, were taken as missing."""
    readings = f"readings of {variable}" if variable else "readings"
    return (
        f"{tally.count:,} impossible {readings} were taken as missing. The first is "
        f"{tally.value:g}, in {Path(tally.place).name}, line {tally.line}."
    )


def without_impossible(readings: pd.DataFrame, impossible: Any, notes: list[str]) -> pd.DataFrame:
    """Take the marked readings as missing, and add a note for each variable that has some."""
    for variable, rows in readings[impossible].groupby("variable", observed=True):
        first = rows.iloc[0]
        tally = Tally(first["value"], first["file"], first["line"], len(rows))
        notes.append(impossible_note(variable, tally))
    return readings[~impossible] if impossible.any() else readings


def in_key_order(readings: pd.DataFrame) -> tuple[Array, Array]:
    """Return the order by time, station and variable, and where a key repeats in that order."""
    ticks = readings["time"].to_numpy().view(np.int64)
    keys = pd.factorize(ticks, sort=True, size_hint=2**16)[0]
    for name in KEY[1:]:
        texts = readings[name].astype("category").array
        keys *= len(texts.categories)
        keys += texts.codes
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    return order, keys[1:] == keys[:-1]


def without_repeats(
    readings: pd.DataFrame,
    rule: str | None,
    temperature: float = USUAL_REFERENCE,
    hint: str = "",
) -> pd.DataFrame:
    """Each key once. Where a station has hourly and daily values for one day, the hourly stand.

    ``rule`` is the setting duplicates, and ``hint`` ends the refusal of two values that differ.
    """
    if has_two_lengths(readings):
        keys = [readings["time"].dt.normalize(), "station", "variable"]
        shortest = readings.groupby(keys, observed=True)["hours"].transform("min")
        readings = readings[readings["hours"] == shortest]
    order, is_repeat = in_key_order(readings)
    if not is_repeat.any():
        return readings
    repeated = np.zeros(len(readings), bool)
    repeated[order[1:][is_repeat]] = repeated[order[:-1][is_repeat]] = True
    twice = in_one_unit(readings[repeated], temperature)
    clash = first_clash(twice, KEY) if rule is None else None
    if clash is not None:
        first, second = clash
        is_converted = readings.loc[repeated, "unit"].nunique() > twice["unit"].nunique()
        unit = f" in {second['unit']}" if is_converted else ""
        raise InputError(
            f"{place(second)}: {second['variable']} at {second['station']} for "
            f"{second['time'].isoformat()} is {second['value']:g}{unit}, but {place(first)} gives "
            f"{first['value']:g}. {REPEAT_ADVICE}{hint}"
        )
    return pd.concat([readings[~repeated], one_of_each(twice, KEY, rule)])


def first_clash(rows: pd.DataFrame, key: list[str]) -> tuple[pd.Series, pd.Series] | None:
    """Return the first two rows that have one key and two values, if there are any."""
    earliest = rows.groupby(key, observed=True)["value"].transform("first")
    differs = ~np.isclose(rows["value"], earliest, 1e-9, 0)
    if not differs.any():
        return None
    second = rows[differs].iloc[0]
    return rows[(rows[key] == second[key]).all(axis=1)].iloc[0], second


def one_of_each(rows: pd.DataFrame, key: list[str], rule: str | None) -> pd.DataFrame:
    """Return a row for each key, by the setting duplicates."""
    if rule == "mean":
        rows = rows.assign(value=rows.groupby(key, observed=True)["value"].transform("mean"))
    return rows.drop_duplicates(key, keep="last" if rule == "last" else "first")


def has_two_lengths(readings: pd.DataFrame) -> bool:
    """Whether there are both hourly and daily means."""
    return bool(len(readings) and readings["hours"].min() < readings["hours"].max())


def in_one_unit(readings: pd.DataFrame, temperature: float = USUAL_REFERENCE) -> pd.DataFrame:
    """Each variable in its commonest unit, and wind speed in m/s. No unit counts as that one."""
    counts = readings.groupby(["variable", "unit"], sort=False, observed=True).size()
    stated = counts[counts.index.get_level_values(1) != ""]
    for variable, units in stated.groupby(level=0, observed=True):
        if variable != WIND_DIRECTION:
            target = "m/s" if variable == WIND_SPEED else units.idxmax()[1]
            readings = in_unit(readings, variable, target, temperature)
    return readings


def in_unit(
    readings: pd.DataFrame, variable: str, target: str, temperature: float = USUAL_REFERENCE
) -> pd.DataFrame:
    """Convert those readings of a variable that state another unit."""
    is_own = readings["variable"] == variable
    for unit in readings.loc[is_own, "unit"].unique():
        if unit in ("", target):
            continue
        rows = is_own & (readings["unit"] == unit)
        try:
            values = convert_units(
                readings["value"], variable, unit, target, temperature=temperature
            )
        except InputError:
            raise InputError(
                f"{place(readings[rows].iloc[0])}: {variable} is in {unit!r}, which cannot be "
                f"converted to {target!r}. If that label is wrong, set units."
            ) from None
        units = readings["unit"].astype(object).mask(rows, target)
        readings = readings.assign(value=readings["value"].mask(rows, values), unit=units)
    return readings


def is_unknown_unit(variable: str, unit: str) -> bool:
    """Whether a pollutant has a unit that cannot be converted."""
    return plain_variable(variable) in POLLUTANTS and bool(unit) and not is_unmistakable(unit)
