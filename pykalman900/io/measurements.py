"""Measurement files as agencies publish them, as one table of readings."""

from __future__ import annotations

import datetime
import functools
import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.io import assembly
from pykalman900.io.cells.archives import unpacked_size
from pykalman900.io.headers.accounts import NOT_UNDERSTOOD, ColumnFate
from pykalman900.io.layouts.findings import Block, Findings
from pykalman900.io.layouts.flags import flagged_note
from pykalman900.io.layouts.request import Request
from pykalman900.io.names import MEASURED
from pykalman900.io.options import ReadingOptions, reading_options
from pykalman900.io.ordering import Grid, sorted_table
from pykalman900.io.readings import impossible_note, without_repeats
from pykalman900.io.stations import listed_names
from pykalman900.io.survey import survey
from pykalman900.io.units import USUAL_REFERENCE

_BYTES_IN_MEMORY = {"all": 10, "some": 5}  # for each byte of the files, by the variables read


class NoValuesError(InputError):
    """The files have no value of a variable that was asked for."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """What some files hold. A reading is the mean over ``hours`` from its time."""

    blocks: list[Block]  # of the readings, until those are asked for as a table
    utc_offset: datetime.timedelta | None  # of the times, if the files state it
    positions: pd.DataFrame  # of the stations whose files state one, as in a list of stations
    areas: dict[str, float]  # of the gauges' basins in km2, where their files state them
    station_list: pd.DataFrame | None  # if one of the files is such a list
    other_names: dict[str, list[str]]  # by which a list may know the stations
    layouts: list[str]
    columns: list[ColumnFate]
    notes: list[str]  # what was left out
    doubts: list[str]
    unknown_units: list[str]  # a message for each
    offered: list[str]  # all variables of the files, also those that were not read
    goes_on_after_window: bool
    duplicates: str | None  # the user's rule for two values at one time
    has_parallel_instruments: bool

    @functools.cached_property
    def readings(self) -> pd.DataFrame:
        """A table as ``io.readings`` describes it. Repeats are still in."""
        return assembly.as_table(self.blocks)

    def each_once(
        self, readings: pd.DataFrame, notes: list[str], temperature: float = USUAL_REFERENCE
    ) -> pd.DataFrame:
        """Return these readings, or some of them, without repeats."""
        averages = self.duplicates is None and self.has_parallel_instruments
        # Such a column may be what tells two values apart.
        hint = "".join(f" Also, {doubt}" for doubt in self.doubts if NOT_UNDERSTOOD in doubt)
        once = without_repeats(readings, "mean" if averages else self.duplicates, temperature, hint)
        if averages and len(once) < len(readings):
            notes.append(
                f"{len(readings) - len(once):,} further values for a station and time, as from a "
                "second instrument, were averaged with the first. Set duplicates to choose."
            )
        return once


def read_observations(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], **settings: Any
) -> pd.DataFrame:
    """Read measurement files as agencies publish them. The layout is detected.

    Whatever is assumed or left out gets an ``IgnoredInputWarning``.

    Parameters
    ----------
    path : str, path or sequence of those
        A file, a pattern, or a list of them. A list of stations may be among them.
    **settings
        Those of docs/reference/keys.md, for what a file does not say: ``encoding``, ``columns``,
        ``station_columns``, ``wide``, ``ignore``, ``station``, ``variable``, ``names``, ``unit``,
        ``units``, ``day_first``, ``decimal``, ``stamps``, ``utc_offset_hours``,
        ``averaging_hours``, ``missing``, ``not_missing``, ``valid_flags``, ``duplicates`` and
        ``swap_coordinates``.

    Returns
    -------
    pandas.DataFrame
        Rows of ``time, station, variable, value, unit``, in that order. ``time`` starts the period
        that a value is the mean of, and has a zone if the files state one. Missing and invalid
        values have no row. Its ``attrs`` hold ``layouts``, ``columns``, ``averaging_hours``,
        ``positions``, ``stations``, ``notes`` and ``doubts``.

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
    found = read_measurements(matching_files(list(map(str, patterns))), options=options)
    if found.unknown_units:
        raise InputError(found.unknown_units[0])
    notes, hours = list(found.notes), assembly.lengths_of(found.blocks)
    grid = Grid.of(found.blocks) if len(hours) == 1 else None
    attrs = _attrs(found)
    if grid is None:
        readings = found.each_once(found.readings, notes)
        table, hours = sorted_table(readings), sorted(map(int, readings["hours"].unique()))
    else:
        found.blocks.clear()
        table = grid.table()
    if found.utc_offset is not None:
        table["time"] = table["time"].dt.tz_localize(datetime.timezone(found.utc_offset))
    table.attrs = attrs | {"notes": notes, "averaging_hours": hours}
    for message in (*found.doubts, *notes):
        warn(message, IgnoredInputWarning)
    return table


