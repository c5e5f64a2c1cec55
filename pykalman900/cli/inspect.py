"""``pykalman900 inspect``: what was understood of measurement files."""

import argparse
import datetime

import pandas as pd
from rich.console import Console
from rich.table import Table

from pykalman900.errors import InputError
from pykalman900.experiment.reading import tomllib
from pykalman900.io.measurements import (
    Measurements,
    matching_files,
    read_measurements,
    unknown_units,
    without_repeats,
)
from pykalman900.io.names import POLLUTANTS, WIND_DIRECTION, WIND_SPEED
from pykalman900.io.options import reading_options

_MOST_ROWS = 200
_COLUMNS = (
    "Station",
    "Variable",
    "Unit",
    "Mean of",
    "Values",
    "First",
    "Last",
    "Gaps",
    "Longest",
    "Median",
)


def inspect(options: argparse.Namespace) -> None:
    """Carry out `pykalman900 inspect`."""
    settings = reading_options(dict(map(_setting, options.set)))
    found = read_measurements(matching_files(options.files), None, settings)
    doubts = [*found.doubts, *unknown_units(found.readings)]
    try:
        readings = without_repeats(found.readings, settings.duplicates)
    except InputError as error:
        doubts.append(str(error))
        readings = without_repeats(found.readings, "first")
    if readings.empty:
        raise InputError("every value is a code for a missing one.")

    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, width=200)
    console.print(_overview(found, readings))
    table = Table(*_COLUMNS, box=None, pad_edge=False)
    groups = readings.groupby(["station", "variable", "unit", "hours"])
    for (station, variable, unit, hours), rows in groups:
        if table.row_count < _MOST_ROWS:
            table.add_row(station, variable, unit, f"{hours} h", *_figures(rows, int(hours)))
        if not unit and variable not in (WIND_SPEED, WIND_DIRECTION):
            doubts.append(f"No unit is stated for {variable}. Set unit.")
        negative = rows["value"] < 0
        if variable in POLLUTANTS and negative.any():
            doubts.append(
                f"{variable} at {station} is negative {negative.sum():,} times. A run leaves those "
                "out."
            )
        if len(rows) > 5 and rows["value"].nunique() == 1:
            doubts.append(f"{variable} at {station} never changes.")
    console.print(table)
    if groups.ngroups > _MOST_ROWS:
        console.print(f"There are {groups.ngroups - _MOST_ROWS:,} more series.")
    for name, latitude, longitude in found.positions.itertuples():
        console.print(f"Position: {name} is at latitude {latitude:g}, longitude {longitude:g}.")
    for note in found.notes:
        console.print(f"Note: {note}")
    for doubt in dict.fromkeys(doubts):
        console.print(f"Doubt: {doubt}")


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = map(str.strip, text.partition("="))
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as day_first=true, not {text!r}.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _overview(found: Measurements, readings: pd.DataFrame) -> str:
    offset, time = found.utc_offset, readings["time"]
    clock = "a clock whose zone is not stated" if offset is None else datetime.timezone(offset)
    return (
        f"Layout: {', '.join(found.layouts)}\n"
        f"Values: {len(readings):,}\nStations: {readings['station'].nunique():,}\n"
        f"Period: {time.min():%Y-%m-%d %H:%M} to {time.max():%Y-%m-%d %H:%M}, in {clock}. "
        "A time is the start of its mean."
    )


def _figures(rows: pd.DataFrame, hours: int) -> list[str]:
    time, period = rows["time"].sort_values(), pd.Timedelta(hours=hours)
    absent = ((time.diff().dropna() / period).round() - 1).clip(lower=0)
    form, name = ("%Y-%m-%d", "d") if hours == 24 else ("%Y-%m-%d %H:%M", "h")
    return [
        f"{len(rows):,}",
        time.iat[0].strftime(form),
        time.iat[-1].strftime(form),
        f"{absent.sum():,.0f} {name}",
        f"{absent.max() if len(absent) else 0:,.0f} {name}",
        f"{rows['value'].median():.4g}",
    ]
