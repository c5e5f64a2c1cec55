"""Finds a table's header, its agency, and the column of each role. Every route comes here."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pykalman900.errors import InputError
from pykalman900.io.cells.numerals import is_numeral
from pykalman900.io.cells.sheet import Row, Sheet
from pykalman900.io.cells.table import Table
from pykalman900.io.cells.times import is_time
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.agency import NO_AGENCY, Agency, is_among
from pykalman900.io.headers.headings import Heading, heading, with_any_unit, zone_in
from pykalman900.io.headers.titles import Title
from pykalman900.io.text import name_key
from pykalman900.io.units import is_known, plain_unit

_MOST_ROWS_OF_UNITS = 2
_LIKE_A_UNIT = re.compile(r"-+|[(\[].*[)\]]|.*(yy|hh|utc|gmt|deg|[%°]).*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Purpose:
    """What a table is read for, and so which columns it may have and must have."""

    roles: Mapping[str, str]  # with the usual keys of each
    anchors: Sequence[str]  # the header has one of these roles, and its cells have digits
    is_complete: Callable[[Header], bool]
    agencies: Sequence[Agency] = ()
    has_units_in_brackets: bool = False  # whatever stands there, as no heading is a name

    @functools.cached_property
    def anchor_keys(self) -> set[str]:
        """The keys by which a row may be a header."""
        tables = [self.roles, *(agency.roles for agency in self.agencies)]
        names = [table.get(role, "") for table in tables for role in self.anchors]
        return set(" ".join(names).split())


@dataclass(frozen=True, eq=False)
class Header:
    """The line that names a sheet's columns, with what stands above and just below it."""

    sheet: Sheet
    row: Row
    headings: list[Heading]
    title: Title
    agency: Agency
    roles: dict[str, int]
    last_line: int  # its own, or that of a row of units
    sample: list[list[str]]  # the first rows below that

    @property
    def place(self) -> str:
        """The file, and any sheet, for messages."""
        return self.sheet.place

    def heading_of(self, role: str) -> Heading:
        """Return the heading of a role's column, which is empty if there is none."""
        return self.headings[self.roles[role]] if role in self.roles else heading("")

    def without(self, *roles: str) -> Header:
        """Return this header with no column in these roles."""
        kept = {role: index for role, index in self.roles.items() if role not in roles}
        return replace(self, roles=kept)

    def columns_among(self, keys: str) -> list[int]:
        """Return the columns that have one of a list of keys, in the order of that list."""
        found = [
            index
            for key in keys.split()
            for index, own in enumerate(self.headings)
            if is_among(own.key, key) or is_among(own.full_key, key)
        ]
        return list(dict.fromkeys(found))

    def sample_of(self, index: int) -> list[str]:
        """Return the first cells of a column."""
        return self._sample_columns[index] if index < len(self._sample_columns) else []

    @functools.cached_property
    def _sample_columns(self) -> list[list[str]]:
        columns = itertools.zip_longest(*self.sample, fillvalue="")
        return [list(map(str.strip, column)) for column in columns]

    def read(self, further: Collection[int], doubts: Doubts) -> Table:
        """Read the columns that have a role, and some further ones."""
        return Table.read(self.sheet, self.row, self.last_line, self.roles, further, doubts)

    def require_once(self, role: str) -> None:
        """Refuse a header that has this role's very name twice."""
        keys = [name_key(field) for field in self.row.fields]
        if role in self.roles and keys.count(keys[self.roles[role]]) > 1:
            raise self.twice(keys[self.roles[role]])

    def twice(self, name: str) -> InputError:
        """Return the refusal of a name that two columns have."""
        return InputError(
            f"{self.place}, line {self.row.line}: the column {name!r} is there twice."
        )


def find_header(
    ways: Sequence[Sheet],
    purpose: Purpose,
    chosen: Mapping[Any, str] | None = None,
    spared: Collection[str] = (),
    title_above: Sequence[list[str]] = (),
) -> Header | None:
    """Return the best row: a title may have a cell such as "Date" too, but fewer known ones.

    ``chosen`` has the user's headers for some roles. A column whose key is ``spared`` gets no other
    role. ``title_above`` is that of a table which stands higher in the same file.
    """
    found = []
    for sheet in ways:
        head = sheet.head()
        for number, row in enumerate(head):
            if _may_be_header(sheet, row, purpose, chosen or {}):
                title = Title([*title_above, *(own.fields for own in head[:number])])
                header = _as_header(sheet, head[number:], title, purpose, chosen or {}, spared)
                is_prose = sheet.splits_at_spaces and not _leads_data(header, purpose)
                if purpose.is_complete(header) and not (is_prose and len(header.roles) < 3):
                    found.append(header)

    def merit(header: Header) -> tuple[bool, int]:
        return _leads_data(header, purpose), len(header.roles)

    return max(found, key=merit, default=None)


class NoHeaderError(InputError):
    """A table has no header that the reader can use."""


def no_header(ways: Sequence[Sheet], columns: Iterable[str], advice: str = "") -> InputError:
    """Return the refusal of a table in which ``find_header`` found none with these columns."""
    sheet, listed = ways[0], ", ".join(dict.fromkeys(columns))
    problem = f"{sheet.place} has no header with the columns ({listed}): {sheet.opening()}."
    return NoHeaderError(f"{problem} {advice}".rstrip())


