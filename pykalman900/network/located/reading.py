"""Reads each file of observations by the reader that fits it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.errors import InputError
from pykalman900.grids.catalogue import Catalogue, variable_key
from pykalman900.io.doubts import Doubts, listing
from pykalman900.io.headers.header import Header, NoHeaderError
from pykalman900.io.headers.roles import POSITION
from pykalman900.io.layouts.request import Request
from pykalman900.io.measurements import NoValuesError
from pykalman900.io.names import POLLUTANTS, plain_variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.readings import without_impossible
from pykalman900.io.stations import listed_names, read_stations
from pykalman900.network.located.rows import new_rows
from pykalman900.network.located.tables import IDLE_SETTINGS, TableReader
from pykalman900.network.readings import read_at_stations


@dataclass(frozen=True)
class Sources:
    """The user's files of observations, and how to read them."""

    paths: Sequence[Path]
    options: ReadingOptions
    stations: Path | None = None
    has_steps: bool = False
    has_default_error: bool = False


@dataclass(frozen=True, eq=False)
class Observed:
    """``rows`` is a table as rows.py describes it."""

    rows: pd.DataFrame
    stations: pd.DataFrame  # those with a position, whether they have a row or not


def read_observed(
    sources: Sources, catalogue: Catalogue, wanted: Collection[str], notes: list[str]
) -> Observed:
    """Return all rows. Of measurement files, only those of the ``wanted`` variables are read."""
    doubts = Doubts()
    options = sources.options
    reader = TableReader(
        catalogue, options, doubts, notes, sources.has_steps, sources.has_default_error
    )
    parts, measured, refusals = [], [], []
    for path in sources.paths:
        trial = replace(reader, doubts=Doubts())
        headers: list[Header] = []
        try:
            headers = trial.headers(path)
        except InputError as refusal:
            refusals.append(refusal)
        if any(map(reader.is_own_kind, headers)):
            parts.append(reader.read(path, reader.headers(path)))
        else:
            measured.append(path)
    notes += doubts.messages()
    stations = pd.DataFrame(columns=list(POSITION), dtype=float)
    if measured:
        try:
            found = _measured(replace(sources, paths=measured), catalogue, wanted, notes)
        except NoHeaderError as error:
            if refusals:
                raise InputError(f"{refusals[0]} Nor is it a measurement file: {error}") from None
            raise
        except NoValuesError as error:
            raise InputError(
                f"{error} Those looked for are: {', '.join(wanted)}. To use another, map it to "
                "a variable, as with --map PM2.5=PM2_5_DRY or variables under [model]."
            ) from None
        stations = found.stations
        parts.append(found.rows)
    else:
        for name in (name for name in IDLE_SETTINGS if getattr(options, name) is not None):
            given = f"{name} under [observations]" if sources.has_steps else f"--set {name}"
            warn_no_effect(given, "each row of these tables is one value at one time")
        if sources.stations is not None:
            stations = read_stations(sources.stations, options, notes)
    return Observed(_with_listed_positions(pd.concat(parts, ignore_index=True), stations), stations)


def _measured(
    sources: Sources, catalogue: Catalogue, wanted: Collection[str], notes: list[str]
) -> Observed:
    fields = {label: catalogue.find(label) for label in wanted}
    unknown = [label for label, name in fields.items() if name is None]
    if unknown:
        raise InputError(
            f"the model has no variable for {unknown[0]}. It has: {catalogue.listing()}. "
            "Name it with variables under [model]."
        )
    request = Request([], optional=list(fields))
    read = read_at_stations(sources.paths, sources.stations, request, sources.options, notes)
    others = [
        name for name in read.found.offered if variable_key(name) not in map(variable_key, fields)
    ]
    if others:
        notes.append(
            f"The files also have {listing(others)}, which were not used. To use one, name its "
            "variable of the model among the variables, or map it to one."
        )
    readings = read.found.each_once(read.readings, notes)
    is_pollutant = readings["variable"].isin(
        [name for name in fields if plain_variable(name) in POLLUTANTS]
    )
    readings = without_impossible(readings, is_pollutant & (readings["value"] < 0), notes)
    offset, is_hourly = read.found.utc_offset, (readings["hours"] == 1).to_numpy()
    time = readings["time"].mask(is_hourly, readings["time"] - (offset or pd.Timedelta(0)))
    copied = ("file", "line", "station", "variable", "value", "unit", "hours")
    rows = new_rows(
        len(readings),
        **{name: readings[name].to_numpy() for name in copied},
        field=readings["variable"].map(fields).to_numpy(),
        time=time.to_numpy(),
        has_zone=is_hourly & (offset is not None),
        is_measured=True,
    )
    return Observed(rows, read.stations)


def _with_listed_positions(rows: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    """A row's own position goes before that of the list."""
    names = listed_names(rows["station"].unique(), stations, {})
    listed = stations.reindex(rows["station"].map(names))
    known = {
        role: np.where(rows[role].isna(), listed[role].to_numpy(float), rows[role])
        for role in POSITION
    }
    return rows.assign(**known)


def measurable(catalogue: Catalogue, fields: Collection[str]) -> list[str]:
    """Return the names under which measurement files may have these fields, or any mapped one."""
    names = [
        *catalogue.mapping,
        *map(catalogue.species, set(fields) - set(catalogue.mapping.values())),
    ]
    first_spellings = {variable_key(name): plain_variable(name) for name in reversed(names)}
    return sorted(first_spellings.values())
