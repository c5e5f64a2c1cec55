"""Decides which columns of a measurement table hold values, and what each of those belongs to."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from pykalman900.errors import InputError
from pykalman900.io.cells.numerals import is_stated
from pykalman900.io.doubts import Doubts, listing
from pykalman900.io.headers.accounts import Account, has_content, is_numeric
from pykalman900.io.headers.header import Header
from pykalman900.io.headers.headings import Heading
from pykalman900.io.headers.roles import IDENTIFIER, MEASUREMENT_ROLES, POSITION, STATION_ROLES
from pykalman900.io.layouts.request import Request
from pykalman900.io.names import POLLUTANTS, is_quantity, plain_variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.text import bare_key, name_key
from pykalman900.io.units import is_unmistakable, plain_unit

Form = Literal["long", "variables", "stations", "hours"]  # what a column of values belongs to

_HOUR = re.compile(r"(?:h|hr|hour|hora|he) ?_?(\d\d?)|(\d\d?)(?::00(?::00)?| ?h|時|时|시)", re.I)
_FLAG_OF_AN_HOUR = re.compile(r"(v|f|q|flag|status)\d\d?")
_FLAG_ENDINGS = ("flag", "status", "qc", "qcflag", "attributes", "cd")
_UNIT_ENDINGS = ("unit", "units")
_USUAL_KEYS = {role: keys for role, keys in MEASUREMENT_ROLES.items() if role not in POSITION}
_ROLE_KEYS = {key for keys in _USUAL_KEYS.values() for key in keys.split()}
_VALUE_ADVICE = 'Name it with the setting columns, like {value = "Reading"}.'


@dataclass(frozen=True)
class ValueColumn:
    """A column of values, with any further columns that belong to it alone."""

    index: int
    heading: Heading
    station: str = ""  # if the column has its own
    hour: int = 0  # as its heading counts it
    flag: int | None = None
    unit: int | None = None


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A measurement table's shape. Its header has the roles that turned out to hold."""

    header: Header
    form: Form
    columns: list[ValueColumn]
    account: Account

    @property
    def layout(self) -> str:
        """The agency's name, or words for the form."""
        general = {"long": "long table", "hours": "a column for each hour"}
        return self.header.agency.name or general.get(self.form, "wide table")


def arrange(
    header: Header, options: ReadingOptions, request: Request, doubts: Doubts
) -> Arrangement:
    """Find the table's form from its header and its first rows."""
    header.require_once("value")
    header = _without_shared_role(_without_shared_role(header, "flag"), "unit")
    header = _without_lone_axis(header, options)
    account = Account(header)
    agency = header.agency
    for index in header.columns_among(" ".join(agency.station_parts)):
        account.note(index, "a part of the station's name")
    for index in header.columns_among(agency.further_values):
        account.note(index, "values, where the columns before have none")
    spared = request.keys | {bare_key(label) for label in options.names or {}}
    usual_keys = MEASUREMENT_ROLES if "latitude" in header.roles else _USUAL_KEYS
    account.set_aside_irrelevant(usual_keys, options.ignore or (), spared)
    header = _with_roles_by_content(_with_area(header, account, spared), account, doubts)

    if "value" in header.roles:
        index = header.roles["value"]
        return Arrangement(header, "long", [ValueColumn(index, header.headings[index])], account)
    hours = _hour_columns(header, account, options, request, doubts)
    if hours:
        return Arrangement(header, "hours", _with_companions(header, hours, account), account)

    def is_variable(own: Heading) -> bool:
        return own.key in spared or is_quantity(own.label) or bool(agency.variable_for(own.key))

    columns = _columns_of_numbers(header, account, is_variable)
    if not columns:
        raise InputError(
            f"{header.place}, line {header.row.line}: no column holds numbers. {_VALUE_ADVICE}"
        )
    form = options.wide or agency.wide or _likely_form(header, columns, options, is_variable)
    if form == "long":
        return _with_sole_value(header, columns, account, doubts)
    if form == "hours":
        raise InputError(f'{header.place}: wide is "hours", but no headings count hours, like H01.')
    header = _without_idle_role(header, "variable" if form == "variables" else "station", account)
    if form == "stations":
        columns = [replace(column, station=column.heading.name) for column in columns]
    else:
        columns = _with_sites_above(header, columns)
    _refuse_twins(header, columns)
    return Arrangement(header, form, columns, account)


def _without_shared_role(header: Header, role: str) -> Header:
    """Where a wide table has several columns "status" or "unit", each serves the one before it."""
    if role not in header.roles or "value" in header.roles:
        return header
    keys = [own.key for own in header.headings]
    if keys.count(header.heading_of(role).key) == 1 and not header.agency.has_sites_above:
        return header
    return header.without(role)


