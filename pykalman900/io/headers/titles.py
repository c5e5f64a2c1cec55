"""The facts that stand above a table's header: its station, position, unit and clock."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass

from pykalman900.io.cells.numerals import is_stated
from pykalman900.io.headers.headings import heading, zone_in
from pykalman900.io.headers.roles import PLACE_ROLES, STATION_ROLES
from pykalman900.io.text import clean_name

_FACTS = PLACE_ROLES | {
    "station": "station stationname site sitename estacion estación",
    "area": STATION_ROLES["area"],
    "unit": "unit units unitofmeasure unitofmeasurement",
    "variable": "variable parameter pollutant",
    "missing": "missing missingvalue missingvalues missingdata nodatavalue fillvalue",
    "zone": "timezone",
    "offset_seconds": "utcoffsetseconds",
}
_ROLE_OF = {key: role for role, keys in _FACTS.items() for key in keys.split()}
_STATED_ZONE = re.compile(
    r"(?:all data|times?|timestamps?)(?: are| is| in| given)* ((?:utc|gmt).*)"
)


@dataclass(frozen=True)
class Fact:
    """A label of the title, with what follows it in each column."""

    unit: str  # which its label has
    by_column: dict[int, str]


@dataclass(frozen=True, eq=False)
class Title:
    """The rows above a header."""

    rows: list[list[str]]

    @functools.cached_property
    def text(self) -> str:
        """All of it, as one line."""
        return " ".join(cell for row in self.rows for cell in row if cell)

    @functools.cached_property
    def _facts(self) -> dict[str, Fact]:
        """Written as "label: value", as a label before values, or as labels above values."""
        facts = {}
        for row in self.rows:
            start = next((index for index, cell in enumerate(row) if cell.strip()), None)
            if start is None:
                continue
            label, _, value = row[start].lstrip("# ").partition(":")
            role = _ROLE_OF.get(heading(label).key)
            if role and not re.search(r"[^\W\d]{3}: ", value):  # else it has several facts
                cells = [*row[:start], value, *row[start + 1 :]]
                facts[role] = Fact(heading(label).unit, _stated(cells))
        return facts | self._listed

    @functools.cached_property
    def _listed(self) -> dict[str, Fact]:
        """The columns of a list of places in the title. Their values go by row."""
        role_of = _ROLE_OF | dict.fromkeys(PLACE_ROLES["station"].split(), "station")
        for number, row in enumerate(self.rows):
            roles = [role_of.get(heading(cell).key) for cell in row]
            if "latitude" in roles and "longitude" in roles:
                is_as_wide = [len(own) == len(row) for own in self.rows[number + 1 :]]
                count = [*is_as_wide, False].index(False)
                below = self.rows[number + 1 : number + 1 + count]
                return {
                    role: Fact(heading(row[index]).unit, _stated([own[index] for own in below]))
                    for index, role in enumerate(roles)
                    if role
                }
        return {}

    @functools.cached_property
    def stations(self) -> dict[str, dict[str, str]]:
        """The facts of each station, if the title has a list that names them."""
        names = self._listed["station"].by_column if "station" in self._listed else {}
        return {
            name: {role: fact.by_column.get(row, "") for role, fact in self._listed.items()}
            for row, name in names.items()
        }

    @property
    def offsets_of_stations(self) -> dict[str, float]:
        """The minutes from UTC of those among them that have some."""
        offsets = {name: _minutes(own.get("offset_seconds")) for name, own in self.stations.items()}
        return {name: minutes for name, minutes in offsets.items() if minutes is not None}

    def fact(self, role: str) -> str | None:
        """Return what holds for the whole table, if the title gives just one value."""
        values = set(self._facts[role].by_column.values()) if role in self._facts else set()
        return values.pop() if len(values) == 1 else None

    def unit_of(self, role: str) -> str:
        """Return the unit in a fact's label, as in "Altitude (ft)"."""
        return self._facts[role].unit if role in self._facts else ""

    def above(self, role: str, index: int) -> str | None:
        """Return the fact that stands over one column."""
        return self._facts[role].by_column.get(index) if role in self._facts else None

    def sites(self, may_lack_label: bool) -> dict[int, str]:
        """Return the names of sites by the column where each begins."""
        if "station" in self._facts:
            return self._facts["station"].by_column
        for row in reversed(self.rows if may_lack_label else []):
            names = _stated(row)
            if names and min(names) > 0:
                return names
        return {}

    @functools.cached_property
    def utc_offset(self) -> float | None:
        """The minutes from UTC that it states for the table's times."""
        minutes = _minutes(self.fact("offset_seconds"))
        if minutes is not None:
            return minutes
        stated = _STATED_ZONE.search(self.text.lower())
        return zone_in(self.fact("zone") or (stated[1] if stated else ""))


def _minutes(seconds: str | None) -> float | None:
    if seconds and re.fullmatch(r"[-+]?[0-9]{1,5}", seconds) and abs(int(seconds)) <= 14 * 3600:
        return int(seconds) / 60
    return None


def _stated(cells: list[str]) -> dict[int, str]:
    names = {index: clean_name(cell) for index, cell in enumerate(cells)}
    return {index: name for index, name in names.items() if is_stated(name)}
