"""Lists of stations, and which of their entries the measurement files mean."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.errors import InputError
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.numerals import as_whole
from pykalman900.io.cells.sheet import Sheet
from pykalman900.io.cells.table import Table
from pykalman900.io.doubts import Doubts, listing
from pykalman900.io.headers.accounts import Account, ColumnFate
from pykalman900.io.headers.files import sole_header
from pykalman900.io.headers.header import Header, Purpose, find_header, no_header
from pykalman900.io.headers.roles import POSITION, STATION_ROLES
from pykalman900.io.headers.station_lists import STATION_LISTS
from pykalman900.io.layouts.places import PLACE_FACTS, SWAPPED, degrees_in, places_in, station_names
from pykalman900.io.options import ReadingOptions
from pykalman900.io.text import bare_key, clean_name, name_key

_HEADER_ADVICE = (
    "Name its columns with the setting station_columns, like "
    '{station = "Ort", latitude = "Breite", longitude = "Länge"}.'
)
_COLUMN_ADVICE = (
    "Give a column its role with the setting station_columns, or list it in the setting ignore."
)


def find_list(
    ways: list[Sheet], options: ReadingOptions, needed: Sequence[str] = POSITION
) -> Header | None:
    """Return the header of a list of stations that has the needed roles, if the table is one."""

    def is_complete(header: Header) -> bool:
        has_name = "station" in header.roles or bool(header.agency.station_parts)
        return has_name and set(needed) <= set(header.roles)

    purpose = Purpose(STATION_ROLES, needed or ["station"], is_complete, STATION_LISTS)
    return find_header(ways, purpose, options.station_columns)


def read_stations(
    path: Path,
    options: ReadingOptions | None = None,
    notes: list[str] | None = None,
    needed: Sequence[str] = POSITION,
    advice: str = "",
) -> pd.DataFrame:
    """The needed columns, by default latitude and longitude in degrees, indexed by station.

    Where the list has them, there are also ``elevation`` in m, ``type``, the ``area`` of a gauge's
    basin in km2, and ``aliases``. ``attrs["agency"]`` names the list's publisher, or is empty.
    ``advice`` says how to mend the columns of a list that no setting applies to.
    """
    options, doubts = options or ReadingOptions(), Doubts()

    def find(ways: list[Sheet], _: Sequence[list[str]]) -> Header:
        header = find_list(ways, options, needed)
        if header is None:
            raise no_header(ways, ["station", *needed], advice or _HEADER_ADVICE)
        return header

    header = sole_header(path, options.encoding, find, doubts)
    stations, _ = stations_under(
        header, options, doubts, has_positions="latitude" in needed, advice=advice
    )
    if notes is not None:
        notes += doubts.messages()
    return stations


def stations_under(
    header: Header,
    options: ReadingOptions,
    doubts: Doubts,
    has_positions: bool = True,
    advice: str = "",
) -> tuple[pd.DataFrame, list[ColumnFate]]:
    """Return the stations of a list, and what became of each of its columns."""
    for role in ("station", *POSITION):
        header.require_once(role)
    account = Account(header)
    if not has_positions:
        header = header.without(*POSITION)
    parts = header.columns_among(" ".join(header.agency.station_parts))
    naming = header.columns_among(
        f"{STATION_ROLES['station']} {header.agency.roles.get('aliases', '')}"
    )
    other_names = [
        index for index in naming if index in account.open or index == header.roles.get("aliases")
    ]
    for index in other_names:
        account.note_role(index, "aliases")
    for index in parts:
        account.note(index, "a part of the station's name")
    account.set_aside_irrelevant({}, options.ignore or ())
    table = header.read([*parts, *other_names, *account.to_check()], doubts)
    if header.agency.name and has_positions:
        table = _with_positions(table, doubts)
    if not len(table):
        raise InputError(f"{header.place} lists no station.")

    names = _names(header, table, other_names, options)
    units = {
        role: header.heading_of(role).unit or header.agency.unit_for(role) or ""
        for role in PLACE_FACTS
    }
    places = places_in(table, names, units, options.swap_coordinates, doubts)
    if has_positions:
        _doubt_unlikely(table, places, doubts)
    if "cell" in table:
        places["cell"] = table.labels("cell").to_array()
    stations = places[~_are_repeats(header, table, places, doubts)].copy()
    aliases = _aliases(header, table, names, other_names)
    if aliases:
        stations["aliases"] = [aliases.get(name_key(name), ()) for name in stations.index]
    stations.attrs["agency"] = header.agency.name
    return stations, account.close(table, advice or _COLUMN_ADVICE, doubts)


def _with_positions(table: Table, doubts: Doubts) -> Table:
    """An agency's list is not the user's to mend, so a station with no position is left out."""
    is_lost = np.zeros(len(table), bool)
    for role in POSITION:
        is_lost |= np.isnan(degrees_in(table.labels(role))[0])
    if is_lost.any():
        remark = (
            f"{is_lost.sum():,} stations have no position, and were left out. Add it to use them."
        )
        doubts.add(table.place, remark, int(table.lines[is_lost.argmax()]))
    return table.rows(~is_lost)


def _names(header: Header, table: Table, other_names: list[int], options: ReadingOptions) -> Labels:
    """Of columns such as "name" and "code", the first that tells all stations apart."""
    is_settled = header.heading_of("station").key in ("station", "site") or options.station_columns
    if not is_settled and not header.agency.name:
        for index in (header.roles["station"], *other_names):
            labels = table.labels(index)
            if len(set(map(name_key, labels.texts)) - {""}) == len(table):
                return table.names(index)
    names = station_names(header, table)
    assert names is not None
    return names


def _are_repeats(header: Header, table: Table, places: pd.DataFrame, doubts: Doubts) -> np.ndarray:
    """Which rows name a station again. Only in an agency's list may its position differ."""
    keys = places.index.map(name_key)
    is_repeat = keys.duplicated()
    rows = places.filter([*POSITION, "cell"]).assign(key=keys)
    differs = is_repeat & ~rows.duplicated().to_numpy()
    if differs.any() and not header.agency.name:
        table.refuse(differs, "station", "is listed twice.")
    if differs.any():
        names = listing(list(places.index[differs].unique()))
        remark = f"the first position of {names} was kept. Remove it if a later one is right."
        doubts.add(table.place, remark, int(table.lines[differs.argmax()]))
    return np.asarray(is_repeat)


