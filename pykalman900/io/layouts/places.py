"""The stations of a table's rows: their names, positions, heights, types and basins' areas."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.numerals import as_whole, decimal_mark, is_stated, read_numerals
from pykalman900.io.cells.sheet import Body
from pykalman900.io.cells.table import Table
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.header import Header
from pykalman900.io.text import clean_name, name_key
from pykalman900.io.units import convert_units, is_known, plain_unit, without_datum

SWAPPED = "Are latitude and longitude swapped? Mend the file, or set swap_coordinates."
PLACE_FACTS = ("latitude", "longitude", "elevation", "type", "area")
_LIMITS = {"latitude": (-90, 90), "longitude": (-180, 360)}
_SIZES = {"elevation": ("m", -450, 9000), "area": ("km2", 1e-6, 1e7)}  # the unit, and the limits
_SEXAGESIMAL = re.compile(
    r"([-+]?\d{1,3}(?:[.,]\d+)?)\s*[°º]?\s*(?:(\d\d?(?:[.,]\d+)?)\s*['\u2032]\s*)?"
    r"(?:(\d\d?(?:[.,]\d+)?)\s*(?:\"|''|\u2033)\s*)?([NSEW]?)"
)
_SOUTH_OR_WEST = re.compile(r"(°|deg(rees?)?)?[ ._]*(s|w|south|west)", re.IGNORECASE)
# The first that a station's own word for its type contains.
_TYPES = {
    "traffic": "traf|tráf|roadside|kerbside|verkehr",
    "industrial": "industri",
    "rural": "rural",
    "suburban": "suburb",
    "background": "background|fondo|fond|hintergrund",
}


def station_names(header: Header, table: Table) -> Labels | None:
    """Return each row's station, or None if no column names it."""
    parts = [
        _padded(table.names(header.columns_among(keys)[0]), digits)
        for keys, digits in header.agency.station_parts.items()
    ]
    if parts:
        names = parts[0]
        for part in parts[1:]:
            names = names.joined(part, "{}-{}".format)
        return names
    if "station" not in table:
        return None
    if "code" not in table:
        return table.names("station")
    codes = table.labels("code").map(lambda code: as_whole(code) if is_stated(code) else "")
    names = _told_apart(table.labels("station").map(clean_name), codes)
    table.require(~names.is_blank(), "station", "is empty.")
    return names


def _padded(part: Labels, digits: int) -> Labels:
    """A spreadsheet drops the zeros in front."""
    return part.map(lambda text: as_whole(text).zfill(digits))


def _told_apart(names: Labels, codes: Labels) -> Labels:
    """A station with no name goes by its code, and one whose name is another's too by both."""
    codes_of: dict[str, set[str]] = {}
    for name, code in names.pairs_with(codes):
        codes_of.setdefault(name, set()).update({code} - {""})

    def full_name(name: str, code: str) -> str:
        return f"{name} ({code})" if name and code and len(codes_of[name]) > 1 else name or code

    return names.joined(codes, full_name)


def table_of_facts(table: Table, facts: Mapping[str, list[str]]) -> Table:
    """Return what a title states as a table of its own, with a row for each station."""
    columns = {
        at: pa.chunked_array([cells], pa.string()) for at, cells in enumerate(facts.values())
    }
    body = Body(columns, np.full(len(columns[0]), table.header.line))
    return Table(table.sheet, table.header, {role: at for at, role in enumerate(facts)}, body)


def places_in(
    table: Table, names: Labels, units: Mapping[str, str], swap: bool | None, doubts: Doubts
) -> pd.DataFrame:
    """Return each row's checked position, and what else the table has of its station.

    The elevation is in m and the area in km2. ``units`` has their units in the table, if stated.
    """
    places = pd.DataFrame(index=pd.Index(names.to_array(), dtype=object, name="station"))
    columns = ("longitude", "latitude") if swap else ("latitude", "longitude")
    if all(column in table for column in columns):
        for role, column in zip(_LIMITS, columns, strict=True):
            places[role] = _checked_degrees(table, role, column, units.get(column, ""))
    for role in (role for role in _SIZES if role in table):
        places[role] = _size(table, role, units.get(role, ""), doubts)
    if "type" in table:
        places["type"] = table.labels("type").map(_plain_type).to_array()
    return places


