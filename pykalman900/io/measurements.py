"""Measurement files as agencies publish them, as one table of readings."""

from __future__ import annotations

import datetime
import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.memory import require_memory
from pykalman900.errors import InputError
from pykalman900.io.headers import find_header
from pykalman900.io.layouts import TableReader
from pykalman900.io.names import POLLUTANTS, WIND_DIRECTION, WIND_SPEED, plain_variable
from pykalman900.io.options import ReadingOptions, reading_options
from pykalman900.io.sheets import read_sheets
from pykalman900.io.text import check_size, name_key
from pykalman900.io.units import (
    USUAL_REFERENCE,
    convert_units,
    is_known,
    likelier_units,
    plain_unit,
)

KEY = ["time", "station", "variable"]
_CODES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 99999, 999999]
_BYTES_IN_MEMORY = {"all": 20, "some": 8}  # for each byte of the files, by the variables read


@dataclass(frozen=True, eq=False)
class Measurements:
    """``readings`` has time, station, variable, value, unit, hours, and the file and the line.

    A reading is the mean over ``hours`` from its time. Repeats are still in.
    """

    readings: pd.DataFrame
    utc_offset: datetime.timedelta | None  # of the times, if the files state it
    positions: pd.DataFrame  # of the stations whose files state one
    layouts: list[str]
    notes: list[str]  # what was left out
    doubts: list[str]
    offered: list[str]  # all variables of the files, also those that were not read


def read_observations(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], **settings: Any
) -> pd.DataFrame:
    """Read measurement files as agencies publish them. The layout is detected.

    Parameters
    ----------
    path : str, path or sequence of those
        A file, a pattern, or a list of them.
    **settings
        Those of docs/files.md, for what a file does not say itself: ``encoding``, ``columns``,
        ``station``, ``variable``, ``unit``, ``units``, ``day_first``, ``decimal``, ``stamps``,
        ``utc_offset_hours``, ``averaging_hours``, ``missing``, ``valid_flags``, ``duplicates`` and
        ``swap_coordinates``.

    Returns
    -------
    pandas.DataFrame
        Rows of ``time, station, variable, value, unit``, in that order. ``time`` starts the period
        that a value is the mean of, and has a zone if the files state one. Missing and invalid
        values have no row. Its ``attrs`` hold ``layouts``, ``averaging_hours``, ``positions``,
        ``notes`` and ``doubts``.

    Examples
    --------
    >>> with open("readings.csv", "w") as file:
    ...     print("time,station,O3 (ppb)", file=file)
    ...     print("2024-06-01 12:00,Park,41", file=file)
    >>> pk.read_observations("readings.csv").iloc[0, 1:].tolist()
    ['Park', 'O3', np.float64(41.0), 'ppb']
    """
    options = reading_options(settings)
    patterns = [path] if isinstance(path, str | os.PathLike) else path
    found = read_measurements(matching_files(list(map(str, patterns))), None, options)
    unknown = unknown_units(found.readings)
    if unknown:
        raise InputError(unknown[0])
    readings = without_repeats(found.readings, options.duplicates)
    table = readings[[*KEY, "value", "unit"]].sort_values(KEY, ignore_index=True)
    table = table.astype(dict.fromkeys(["station", "variable", "unit"], str))
    if found.utc_offset is not None:
        table["time"] = table["time"].dt.tz_localize(datetime.timezone(found.utc_offset))
    table.attrs = {
        "layouts": found.layouts,
        "averaging_hours": sorted(map(int, readings["hours"].unique())),
        "positions": {name: tuple(row) for name, *row in found.positions.itertuples()},
        "notes": found.notes,
        "doubts": found.doubts,
    }
    return table


def matching_files(
    patterns: list[str], folder: Path = Path(), exclude: Path = Path()
) -> list[Path]:
    """Return the files that these names or patterns match."""
    paths: list[Path] = []
    for pattern in patterns:
        literal = folder / Path(pattern).expanduser()
        # Path.glob takes no absolute patterns.
        matches = glob.glob(str(Path(pattern).expanduser()), root_dir=folder)  # noqa: PTH207
        found = [literal] if literal.is_file() else sorted(folder / name for name in matches)
        found = [path for path in found if path.is_file() and path.resolve() != exclude.resolve()]
        if not found:
            hint = " Paths start at the experiment file." * (folder != Path())
            raise InputError(f"no file matches {literal}.{hint}")
        paths += found
    if not paths:
        raise InputError("no file is given.")
    return list(dict.fromkeys(paths))


