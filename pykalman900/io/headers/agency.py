"""What there is to know about one publisher's files."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, eq=False)
class Agency:
    """One row of the table of agencies. What a file or the user says comes before it.

    Columns go by their keys: lower case, without spaces and signs. A list of keys is one text with
    spaces between them, and each may be a regular expression.
    """

    name: str

    # Which files are this agency's
    marks: str = ""  # keys that the header has all of. It has none of those after a "!"
    evidence: str = ""  # an expression that the title, or the keys in their order, must contain
    is_tested: bool = True  # on a real file

    # Its columns
    roles: Mapping[str, str] = field(default_factory=dict)  # its own keys for them
    irrelevant: str = ""
    station_parts: Mapping[str, int] = field(default_factory=dict)  # keys and their digits
    station_aliases: Sequence[str] = ()  # expressions that find other names within a station's
    further_values: str = ""  # which fill in where the value is empty
    wide: Literal["variables", "stations"] | None = None  # what a column of values belongs to
    has_sites_above: bool = False  # a line of the title names the site over its first column

    # Its values
    variables: Mapping[str, str] = field(default_factory=dict)  # from a key to the usual name
    units: Mapping[str, str] = field(default_factory=dict)  # from a key, or that of a usual name
    has_units_in_brackets: bool = False  # whatever stands there
    units_need_whole_numbers: bool = False  # another download has the same header and other units
    units_are_assumed: bool = False
    decimal: str | None = None
    missing: Sequence[str] = ()  # words
    cautions: Mapping[str, str] = field(default_factory=dict)  # for the key of the value's column
    has_parallel_instruments: bool = False  # so two values for one time are averaged

    # Its flags, in lower case. Each is an expression, and the valid one is tried first
    valid_flags: str | None = None
    invalid_flags: str | None = None
    has_unit_in_flag: bool = False  # after a space

    # Its clock
    day_first: bool | None = None
    has_short_dates: bool = False  # YYMMDD and HHMM
    averaging_hours: Literal[1, 24] | None = None
    stamps: Literal["start", "end"] | None = None
    dates_name_their_day: bool = False  # though the stamps of hours are ends
    ending_sums: str = ""  # keys of hourly sums that end at their time, beside instants
    utc_offset_hours: float | None = None
    clock_is_assumed: bool = False  # as where the download lets its user choose another

    def identifies(self, keys: Sequence[str], title: str) -> bool:
        """Whether a header with these keys, under this title, is this agency's."""
        for mark in self.marks.split():
            is_there = any(map(expression(mark.lstrip("!")).fullmatch, keys))
            if is_there == mark.startswith("!"):
                return False
        return bool(re.search(self.evidence, f"{' '.join(keys)}\n{title.lower()}"))

    def variable_for(self, key: str) -> tuple[int, str] | None:
        """Return the usual name for one of its own, after that row's place in ``variables``."""
        for rank, (keys, variable) in enumerate(self.variables.items()):
            if is_among(key, keys):
                return rank, variable
        return None

    def unit_for(self, *keys: str) -> str | None:
        """Return the unit of the variable with one of these keys. "" says that it has none."""
        for own, unit in self.units.items():
            if any(is_among(key, own) for key in keys):
                return unit
        return None


@functools.cache
def expression(keys: str) -> re.Pattern[str]:
    """Return the expression for any of a list of keys."""
    return re.compile("|".join(f"(?:{key})" for key in keys.split()) or "(?!)")


def is_among(key: str, keys: str) -> bool:
    """Whether a key is in a list of keys."""
    return bool(expression(keys).fullmatch(key))


NO_AGENCY = Agency("")