def _without_lone_axis(header: Header, options: ReadingOptions) -> Header:
    """A column "Long" with no latitude beside it is no position. It may be a station."""
    axes = set(POSITION) & set(header.roles)
    if len(axes) != 1 or axes & set(options.columns or {}):
        return header
    return header.without(*axes)


def _with_area(header: Header, account: Account, spared: set[str]) -> Header:
    """A column "area" is a basin's if it holds numbers, and may else be a district."""
    for index in header.columns_among(STATION_ROLES["area"]):
        own = header.headings[index]
        is_basins = own.key not in spared and (own.key != "area" or own.unit)
        if "area" not in header.roles and is_basins and is_numeric(header.sample_of(index)):
            account.note_role(index, "area")
            return replace(header, roles=header.roles | {"area": index})
    return header


def _without_idle_role(header: Header, role: str, account: Account) -> Header:
    """The headings of a wide table say this, so the column cannot. It is named in a warning."""
    if role not in header.roles:
        return header
    account.reopen(header.roles[role])
    return header.without(role)


def _with_roles_by_content(header: Header, account: Account, doubts: Doubts) -> Header:
    """A column of pollutants or of units has that role, whatever it is called."""
    tests: dict[str, Callable[[str], bool]] = {
        "variable": lambda cell: plain_variable(cell) in POLLUTANTS and cell not in ("no", "No"),
        "unit": lambda cell: is_unmistakable(plain_unit(cell)),
    }
    has_variable_columns = any(is_quantity(header.headings[index].label) for index in account.open)
    if has_variable_columns and "value" not in header.roles:
        return header
    roles = dict(header.roles)
    of_text = [index for index in account.open if not is_numeric(header.sample_of(index))]
    for role, fits in tests.items():
        for index in of_text if role not in roles else ():
            cells = set(filter(is_stated, header.sample_of(index)))
            is_companion = header.headings[index].key in _ROLE_KEYS
            if cells and not is_companion and 2 * sum(map(fits, cells)) >= len(cells):
                name = header.headings[index].text
                roles[role] = index
                account.note_role(index, role)
                doubts.add(
                    header.place,
                    f"the column {name!r} was taken as the {role}, by what it holds. Say so with "
                    "the setting columns, or list it in the setting ignore.",
                )
                break
    return header if roles == header.roles else replace(header, roles=roles)


def _hour_columns(
    header: Header, account: Account, options: ReadingOptions, request: Request, doubts: Doubts
) -> list[ValueColumn]:
    """The columns whose headings count the hours of a day, if the rows are days."""
    names = {index: header.headings[index].label.partition("//")[0] for index in account.open}
    matches = {index: _HOUR.fullmatch(name) for index, name in names.items()}
    hours = {index: int(match[1] or match[2]) for index, match in matches.items() if match}
    are_plain_numbers = not hours
    if are_plain_numbers:
        hours = {index: int(name) for index, name in names.items() if re.fullmatch(r"\d\d?", name)}
    is_whole_day = sorted(hours.values()) in (list(range(24)), list(range(1, 25)))
    if not hours or max(hours.values()) > 24 or len(set(hours.values())) < len(hours):
        return []
    if options.wide is None:
        has_station = "station" in header.roles or options.station is not None
        could_be_stations = request.is_daily and not has_station
        if could_be_stations or (are_plain_numbers and not is_whole_day) or _has_clock(header):
            return []
        if not has_station and not header.agency.marks:
            doubts.add(
                header.place,
                f"the columns {listing([names[index] for index in hours], 3)} were taken as the "
                'hours of each day. Set wide to "hours" or to "stations" to say what they are.',
            )
    elif options.wide != "hours":
        return []
    for index in hours:
        account.note(index, "the values of that hour")
    return [ValueColumn(index, header.headings[index], hour=hour) for index, hour in hours.items()]


def _has_clock(header: Header) -> bool:
    """Whether the rows have times of day of their own."""
    if "hour" in header.roles:
        return True
    indices = [header.roles[role] for role in ("time", "date", "end") if role in header.roles]
    cells = [cell for index in indices for cell in header.sample_of(index)]
    return any(re.search(r"(?<![\d:])(?!0?0:00)\d\d?:\d\d", cell) for cell in cells)