def read_measurements(
    paths: Sequence[Path],
    variables: Sequence[str] | None,
    options: ReadingOptions | None = None,
    optional: Sequence[str] = (),
) -> Measurements:
    """The variables and the wind, or all. Times with several UTC offsets go on the commonest."""
    options, wanted = options or ReadingOptions(), None
    if variables is not None:
        names = [*variables, *optional, WIND_SPEED, WIND_DIRECTION]
        wanted = {name_key(plain_variable(name)): name for name in names}
    for path in paths:
        check_size(path, path.stat().st_size)
    size = _BYTES_IN_MEMORY["some" if variables else "all"] * sum(
        path.stat().st_size for path in paths
    )
    require_memory(size, "reading these files", "their values", "Leave some years or stations out.")

    parts, readers, layouts = [], [], []
    doubts: list[str] = []
    for path in paths:
        tables, refusals = read_sheets(path, options.encoding, doubts), []
        for ways in tables:
            try:
                header = find_header(ways, options, wanted or ())
            except InputError as error:
                refusals.append(error)
                continue
            reader = TableReader(path, header, options, wanted, doubts)
            readers.append(reader)
            parts += [
                part.assign(file=header.sheet.place) for part in reader.readings() if len(part)
            ]
            layouts.append(header.layout)
        if len(refusals) == len(tables):
            raise refusals[0]
        doubts += [f"A sheet was left out. {error}" for error in refusals]
    offered = sorted(set().union(*(reader.offered for reader in readers)))
    for variable in variables or [""]:
        if not any(variable in ("", part["variable"].iat[0]) for part in parts):
            raise InputError(
                f"{paths[0] if len(paths) == 1 else 'the files'}: there are no values"
                f"{f' of {variable!r}' * bool(variable)}. The variables are: "
                f"{', '.join(offered[:30]) or 'none'}."
            )

    notes = []
    flagged = sum(reader.flagged for reader in readers)
    if flagged:
        notes.append(f"{flagged:,} readings that their files flag as invalid were left out.")
    readings = pd.concat([_with_unit(part, options) for part in parts]).reset_index(names="line")
    codes = [*_CODES, *(code for code in options.missing or [] if not isinstance(code, str))]
    readings = without_impossible(readings, readings["value"].isin(codes), notes)
    offset = _put_on_one_clock(readings)
    doubts += _implausible_units(readings)
    positions = pd.DataFrame(columns=["latitude", "longitude"], dtype=float)
    others = _other_spellings(readings["station"])
    if others:
        readings["station"] = readings["station"].replace(others)
    located = [table.rename(others) for reader in readers for table in reader.positions]
    if located:
        positions = pd.concat(located)[list(positions)].groupby(level=0, sort=False).first()
    return Measurements(
        readings.drop(columns="offset"),
        offset,
        positions,
        list(dict.fromkeys(layouts)),
        notes,
        list(dict.fromkeys(doubts)),
        offered,
    )


def _other_spellings(names: pd.Series[str]) -> dict[str, str]:
    """From each rarer spelling of a name to its commonest."""
    usual: dict[str, str] = {}
    counted = names.value_counts(sort=False).sort_values(ascending=False, kind="stable").index
    for name in counted:
        usual.setdefault(name_key(name), name)
    commonest = {name: usual[name_key(name)] for name in counted}
    return {name: spelling for name, spelling in commonest.items() if spelling != name}


def place(reading: pd.Series) -> str:
    """Return a reading's file and line, for a message."""
    return f"{reading['file']}, line {reading['line']}"


def without_impossible(readings: pd.DataFrame, impossible: Any, notes: list[str]) -> pd.DataFrame:
    """Take the marked readings as missing, and add a note for each variable that has some."""
    for variable, rows in readings[impossible].groupby("variable"):
        first = rows.iloc[0]
        notes.append(
            f"{len(rows):,} impossible readings of {variable} were taken as missing. The first is "
            f"{first['value']:g}, in {Path(first['file']).name}, line {first['line']}."
        )
    return readings[~impossible] if impossible.any() else readings