def degrees_in(labels: Labels, unit: str = "") -> tuple[Array, Array]:
    """Return each cell's degrees, and whether it is unreadable. It may have minutes and seconds.

    ``unit`` is that of the heading, which may name the hemisphere.
    """
    numerals = read_numerals(labels.texts, decimal_mark(labels.texts), small=True)
    values = numerals.values.copy()
    values[numerals.is_unreadable] = list(map(_sexagesimal, labels.texts[numerals.is_unreadable]))
    if _SOUTH_OR_WEST.fullmatch(unit):
        values = -np.abs(values)
    return values[labels.codes], (numerals.is_unreadable & np.isnan(values))[labels.codes]


def _sexagesimal(text: str) -> float:
    match = _SEXAGESIMAL.fullmatch(re.sub(r"^(\S+) (\d\d?) ([\d.,]+)", r"\1°\2'\3''", text))
    if match is None:
        return np.nan
    degrees, minutes, seconds = (
        float((own or "0").replace(",", ".")) for own in match.groups()[:3]
    )
    if max(minutes, seconds) >= 60:
        return np.nan
    size = abs(degrees) + minutes / 60 + seconds / 3600
    return -size if text.startswith("-") or match[4] in ("S", "W") else size


def _checked_degrees(table: Table, role: str, column: str, unit: str) -> Array:
    degrees, is_unreadable = degrees_in(table.labels(column), unit)
    table.require(~is_unreadable, column, "is not a plain number. Write it like -33.45.")
    table.require(~np.isnan(degrees), column, "is missing.")
    least, most = _LIMITS[role]
    is_outside = (degrees < least) | (degrees > most)
    if is_outside.any():
        row = int(is_outside.argmax())
        may_be_swapped = role == "latitude" and abs(degrees[row]) <= 360
        raise InputError(
            f"{table.place}, line {table.lines[row]}: {role} {degrees[row]:g} is outside "
            f"{least}..{most}. {SWAPPED if may_be_swapped else 'Use decimal degrees.'}"
        )
    return degrees


def _size(table: Table, role: str, unit: str, doubts: Doubts) -> Array:
    """A run does not stand or fall by these, so one that cannot be right is only left out."""
    target, least, most = _SIZES[role]
    labels = table.labels(role)
    endings = {re.sub(r"^[-+\d.,]+ ?", "", text) for text in labels.texts if text}
    if len(endings) == 1 and is_known(plain_unit(min(endings))):  # as in "432 km2"
        unit = endings.pop()
        labels = labels.map(lambda text: text.removesuffix(unit).strip())
    mark = decimal_mark(labels.texts)
    if mark is None and not table.sheet.may_group_by_points:
        mark = "."
    numerals = read_numerals(labels.texts, mark)
    values = numerals.values[labels.codes]
    try:
        values = convert_units(values, role, without_datum(unit) or target, target)
    except InputError:
        table.doubt(0, role, f"is in {unit!r}, and was left out. Give it in {target}.", doubts)
        return np.full(len(values), np.nan)
    is_odd = numerals.is_unreadable[labels.codes] | (values < least) | (values > most)
    if is_odd.any():
        problem = f"was left out. Give it as a plain number from {least:g} to {most:g} {target}."
        table.doubt(int(is_odd.argmax()), role, problem, doubts)
    return np.where(is_odd, np.nan, values)


def _plain_type(text: str) -> str:
    key = name_key(text)
    return next((plain for plain, words in _TYPES.items() if re.search(words, key)), key)
