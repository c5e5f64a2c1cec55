"""Which station each row of a measurement table belongs to, and where the table says that it is."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pykalman900.errors import InputError
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.numerals import is_stated
from pykalman900.io.cells.table import Table
from pykalman900.io.headers.header import Header
from pykalman900.io.layouts.columns import Arrangement
from pykalman900.io.layouts.findings import Findings
from pykalman900.io.layouts.places import (
    PLACE_FACTS,
    degrees_in,
    places_in,
    station_names,
    table_of_facts,
)
from pykalman900.io.options import ReadingOptions
from pykalman900.io.text import clean_name

_YEAR_OR_MONTH = re.compile(
    r"(19|20)\d\d([-_]?\d\d){0,2}|jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|(sep|sept|september|oct|october|nov|november|dec|december)",
    re.IGNORECASE,
)


def stations_of(
    arrangement: Arrangement, table: Table, options: ReadingOptions, findings: Findings
) -> Labels:
    """Return each row's station, and add to the findings what else the table says of it."""
    header = arrangement.header
    names = station_names(header, table)
    if names is None:
        name = clean_name(options.station or header.title.fact("station") or header.sheet.name)
        names = Labels.repeating(name, len(table))
        _add_other_name(name, header.sheet.name, findings)
        is_used = not arrangement.columns[0].station and options.station is None
        if is_used and _YEAR_OR_MONTH.fullmatch(name):
            remark = f"it names no station, and was taken as one called {name!r}. Set station."
            findings.doubts.add(header.place, remark, kind="a date as a station")
    for role in (role for role in ("code", "aliases") if role in table):
        for name, other in names.pairs_with(table.labels(role)):
            _add_other_name(name, other, findings)
    for expression in header.agency.station_aliases:
        for name in names.texts:
            for other in re.findall(expression, name):
                _add_other_name(name, other, findings)
    try:
        findings.places += _places_in_rows(header, table, names, options, findings)
        findings.places += _places_in_title(arrangement, table, names, options, findings)
    except InputError as error:  # a list of stations may make these needless
        remark = f"its positions were left out. {error}"
        findings.doubts.add(header.place, remark, kind="positions")
    return names


def _add_other_name(name: str, other: str, findings: Findings) -> None:
    others = findings.other_names.setdefault(name, [])
    if other not in ("", name, *others):
        others.append(other)


def _places_in_rows(
    header: Header, table: Table, names: Labels, options: ReadingOptions, findings: Findings
) -> list[pd.DataFrame]:
    """Each station's first position, which is checked, and any others, which show a move."""
    units = {role: header.heading_of(role).unit for role in PLACE_FACTS}
    if "latitude" not in table or "longitude" not in table:
        if "area" not in table:
            return []
        is_first = ~pd.Series(names.codes).duplicated().to_numpy()
        return [places_in(table.rows(is_first), names[is_first], units, None, findings.doubts)]
    north, east = table.labels("latitude"), table.labels("longitude")
    rows = pd.DataFrame({"station": names.codes, "north": north.codes, "east": east.codes})
    has_position = north.test(is_stated) & east.test(is_stated)
    distinct = rows[has_position].drop_duplicates()
    is_first = np.zeros(len(table), bool)
    is_first[distinct.drop_duplicates("station").index] = True
    if not is_first.any():
        return []
    swap = options.swap_coordinates
    firsts = places_in(table.rows(is_first), names[is_first], units, swap, findings.doubts)
    later = distinct.index[~is_first[distinct.index]].to_numpy()
    if not len(later):
        return [firsts]
    axes = [
        degrees_in(north[later].compact(), units["latitude"])[0],
        degrees_in(east[later].compact(), units["longitude"])[0],
    ]
    columns = dict(zip(("latitude", "longitude"), axes[::-1] if swap else axes, strict=True))
    return [firsts, pd.DataFrame(columns, pd.Index(names[later].to_array(), dtype=object)).dropna()]


def _places_in_title(
    arrangement: Arrangement,
    table: Table,
    names: Labels,
    options: ReadingOptions,
    findings: Findings,
) -> list[pd.DataFrame]:
    title = arrangement.header.title
    stated: dict[str, dict[str, str | None]] = {}
    for column in arrangement.columns:
        if column.station and column.station not in stated:
            stated[column.station] = {role: title.above(role, column.index) for role in PLACE_FACTS}
    if len(stated) <= 1 and len(names.texts) == 1:
        name = next(iter(stated), names.texts[0])
        above = stated.get(name, {})
        stated = {name: {role: above.get(role) or title.fact(role) for role in PLACE_FACTS}}
    for name in (name for name in names.texts if name in title.stations):
        stated[name] = {role: title.stations[name].get(role) for role in PLACE_FACTS}
    located = {name: own for name, own in stated.items() if own["latitude"] and own["longitude"]}
    located = located or {name: own for name, own in stated.items() if own["area"]}
    if not located:
        return []
    facts = {
        role: [own[role] or "" for own in located.values()]
        for role in PLACE_FACTS
        if any(own[role] for own in located.values())
    }
    units = {role: title.unit_of(role) for role in facts}
    own_names, swap = Labels.of_texts(list(located)), options.swap_coordinates
    return [places_in(table_of_facts(table, facts), own_names, units, swap, findings.doubts)]