def _columns_of_numbers(
    header: Header, account: Account, is_variable: Callable[[Heading], bool]
) -> list[ValueColumn]:
    """Text, identifiers and the names of roles stay open, and are named in a warning."""
    keys = {header.headings[index].key for index in account.open}
    columns = []
    for index in account.open:
        own, cells = header.headings[index], header.sample_of(index)
        endings = (end for end in (*_FLAG_ENDINGS, *_UNIT_ENDINGS) if own.key.endswith(end))
        stems = (own.key.removesuffix(end) for end in endings)
        if any(stem in keys for stem in stems) or not own.text:
            continue
        is_text = has_content(cells) and not is_numeric(cells)
        is_other = own.key in _ROLE_KEYS or bool(IDENTIFIER.fullmatch(own.label))
        has_own_unit = bool(own.unit) or header.agency.unit_for(own.key) is not None
        is_known = is_variable(own) or (has_own_unit and not is_text and own.key not in _ROLE_KEYS)
        if is_known or not (is_text or is_other):
            columns.append(ValueColumn(index, own))
    return _with_companions(header, columns, account)


def _with_companions(
    header: Header, columns: list[ValueColumn], account: Account
) -> list[ValueColumn]:
    """Give each column the flag and the unit that are named after it, or that follow it."""
    own_columns = {column.index: column for column in columns}
    free = {index: header.headings[index].key for index in account.open if index not in own_columns}
    by_key = {key: index for index, key in free.items()}
    completed = []
    for column in columns:
        named = [by_key.get(column.heading.key + ending) for ending in _FLAG_ENDINGS]
        named += [by_key.get(f"{letter}{column.hour:02}") for letter in "vf" if column.hour]
        flag = next((index for index in named if index is not None), None)
        units = (by_key.get(column.heading.key + ending) for ending in _UNIT_ENDINGS)
        unit = next((index for index in units if index is not None), None)
        for index in (column.index + 1, column.index + 2):
            key = free.get(index, "")
            if key in MEASUREMENT_ROLES["flag"].split() or _FLAG_OF_AN_HOUR.fullmatch(key):
                flag = index if flag is None else flag
            elif key in MEASUREMENT_ROLES["unit"].split():
                unit = index
            else:
                break
        for companion, what in ((flag, "flag"), (unit, "unit")):
            if companion is not None:
                account.note(companion, f"the {what} of one column's values")
        completed.append(replace(column, flag=flag, unit=unit))
    return completed


def _likely_form(
    header: Header,
    columns: list[ValueColumn],
    options: ReadingOptions,
    is_variable: Callable[[Heading], bool],
) -> Form:
    roles = header.roles
    if any(is_variable(column.heading) for column in columns):
        return "variables"
    has_station = "station" in roles or options.station is not None or header.agency.station_parts
    has_one_place = has_station or "latitude" in roles
    if has_one_place and ("variable" in roles or ("unit" in roles and len(columns) > 1)):
        return "long"
    units = {column.heading.unit for column in columns} - {""}
    is_one_variable = len(units) < 2 or all(map(is_unmistakable, units))
    return "stations" if is_one_variable and not has_one_place else "variables"


def _with_sole_value(
    header: Header, columns: list[ValueColumn], account: Account, doubts: Doubts
) -> Arrangement:
    """The table is a long one, whose column of values has no usual name."""
    names = [column.heading.text for column in columns]
    if len(columns) > 1:
        raise InputError(
            f"{header.place}, line {header.row.line}: the value could be in any of the columns "
            f'{listing(names)}. {_VALUE_ADVICE} If each is a variable, set wide to "variables".'
        )
    doubts.add(header.place, f"the column {names[0]!r} was taken as the value. {_VALUE_ADVICE}")
    account.note_role(columns[0].index, "value")
    header = replace(header, roles=header.roles | {"value": columns[0].index})
    return Arrangement(header, "long", columns, account)


def _with_sites_above(header: Header, columns: list[ValueColumn]) -> list[ValueColumn]:
    """A site's name may stand in the title, above the first of its columns."""
    has_twins = len({name_key(column.heading.name) for column in columns}) < len(columns)
    sites = header.title.sites(may_lack_label=header.agency.has_sites_above or has_twins)
    is_by_column = header.agency.has_sites_above or len(set(sites.values())) > 1
    if "station" in header.roles or not is_by_column or not sites:
        return columns
    named = []
    for column in columns:
        start = max((index for index in sites if index <= column.index), default=min(sites))
        named.append(replace(column, station=sites[start]))
    return named


def _refuse_twins(header: Header, columns: list[ValueColumn]) -> None:
    seen = set()
    for column in columns:
        identity = column.station, name_key(column.heading.name)
        if identity in seen:
            raise header.twice(identity[1])
        seen.add(identity)