def _may_be_header(sheet: Sheet, row: Row, purpose: Purpose, chosen: Mapping[str, str]) -> bool:
    if len(row.fields) < 2:
        return False
    if sheet.splits_at_spaces and re.search("[,;\t|]", "".join(row.fields)):
        return False
    if chosen:
        return all(_place_of(name, row.fields) is not None for name in chosen.values())
    words = (field for field in set(row.fields) if field and not field[0].isdigit())
    headings = map(heading, words)
    if purpose.has_units_in_brackets:
        headings = map(with_any_unit, headings)
    return any(own.key in purpose.anchor_keys for own in headings)


def _place_of(name: str, fields: list[str]) -> int | None:
    """The column that the user means, whose unit may be left off."""
    for names in (fields, (heading(field.lstrip("# ")).label for field in fields)):
        keys = [name_key(own) for own in names]
        if name_key(name) in keys:
            return keys.index(name_key(name))
    return None


def _as_header(
    sheet: Sheet,
    rows: list[Row],
    title: Title,
    purpose: Purpose,
    chosen: Mapping[str, str],
    spared: Collection[str],
) -> Header:
    rows = [_with_row_names(rows), *rows[1:]]
    headings = [heading(field) for field in rows[0].fields]
    while len(headings) > 1 and not headings[-1].text:
        headings.pop()
    keys = [own.key for own in headings]
    fitting = (agency for agency in purpose.agencies if agency.identifies(keys, title.text))
    agency = next(fitting, NO_AGENCY)
    if agency.has_units_in_brackets or purpose.has_units_in_brackets:
        headings = [with_any_unit(own) for own in headings]
    header = Header(sheet, rows[0], headings, title, agency, {}, rows[0].line, [])
    header = replace(header, roles=_roles(header, purpose, chosen, spared))
    return _with_rows_below(header, rows[1:], purpose)


def _with_row_names(rows: list[Row]) -> Row:
    """R writes each row's number first, and no heading above those."""
    header, below = rows[0], rows[1:4]
    is_wider = all(len(row.fields) == len(header.fields) + 1 and row.fields[-1] for row in below)
    are_numbered = [row.fields[:1] for row in below] == [["1"], ["2"], ["3"]]
    return Row(header.line, ["", *header.fields]) if is_wider and are_numbered else header


def _roles(
    header: Header, purpose: Purpose, chosen: Mapping[str, str], spared: Collection[str]
) -> dict[str, int]:
    """The user's choices come first, then the agency's names, and then the usual ones."""
    places = {role: _place_of(name, header.row.fields) for role, name in chosen.items()}
    roles = {role: index for role, index in places.items() if index is not None}
    taken = set(roles.values())
    for role, keys in header.agency.roles.items():
        free = [index for index in header.columns_among(keys) if index not in taken]
        if free and role not in roles:
            roles[role] = free[0]
    taken = set(roles.values())

    by_key: dict[str, list[int]] = {}
    for index, own in enumerate(header.headings):
        if index not in taken and own.key not in spared:
            by_key.setdefault(own.key, []).append(index)
    for role, keys in purpose.roles.items():
        free = [index for key in keys.split() for index in by_key.get(key, [])]
        if role == "date" and "time" in roles:  # of a local and a UTC date, that of the time
            zone = zone_in(header.headings[roles["time"]].text)
            free.sort(key=lambda index: zone_in(header.headings[index].text) != zone)
        if free and role not in roles:
            roles[role] = free[0]
    return roles


def _with_rows_below(header: Header, below: list[Row], purpose: Purpose) -> Header:
    """Take the units from any row of them, and keep the rows that follow as a sample."""
    rows = [row for row in below if "".join(row.fields).strip() and row.fields[0][:1] != "#"]
    headings, last_line = list(header.headings), header.row.line
    for number, row in enumerate(rows[:_MOST_ROWS_OF_UNITS]):
        if not _is_row_of_units(row.fields, header, purpose, follows_one=number > 0):
            break
        last_line = row.line
        for index, cell in enumerate(row.fields[: len(headings)]):
            unit = plain_unit(cell.strip(" ()[]"))
            if number == 0 and unit.strip("-") and not headings[index].unit:
                headings[index] = replace(headings[index], unit=unit)
    sample = [row.fields for row in rows if row.line > last_line]
    return replace(header, headings=headings, last_line=last_line, sample=sample)


def _is_row_of_units(
    fields: list[str], header: Header, purpose: Purpose, follows_one: bool
) -> bool:
    cells = [field.strip() for field in fields]
    anchors = [header.roles[role] for role in purpose.anchors if role in header.roles]
    if any(map(is_numeral, cells)) or any(map(is_time, cells)):
        return False
    stamps = [cells[index] for index in anchors if index < len(cells)]
    if any(re.search(r"\d", cell) and not _is_like_a_unit(cell) for cell in stamps):
        return False
    return not any(stamps) if follows_one else any(map(_is_like_a_unit, cells))


def _is_like_a_unit(cell: str) -> bool:
    return is_known(plain_unit(cell)) or bool(_LIKE_A_UNIT.fullmatch(cell))


def _leads_data(header: Header, purpose: Purpose) -> bool:
    """Whether the row below is as wide as the header, and has digits where it must."""
    if not header.sample or len(header.sample[0]) < len(header.headings):
        return False
    row = header.sample[0]
    anchors = [row[header.roles[role]] for role in purpose.anchors if role in header.roles]
    is_wider = bool("".join(row[len(header.headings) :]).strip())
    return not is_wider and any(re.search(r"\d", cell) for cell in anchors)
