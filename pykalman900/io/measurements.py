"""Measurement files: a long table, or the layout of the Beijing multi-site data set."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.errors import InputError
from pykalman900.io.tables import Table, name_key, read_table

WIND_SPEED, WIND_DIRECTION = "wind_speed", "wind_direction"

_LONG = ("time", "station", "variable", "value")
_BEIJING = ("year", "month", "day", "hour", "station")
_BEIJING_WIND = {WIND_SPEED: "wspm", WIND_DIRECTION: "wd"}
_BEIJING_POLLUTANTS = ("PM2.5", "PM10", "SO2", "NO2", "CO", "O3")
_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS = {point: 22.5 * index for index, point in enumerate(_POINTS.split())}
_TIME = (
    r"^(?P<year>\d{4})[-/.]?(?P<month>\d\d|\d(?=\D))[-/.]?(?P<day>\d\d?)"
    r"(?:[T ]+(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?)?"
    r" ?(?P<zone>Z|UTC|(?P<sign>[-+])(?P<zone_hours>[01]\d)(?::?(?P<zone_minutes>[0-5]\d))?)?$"
)


@dataclass(frozen=True, eq=False)
class Measurements:
    """``readings`` has time, station, variable and value, and the file and line of each."""

    readings: pd.DataFrame
    units: dict[str, str]  # of the variables whose files state one
    utc_offset: datetime.timedelta | None  # of the times, if the files state it


def read_measurements(
    paths: Sequence[Path], variables: Sequence[str], encoding: str | None = None
) -> Measurements:
    """The variables and the wind. Times with several UTC offsets are put on the commonest."""
    names = {name_key(name): name for name in [*variables, WIND_SPEED, WIND_DIRECTION]}
    wanted = ["unit", *_BEIJING_WIND.values(), *map(name_key, _BEIJING_POLLUTANTS)]
    parts, offered = [], set()
    for path in paths:
        table = read_table(path, [_LONG, _BEIJING], wanted, encoding)
        if set(_LONG) <= set(table.cells):
            offered |= set(table.cells["variable"].unique())
            found = _long_readings(table, names)
        else:
            offered |= {name for name in _BEIJING_POLLUTANTS if name_key(name) in table.cells}
            found = _beijing_readings(table, names)
        parts += [part.dropna(subset="value").assign(file=path) for part in found]
    for variable in variables:
        if not any((part["variable"] == variable).any() for part in parts):
            raise InputError(
                f"{paths[0] if len(paths) == 1 else 'the files'}: there are no values of "
                f"{variable!r}. The variables are: {', '.join(sorted(offered)[:30]) or 'none'}."
            )
    readings = pd.concat([part for part in parts if len(part)]).reset_index(names="line")
    offset = _put_on_one_clock(readings)
    units = _units(readings)
    return Measurements(readings.drop(columns=["unit", "offset"]), units, offset)


def place(reading: pd.Series) -> str:
    return f"{reading['file']}, line {reading['line']}"


def _long_readings(table: Table, names: dict[str, str]) -> list[pd.DataFrame]:
    labels = table.names("variable")
    variables = labels.map({label: names.get(name_key(label)) for label in labels.unique()})
    parts = []
    for variable in variables.dropna().unique():
        rows = table.rows(variables == variable)
        part = stamps(rows).assign(station=rows.names("station"), variable=variable)
        part["value"] = rows.numbers("value", _COMPASS if variable == WIND_DIRECTION else None)
        part["unit"] = rows.cells.get("unit", "")
        parts.append(part)
    return parts


def stamps(table: Table) -> pd.DataFrame:
    """The clock time of each row, and its offset from UTC in minutes if it has one."""
    codes, texts = pd.factorize(table.cells["time"])
    fields = pd.Series(texts, dtype=object).str.upper().str.extract(_TIME)
    numbers = fields.drop(columns=["zone", "sign"]).astype(float).fillna(0)
    times = _calendar(numbers)
    if times.isna().any():
        problem = "is not an ISO 8601 time. Write the year first, like 2016-01-04T13:00."
        table.refuse(pd.Series(times.isna().to_numpy()[codes], table.cells.index), "time", problem)
    minutes = 60 * numbers["zone_hours"] + numbers["zone_minutes"]
    offsets = minutes.where(fields["sign"] != "-", -minutes).where(fields["zone"].notna())
    return pd.DataFrame({"time": times, "offset": offsets}).take(codes).set_axis(table.cells.index)


def _calendar(parts: pd.DataFrame) -> pd.Series:
    """Times from their parts, or NaT. Hour 24 is the end of its day."""
    date = parts[["year", "month", "day"]]
    minute, second = parts.get("minute", 0), parts.get("second", 0)
    seconds = 3600 * parts["hour"] + 60 * minute + second
    valid = (date % 1 == 0).all(axis=1) & date["year"].between(1700, 2200)
    valid &= date["month"].between(1, 12) & date["day"].between(1, 31)
    valid &= seconds.between(0, 86400) & (minute < 60) & (second < 61)
    days = pd.to_datetime(date.where(valid, 1).astype(int), errors="coerce").where(valid)
    return (days + pd.to_timedelta(seconds.where(valid, 0), unit="s")).astype("datetime64[ns]")


def _beijing_readings(table: Table, names: dict[str, str]) -> list[pd.DataFrame]:
    times = _calendar(pd.DataFrame({c: table.numbers(c) for c in _BEIJING[:4]}, table.cells.index))
    if times.isna().any():
        stamp = ", ".join(f"{c} {table.cells.at[times.isna().idxmax(), c]!r}" for c in _BEIJING[:4])
        raise InputError(f"{table.path}, line {times.isna().idxmax()}: {stamp} is not a time.")
    rows = pd.DataFrame({"time": times, "offset": np.nan, "station": table.names("station")})
    return [
        rows.assign(
            variable=name,
            value=table.numbers(column, _COMPASS if key == WIND_DIRECTION else None),
            unit="" if key in _BEIJING_WIND else "ug/m3",
        )
        for key, name in names.items()
        if (column := _BEIJING_WIND.get(key, key)) in table.cells
    ]


def _put_on_one_clock(readings: pd.DataFrame) -> datetime.timedelta | None:
    zoned = readings["offset"].notna()
    if not zoned.any():
        return None
    if not zoned.all():
        raise InputError(
            f"{place(readings[~zoned].iloc[0])}: this time has no UTC offset, but "
            f"{place(readings[zoned].iloc[0])} has one. Give all times an offset, or none."
        )
    minutes = float(readings["offset"].mode()[0])
    readings["time"] += pd.to_timedelta(minutes - readings["offset"], unit="min")
    return datetime.timedelta(minutes=minutes)


def _units(readings: pd.DataFrame) -> dict[str, str]:
    units: dict[str, str] = {}
    firsts = readings[readings["unit"] != ""].drop_duplicates(["variable", "unit"])
    for _, reading in firsts.iterrows():
        variable, unit = reading["variable"], _plain_unit(reading["unit"])
        expected = units.setdefault(variable, "m/s" if variable == WIND_SPEED else unit)
        if unit != expected and variable != WIND_DIRECTION:
            raise InputError(
                f"{place(reading)}: {variable} is in {reading['unit']!r}, but {expected!r} was "
                "expected. Convert each variable to one unit, and wind speed to m/s."
            )
    return units


def _plain_unit(unit: str) -> str:
    """One spelling for the usual units of concentration and speed."""
    plain = name_key(unit).replace("\N{GREEK SMALL LETTER MU}", "u")
    plain = plain.replace("^", "").replace(" m-3", "/m3").replace(" s-1", "/s")
    return plain if plain in ("ug/m3", "mg/m3", "ppm", "ppb", "m/s") else unit
