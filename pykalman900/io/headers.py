"""Finds the header of a measurement table, and what each of its columns is."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from pykalman900.errors import InputError
from pykalman900.io.names import MEASURED, plain_variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.sheets import Sheet
from pykalman900.io.tables import opening
from pykalman900.io.text import clean_name, name_key
from pykalman900.io.units import is_unmistakable, plain_unit

# The names of each role, without spaces and signs. Of several in one header, the first counts.
_ROLES = {
    "time": "time local datetimelocal datetimebegin datetime timestamp start starttime timestart "
    "begin utc datetimeutc timeutc hora horahhmm",
    "end": "datetimeend end endtime timeend hourending timeending",
    "date": "date fecha fechayymmdd datelocal",
    "year": "year yr",
    "month": "month mnth",
    "day": "day dy",
    "hour": "hour hr",
    "minute": "minute",
    "station": "station airqualitystationeoicode airqualitystation stationname site sitename "
    "location locationname estacion estación stationid siteid locationid",
    "variable": "variable parameter airpollutant pollutant species",
    "value": "value concentration registrosvalidados",
    "preliminary": "registrospreliminares",
    "unvalidated": "registrosnovalidados",
    "unit": "unit units unitofmeasurement",
    "validity": "validity valid isvalid",
    "flag": "flag status qc qcflag quality",
    "averaging": "averagingtime",
    "latitude": "latitude lat",
    "longitude": "longitude lon lng long",
}
_CLOCK_REMARK = re.compile(r"^(time|date|datetime|hour) ?[(\[].*[)\]]$")  # as in "Time (UTC)"
_PLAIN = {"time", "station", "variable", "value"}
_SIGNS = {
    "EEA": "airpollutant",
    "SINCA": "registrosvalidados",
    "OpenAQ": "attribution",
    "OpenAQ archive": "sensorsid",
    "Beijing": "wspm",
    "CAMELS": "obsrun",
}
_OPENAQ_CLOCKS = [{"utc", "local"}, {"datetimeutc", "datetimelocal"}]
_BEIJING = ("PM2.5", "PM10", "SO2", "NO2", "CO", "O3")


@dataclass(frozen=True)
class Series:
    """A column of values in a wide table."""

    index: int
    label: str  # a variable, or a station
    unit: str
    station: str = ""
    status: int | None = None  # the indices of its own further columns
    units: int | None = None


@dataclass(frozen=True, eq=False)
class Header:
    """The line that names a sheet's columns, with what stands above it."""

    sheet: Sheet
    line: int
    fields: list[str]
    above: list[list[str]]
    layout: str
    roles: dict[str, int]
    series: list[Series]  # empty for a long table
    by_station: bool  # the series are stations

    @property
    def title(self) -> str:
        """The text above the header, as one line."""
        return " ".join(cell for row in self.above for cell in row)


def _bare(field: str) -> str:
    return re.sub(r"[\W_]", "", name_key(field))


def find_header(ways: list[Sheet], options: ReadingOptions, wanted: Collection[str]) -> Header:
    """The best row: a title may have a cell such as "Date" too, but fewer known ones."""
    found = []
    for sheet in ways:
        head = sheet.head()
        for number, (line, fields) in enumerate(head):
            above = [row for _, row in head[:number]]
            header = _as_header(sheet, line, fields, above, options, wanted)
            if header:
                found.append(header)
    if found:
        return max(found, key=lambda header: (len(header.roles), len(header.series)))
    if options.columns:
        raise InputError(
            f"{ways[0].place} has no header with a time, a value and the columns "
            f"{', '.join(options.columns.values())}: {opening(ways[0])}. Check the setting columns."
        )
    raise InputError(
        f"{ways[0].place} has no header with the columns of a known layout, such as (time, "
        "station, "
        f"variable, value): {opening(ways[0])}. Name its columns with the setting columns, like "
        '{time = "Zeit", station = "Ort", value = "Wert"}.'
    )


