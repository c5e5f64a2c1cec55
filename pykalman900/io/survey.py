"""Goes through all tables of some measurement files, and gathers what they hold."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pykalman900.errors import InputError
from pykalman900.io.cells.sheet import Sheet
from pykalman900.io.cells.times import is_time
from pykalman900.io.headers.agencies import AGENCIES
from pykalman900.io.headers.files import headers_in
from pykalman900.io.headers.header import Header, NoHeaderError, Purpose, find_header
from pykalman900.io.headers.roles import MEASUREMENT_ROLES
from pykalman900.io.layouts.clock import is_dated
from pykalman900.io.layouts.findings import Findings
from pykalman900.io.layouts.reader import TableReader
from pykalman900.io.layouts.request import Request
from pykalman900.io.options import ReadingOptions
from pykalman900.io.stations import find_list, stations_under


def _is_measurement_table(header: Header) -> bool:
    """A line of a title may have a cell "Date" too, but then with the date beside it."""
    others = [own.text for at, own in enumerate(header.headings) if at not in header.roles.values()]
    if "value" in header.roles:
        return is_dated(header)
    are_all_dates = all(is_time(text) and not text.isdecimal() for text in others if text)
    return is_dated(header) and not are_all_dates


_MEASUREMENTS = Purpose(
    MEASUREMENT_ROLES, ("time", "date", "end", "end_date", "year"), _is_measurement_table, AGENCIES
)


class _Finder:
    """The setting columns serves the files that have those columns. Others must be recognized."""

    def __init__(self, request: Request, options: ReadingOptions) -> None:
        self._spared, self._options = request.keys, options
        self.refusal: InputError | None = None  # of the setting, until a table has used it
        self._has_used_setting = False

    def __call__(self, ways: list[Sheet], title_above: Sequence[list[str]]) -> Header:
        chosen, sheet = self._options.columns, ways[0]
        header = chosen and find_header(ways, _MEASUREMENTS, chosen, self._spared, title_above)
        if header:
            self._has_used_setting, self.refusal = True, None
            return header
        if chosen:
            refusal = NoHeaderError(
                f"{sheet.place} has no header with a time, a value and the columns "
                f"{', '.join(chosen.values())}: {sheet.opening()}. Check the setting columns."
            )
            self.refusal = None if self._has_used_setting else self.refusal or refusal
        else:
            refusal = NoHeaderError(
                f"{sheet.place} has no header with the columns of a known layout, such as (time, "
                f"station, variable, value): {sheet.opening()}. Name its columns with the setting "
                'columns, like {time = "Zeit", station = "Ort", value = "Wert"}.'
            )
        header = find_header(ways, _MEASUREMENTS, None, self._spared, title_above)
        listing = None if header and header.agency.name else _as_list(ways, header, self._options)
        found = listing or header
        if found is None:
            raise refusal
        return found


def _as_list(ways: list[Sheet], dated: Header | None, options: ReadingOptions) -> Header | None:
    """A list of stations may have the date on which each opened, and then each has one row."""
    if dated is not None and {"time", "date", "year", "value"} & set(dated.roles):
        is_opening = dated.heading_of("date").key == "startdate" and "value" not in dated.roles
        if not is_opening or "time" in dated.roles:
            return None
    header = find_list(ways, options)
    if header is None or (header.agency.name and dated is None):
        return header
    names = header.sample_of(header.roles["station"]) if "station" in header.roles else []
    return header if len(set(names)) == len(names) else None


def survey(
    paths: Sequence[Path], request: Request, options: ReadingOptions
) -> tuple[Findings, pd.DataFrame | None]:
    """Return what the measurement tables hold, and any list of stations that is among them."""
    findings, find = Findings(), _Finder(request, options)
    lists = []
    for path in paths:
        for header in headers_in(path, options.encoding, find, findings.doubts):
            if is_dated(header):
                TableReader(header, options, request, findings).read()
                continue
            stations, fates = stations_under(header, options, findings.doubts)
            lists.append(stations)
            findings.columns += fates
            findings.layouts.append(header.agency.name or "list of stations")
    if find.refusal is not None:
        raise find.refusal
    if not lists:
        return findings, None
    every = pd.concat(lists)
    return findings, every[~every.index.duplicated()]