def _attrs(found: Measurements) -> dict[str, Any]:
    positions = found.positions
    if found.station_list is not None:
        stations = dict.fromkeys(name for block in found.blocks for name in block.station.texts)
        names = listed_names(stations, found.station_list, found.other_names)
        names = {name: listed for name, listed in names.items() if listed is not None}
        listed = found.station_list.loc[list(names.values())].set_axis(list(names))
        positions = pd.concat([listed, positions.drop(index=list(names), errors="ignore")])
    fates: dict[str, dict[str, None]] = {}
    for column in found.columns:
        fates.setdefault(column.heading, {})[column.fate] = None
    facts = positions.drop(columns="aliases", errors="ignore").to_dict("index")
    return {
        "layouts": found.layouts,
        "columns": {heading: "; ".join(own) for heading, own in fates.items()},
        "positions": {name: (own["latitude"], own["longitude"]) for name, own in facts.items()},
        "stations": {
            name: {fact: value for fact, value in own.items() if pd.notna(value) and value != ""}
            for name, own in facts.items()
        },
        "doubts": found.doubts,
    }


def matching_files(
    patterns: list[str], folder: Path = Path(), exclude: Path | None = None
) -> list[Path]:
    """Return the files that these names or patterns match."""
    paths: list[Path] = []
    excluded = None if exclude is None else exclude.resolve()
    for pattern in patterns:
        literal = folder / Path(pattern).expanduser()
        # Path.glob takes no absolute patterns.
        matches = glob.glob(str(Path(pattern).expanduser()), root_dir=folder)  # noqa: PTH207
        found = [literal] if literal.is_file() else sorted(folder / name for name in matches)
        found = [path for path in found if path.is_file() and path.resolve() != excluded]
        if not found:
            hint = " Paths start at the experiment file." * (folder != Path())
            raise InputError(f"no file matches {literal}.{hint}")
        paths += found
    if not paths:
        raise InputError("no file is given.")
    return list(dict.fromkeys(paths))


def read_measurements(
    paths: Sequence[Path],
    request: Request | None = None,
    options: ReadingOptions | None = None,
    may_be_list: bool = False,
) -> Measurements:
    """Read what is asked for, by default all. Times with several UTC offsets go on the commonest.

    The request's window is dropped where it would change that clock, or leave a variable empty.
    """
    options, request = options or ReadingOptions(), request or Request()
    size = _BYTES_IN_MEMORY["some" if request.variables else "all"] * sum(map(unpacked_size, paths))
    require_memory(size, "reading these files", "their values", "Leave some years or stations out.")
    findings, station_list = survey(paths, request, options)
    if request.window and (len(findings.offsets) > 1 or _absent(findings, request)):
        findings, station_list = survey(paths, replace(request, window=None), options)
    is_only_a_list = station_list is not None and not findings.offered
    if is_only_a_list and not may_be_list:
        raise InputError(f"{paths[0]} is a list of stations, and has no values.")
    if not is_only_a_list:
        _require_values(findings, request, paths)

    blocks, doubts = findings.blocks, findings.doubts.messages()
    utc_offset = assembly.put_on_one_clock(blocks)
    unknown_units, implausible_units = assembly.unit_doubts(blocks)
    located = [name for places in findings.places for name in places.index]
    spellings = assembly.usual_spellings(blocks, located)
    places = assembly.merged_places(findings.places, spellings, doubts)
    return Measurements(
        blocks=[replace(own, station=own.station.map(spellings.__getitem__)) for own in blocks],
        utc_offset=utc_offset,
        positions=places.dropna(subset="latitude"),
        areas=places["area"].dropna().to_dict() if "area" in places else {},
        station_list=station_list,
        other_names=findings.other_names,
        layouts=list(dict.fromkeys(findings.layouts)),
        columns=findings.columns,
        notes=_notes(findings),
        doubts=[*doubts, *implausible_units],
        unknown_units=unknown_units,
        offered=sorted(findings.offered),
        goes_on_after_window=findings.goes_on_after_window,
        duplicates=options.duplicates,
        has_parallel_instruments=findings.has_parallel_instruments,
    )


def _absent(findings: Findings, request: Request) -> list[str]:
    present = {block.variable for block in findings.blocks}
    return [name for name in request.variables or [] if name not in present]


def _require_values(findings: Findings, request: Request, paths: Sequence[Path]) -> None:
    """Values that all turn out to be codes for "missing" are left to the caller to explain."""
    absent = [name for name in _absent(findings, request) if name not in findings.coded]
    if not absent and (findings.blocks or findings.coded):
        return
    subject = paths[0] if len(paths) == 1 else "the files"
    offered = ", ".join(sorted(findings.offered)[:30]) or "none"
    advice = ""
    if absent and findings.offered - set(MEASURED):
        advice = f' If one of them means it, set names, like {{"NAME" = "{absent[0]}"}}.'
    problem = f"{subject}: there are no values{f' of {absent[0]!r}' if absent else ''}."
    remarks = [*_notes(findings), *findings.doubts.messages()]
    raise NoValuesError(" ".join([f"{problem} The variables are: {offered}.{advice}", *remarks]))


def _notes(findings: Findings) -> list[str]:
    notes = [impossible_note(name, tally) for name, tally in sorted(findings.coded.items())]
    if findings.flagged:
        notes.insert(0, flagged_note(findings.flagged))
    return notes
