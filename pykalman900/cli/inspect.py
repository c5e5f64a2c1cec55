"""``pykalman900 inspect``: what was understood of measurement files."""

import argparse
import datetime
from collections.abc import Iterator

import pandas as pd
from rich.console import Console
from rich.table import Table

from pykalman900._runtime.warnings import collecting
from pykalman900.cli.settings import settings_from
from pykalman900.errors import InputError
from pykalman900.io.doubts import listing
from pykalman900.io.headers.accounts import ColumnFate
from pykalman900.io.headers.agencies import AGENCIES
from pykalman900.io.headers.station_lists import STATION_LISTS
from pykalman900.io.measurements import Measurements, matching_files, read_measurements
from pykalman900.io.names import POLLUTANTS
from pykalman900.io.readings import without_repeats
from pykalman900.io.text import printable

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
_FACTS = {"elevation": "elevation {:g} m", "type": "type {}", "area": "basin of {:g} km2"}


def inspect(options: argparse.Namespace) -> None:
    """Carry out `pykalman900 inspect`."""
    with collecting() as ignored:
        settings = settings_from(options.set)
    found = read_measurements(matching_files(options.files), None, settings, may_be_list=True)
    notes, doubts = list(found.notes), [*ignored, *found.doubts, *found.unknown_units]
    try:
        readings = found.each_once(found.readings, notes)
    except InputError as error:
        doubts.append(str(error))
        readings = without_repeats(found.readings, "first")
    if readings.empty and found.station_list is None:
        raise InputError("every value is a code for a missing one.")

    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, width=200)
    console.print(f"Layout: {', '.join(found.layouts)}")
    notes += [
        f"The layout {agency.name} has not been tested on a real file, so check what is shown here."
        for agency in (*AGENCIES, *STATION_LISTS)
        if agency.name in found.layouts and not agency.is_tested
    ]
    if len(readings):
        console.print(_overview(found, readings))
        _print_series(console, readings, doubts)
    lines = [
        *_columns(found.columns),
        *_positions(found.positions),
        *_positions(found.station_list),
    ]
    lines += [f"Note: {note}" for note in notes]
    lines += [f"Doubt: {doubt}" for doubt in dict.fromkeys(doubts)]
    for line in lines:
        console.print(printable(line))


def _overview(found: Measurements, readings: pd.DataFrame) -> str:
    offset, time = found.utc_offset, readings["time"]
    clock = "a clock whose zone is not stated" if offset is None else datetime.timezone(offset)
    return (
        f"Values: {len(readings):,}\nStations: {readings['station'].nunique():,}\n"
        f"Period: {time.min():%Y-%m-%d %H:%M} to {time.max():%Y-%m-%d %H:%M}, in {clock}. "
        "A time is the start of its mean."
    )


def _print_series(console: Console, readings: pd.DataFrame, doubts: list[str]) -> None:
    table = Table(*_COLUMNS, box=None, pad_edge=False)
    groups = readings.groupby(["station", "variable", "unit", "hours"], observed=True)
    for (station, variable, unit, hours), rows in groups:
        if table.row_count < _MOST_ROWS:
            names = map(printable, (station, variable, unit))
            table.add_row(*names, f"{hours} h", *_figures(rows, int(hours)))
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
        hidden = groups.ngroups - _MOST_ROWS
        console.print(
            f"There are {hidden:,} more series. To see them, inspect fewer files at once."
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


def _columns(columns: list[ColumnFate]) -> Iterator[str]:
    """Tables whose columns fared alike are shown together, and so are columns of one fate."""
    of_tables: dict[str, dict[str, list[str]]] = {}
    for column in columns:
        of_tables.setdefault(column.place, {}).setdefault(column.fate, []).append(column.heading)
    shown: dict[tuple[str, ...], list[str]] = {}
    for place, fates in of_tables.items():
        lines = [f"  {listing(headings, 24)}: {fate}" for fate, headings in fates.items()]
        shown.setdefault(tuple(lines), []).append(place)
    for lines_of_table, places in shown.items():
        others = f", and of {len(places) - 1:,} more like it" if len(places) > 1 else ""
        yield f"Columns of {places[0]}{others}:"
        yield from lines_of_table


def _positions(stations: pd.DataFrame | None) -> Iterator[str]:
    for name, facts in {} if stations is None else stations.to_dict("index").items():
        known = {key: facts[key] for key in _FACTS if pd.notna(facts.get(key)) and facts[key] != ""}
        further = "".join(f", {_FACTS[key].format(value)}" for key, value in known.items())
        aliases = facts.get("aliases")
        also = (
            f" It is also {listing(list(aliases))}."
            if isinstance(aliases, tuple) and aliases
            else ""
        )
        position = f"latitude {facts['latitude']:g}, longitude {facts['longitude']:g}"
        yield f"Position: {name} is at {position}{further}.{also}"