def _as_header(
    sheet: Sheet,
    line: int,
    fields: list[str],
    above: list[list[str]],
    options: ReadingOptions,
    wanted: Collection[str],
) -> Header | None:
    exact = [name_key(field) for field in fields]
    keys = [_bare(split_unit(_CLOCK_REMARK.sub(r"\1", field))[0]) for field in exact]
    roles: dict[str, int] = {}
    role: str
    for role, name in (options.columns or {}).items():
        if name_key(name) not in exact:
            return None
        roles[role] = exact.index(name_key(name))
    for role, names in _ROLES.items():
        free = [
            name
            for name in names.split()
            if name in keys and keys.index(name) not in roles.values()
        ]
        if free and role not in roles:
            roles[role] = keys.index(free[0])
    dated = {"time", "date", "end"} & set(roles) or {"year", "month", "day"} <= set(roles)
    if not dated or len(fields) < 2:
        return None
    if set(exact) >= _PLAIN and not options.columns:  # its time is whole, whatever else it has
        roles = {
            r: i
            for r, i in roles.items()
            if r not in ("date", "year", "month", "day", "hour", "end")
        }
    layout = next((name for name, sign in _SIGNS.items() if sign in keys), "")
    if not layout and "parameter" in keys and any(pair <= set(keys) for pair in _OPENAQ_CLOCKS):
        layout = "OpenAQ"
    if "value" in roles:
        twice = exact[roles["value"]]
        if exact.count(twice) > 1:
            raise InputError(f"{sheet.place}, line {line}: the column {twice!r} is there twice.")
        return Header(sheet, line, fields, above, layout or "long table", roles, [], False)

    series = _series(fields, keys, above, set(roles.values()))
    if keys[:2] == ["date", "time"] and keys[3:4] == ["status"] and "station" not in roles:
        layout = "UK-AIR flat file" if "unit" in keys else "UK-AIR"
    if any(column.status is not None for column in series) and layout.startswith("UK-AIR"):
        roles = {role: index for role, index in roles.items() if role not in ("flag", "unit")}
    else:
        series = [Series(column.index, column.label, column.unit) for column in series]
    if {"year", "month", "day", "hour", "station"} <= set(roles) and "unit" not in roles:
        series = [
            Series(s.index, s.label, s.unit or "ug/m3" * (plain_variable(s.label) in _BEIJING))
            for s in series
            if s.label != "No" and (s.index > 0 or keys[0] != "no")  # that is the row number
        ]
    if layout == "Beijing":
        series = [s for s in series if _is_variable(s.label, wanted)]
    variables = "station" in roles or any(_is_variable(s.label, wanted) for s in series)
    variables |= layout.startswith("UK-AIR") or options.station is not None
    if not series or (
        not variables
        and all(re.match(r"[-\d/:. ]+\d:\d\d|\d+[-/.]\d+[-/.]", s.label) for s in series)
    ):
        return None
    return Header(sheet, line, fields, above, layout or "wide table", roles, series, not variables)


def _is_variable(label: str, wanted: Collection[str]) -> bool:
    return plain_variable(label) in MEASURED or name_key(label) in wanted


def _series(
    fields: list[str], keys: list[str], above: list[list[str]], taken: set[int]
) -> list[Series]:
    """In UK-AIR's tables, a site's name stands above the first of its columns."""
    rows = [row for row in above if "".join(row).strip()]
    named = [row for row in rows if _bare(row[0]) == "sitename"] or rows[-1:]
    sites, site, series = named[0] if named else [], "", []
    aside = {name for names in _ROLES.values() for name in names.split()}
    for index, (field, key) in enumerate(zip(fields, keys, strict=True)):
        if index in taken or key in aside or not field.strip():
            continue
        site = clean_name(sites[index]) if index < len(sites) and sites[index].strip() else site
        status = index + 1 if keys[index + 1 : index + 2] == ["status"] else None
        units = index + 2 if keys[index + 1 : index + 3] == ["status", "unit"] else None
        series.append(Series(index, *split_unit(field), site, status, units))
    return series


def split_unit(field: str) -> tuple[str, str]:
    """Split a field like "CO (mg/m3)" into a name and a unit."""
    field = clean_name(field)
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", field)
    if match:
        known = plain_variable(match[1]) in MEASURED and plain_variable(field) not in MEASURED
        if known or is_unmistakable(plain_unit(match[2])):
            return match[1], plain_unit(match[2])
    match = re.fullmatch(r"(.+?)[ _,]+(\S+)", field)
    if match and is_unmistakable(plain_unit(match[2])):
        return match[1], plain_unit(match[2])
    return field, ""