def _doubt_unlikely(table: Table, places: pd.DataFrame, doubts: Doubts) -> None:
    north, east = places["latitude"].to_numpy(), places["longitude"].to_numpy()
    away = np.hypot(north - np.median(north), east - np.median(east))
    away_if_swapped = np.hypot(east - np.median(north), north - np.median(east))
    is_odd = ((away > 5) & (away_if_swapped < away / 5)) | ((north < -60) & (np.abs(east) < 60))
    if is_odd.any():
        table.doubt(int(is_odd.argmax()), "latitude", f"is an unlikely place. {SWAPPED}", doubts)


def _aliases(
    header: Header, table: Table, names: Labels, other_names: list[int]
) -> dict[str, tuple[str, ...]]:
    """The other names of each station, by the key of its own."""
    columns = [table.labels(index).to_array() for index in other_names]
    if header.agency.station_parts:  # other files run the parts together
        columns.append(names.map(bare_key).to_array())
    if other_names and "station" in table:
        columns.append(table.labels("station").to_array())
    aliases: dict[str, dict[str, None]] = {}
    for column in columns:
        for name, alias in zip(names.to_array(), map(clean_name, column), strict=True):
            if alias not in ("", name):
                aliases.setdefault(name_key(name), {})[alias] = None
    return {key: tuple(own) for key, own in aliases.items()}


def listed_names(
    names: Iterable[str], stations: pd.DataFrame, other_names: Mapping[str, Sequence[str]]
) -> dict[str, str | None]:
    """Return the listed station that each name means, or None.

    A name may be one of the station's aliases, unless another has it too. ``other_names`` are
    tried in its place. Zeros in front of a number do not count.
    """
    meant: dict[str, set[str]] = {}
    for station, aliases in stations.get("aliases", pd.Series(dtype=object)).items():
        for alias in aliases:
            meant.setdefault(name_key(alias), set()).add(station)
    meant |= {name_key(station): {station} for station in stations.index}
    unpadded: dict[str, set[str]] = {}
    for key in filter(str.isdecimal, meant):
        unpadded.setdefault(key.lstrip("0"), set()).update(meant[key])

    def listed(name: str) -> str | None:
        for key in map(name_key, (name, *other_names.get(name, ()))):
            found = meant.get(key) or unpadded.get(as_whole(key).lstrip("0"), set())
            if len(found) == 1:
                return next(iter(found))
        return None

    return {name: listed(name) for name in names}