def without_repeats(
    readings: pd.DataFrame, rule: str | None, temperature: float = USUAL_REFERENCE
) -> pd.DataFrame:
    """Where a station has hourly and daily values for one day, the hourly ones stand."""
    if readings["hours"].nunique() > 1:
        days = readings.groupby([readings["time"].dt.normalize(), "station", "variable"])["hours"]
        readings = readings[readings["hours"] == days.transform("min")]
    repeated = readings.duplicated(KEY, keep=False)
    if not repeated.any():
        return readings
    twice = in_one_unit(readings[repeated], temperature)
    if rule == "mean":
        twice = twice.assign(value=twice.groupby(KEY)["value"].transform("mean"))
    earliest = twice.groupby(KEY)["value"].transform("first")
    clash = ~np.isclose(twice["value"], earliest, 1e-9, 0)
    if rule is None and clash.any():
        second = twice[clash].iloc[0]
        first = twice[(twice[KEY] == second[KEY]).all(axis=1)].iloc[0]
        raise InputError(
            f"{place(second)}: {second['variable']} at {second['station']} for "
            f"{second['time'].isoformat()} is {second['value']:g}, but {place(first)} gives "
            f'{first["value"]:g}. Remove one, or set duplicates to "mean", "first" or "last".'
        )
    kept = twice.drop_duplicates(KEY, keep="last" if rule == "last" else "first")
    return pd.concat([readings[~repeated], kept])


def in_one_unit(readings: pd.DataFrame, temperature: float = USUAL_REFERENCE) -> pd.DataFrame:
    """Each variable in its commonest unit, and wind speed in m/s. No unit counts as that one."""
    counts = readings.groupby(["variable", "unit"], sort=False).size()
    for variable, units in counts[counts.index.get_level_values(1) != ""].groupby(level=0):
        target = "m/s" if variable == WIND_SPEED else units.idxmax()[1]
        for _, unit in units.index if variable != WIND_DIRECTION else ():
            if unit == target:
                continue
            rows = (readings["variable"] == variable) & (readings["unit"] == unit)
            try:
                factor = float(convert_units(1.0, variable, unit, target, temperature=temperature))
            except InputError:
                raise InputError(
                    f"{place(readings[rows].iloc[0])}: {variable} is in {unit!r}, which cannot be "
                    f"converted to {target!r}. If that label is wrong, set units."
                ) from None
            readings = readings.assign(
                value=readings["value"].mask(rows, readings["value"] * factor),
                unit=readings["unit"].mask(rows, target),
            )
    return readings


def unknown_units(readings: pd.DataFrame) -> list[str]:
    """Return a message for each unit that cannot be converted."""
    firsts = readings.drop_duplicates(["variable", "unit"])
    return [
        f"{place(row)}: {row['unit']!r} is not a known unit of {row['variable']}. Say which of "
        "ug/m3, mg/m3, ppb and ppm it is with the setting units, like "
        f'{{"{row["variable"]}" = "ppb"}}.'
        for _, row in firsts.iterrows()
        if plain_variable(row["variable"]) in POLLUTANTS
        and row["unit"]
        and not is_known(row["unit"])
    ]


def _with_unit(part: pd.DataFrame, options: ReadingOptions) -> pd.DataFrame:
    variable = plain_variable(part["variable"].iat[0])
    for name, unit in (options.units or {}).items():
        if name_key(plain_variable(name)) == name_key(variable):
            return part.assign(unit=plain_unit(unit))
    if options.unit is None or variable in (WIND_SPEED, WIND_DIRECTION):
        return part
    stated = [u for u in part["unit"].unique() if is_known(u) or (u and variable not in POLLUTANTS)]
    return part.assign(unit=part["unit"].where(part["unit"].isin(stated), plain_unit(options.unit)))


def _implausible_units(readings: pd.DataFrame) -> list[str]:
    doubts = []
    for (variable, unit), rows in readings.groupby(["variable", "unit"]).indices.items():
        median = float(np.median(readings["value"].to_numpy()[rows]))
        better = likelier_units(variable, unit, median)
        if better is not None:
            doubts.append(
                f"{place(readings.iloc[rows[0]])}: {variable} has a median of {median:.3g} {unit}, "
                f"which outdoor air cannot have. Is it in {' or '.join(better) or 'another unit'}? "
                "If so, set units."
            )
    return doubts


def _put_on_one_clock(readings: pd.DataFrame) -> datetime.timedelta | None:
    """A daily mean keeps its date, which is that of its own clock."""
    zoned = readings["offset"].notna()
    if not zoned.any():
        return None
    bare = ~zoned & (readings["hours"] == 1)
    if bare.any():
        raise InputError(
            f"{place(readings[bare].iloc[0])}: this time has no UTC offset, but "
            f"{place(readings[zoned].iloc[0])} has one. Set utc_offset_hours for those without."
        )
    minutes = float(readings["offset"].mode()[0])
    shift = (minutes - readings["offset"]).where(readings["hours"] == 1, 0)
    readings["time"] += pd.to_timedelta(shift, unit="min")
    return datetime.timedelta(minutes=minutes)
