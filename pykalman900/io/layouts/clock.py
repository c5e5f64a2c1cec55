"""The time of each row, from whichever columns a table spells it in."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.numerals import as_whole, is_numeral, read_numerals
from pykalman900.io.cells.table import Table
from pykalman900.io.cells.times import Stamps, TimeTexts, calendar, full_year, is_time
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.header import Header
from pykalman900.io.headers.headings import zone_in
from pykalman900.io.options import ReadingOptions

DAY = np.timedelta64(1, "D")
_PARTS = ("year", "month", "day", "hour", "minute")
_WHOLE_ROLES = ("time", "date", "end", "end_date")
_MOST_FOOTER_ROWS = 20
_CLOCK_ALONE = re.compile(
    r"\d\d?([:.h]?\d\d){0,2}(\.\d+)?\s*([ap]\.?\s?m\.?)?\s*(z|utc|gmt)?([-+][\d:]+)?", re.IGNORECASE
)
_HOUR_RANGE = re.compile(r"(\d\d?):00 ?[-\u2013] ?(\d\d?):00")
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|max|min|source|note)\b", re.IGNORECASE)
_NAMED_ZONE = re.compile(r"\b(?!L[SD]?T\b)[A-Z]{1,3}T\b|[A-Z][a-z]+/[A-Z]\w+")  # but for local time
_MIDNIGHT = re.compile(r"[T ]00:00(:00(\.0+)?)?$")
_US_ZONES = {"AST": -4, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7}
_US_ZONES |= {"PST": -8, "AKDT": -8, "AKST": -9, "HST": -10}


def is_dated(header: Header) -> bool:
    """Whether the header has the columns of a time."""
    roles = set(header.roles)
    return bool(roles & set(_WHOLE_ROLES)) or roles >= {"year", "month", "day"}


def clock_role(table: Table) -> str | None:
    """Return the role of the column that has the time of day, if a date's does not."""
    return next((role for role in ("time", "end", "hour") if role in table), None)


def without_footer(table: Table, doubts: Doubts) -> Table:
    """Leave out some last rows that have words such as "Total" in the place of a time."""
    role = next(role for role in ("date", *_WHOLE_ROLES, "year") if role in table)
    count = len(table)
    last_rows = np.arange(max(count - _MOST_FOOTER_ROWS, 0), count)
    cells = table.labels(role)[last_rows].to_array()
    is_dated = [cell[:1].isdigit() or is_time(cell) for cell in cells]
    if not any(is_dated) or is_dated[-1]:
        return table
    first = last_rows[np.flatnonzero(is_dated)[-1]] + 1
    text = cells[first - last_rows[0]] or table.labels(0).at(first)
    if not cells[first - last_rows[0]] and not _SUMMARY.match(text):
        return table  # a row that only lacks its time is a fault, to be named
    table.doubt_footer(int(table.lines[first]), text, doubts)
    return table.rows(np.arange(count) < first)


class Clock:
    """Reads a table's times as they are written, with their offsets from UTC."""

    def __init__(self, header: Header, options: ReadingOptions, doubts: Doubts) -> None:
        self._header, self._options, self._doubts = header, options, doubts
        self._day_first = options.day_first

    def stamps(self, table: Table) -> Stamps:
        """Return each row's time. If the table has a start and an end, it is the start."""
        stamps = None
        if not any(role in table for role in _WHOLE_ROLES):
            stamps = _from_numbers(table)
        if stamps is None:
            clock = clock_role(table)
            date = "end_date" if clock == "end" or "date" not in table else "date"
            stamps = self._parsed(table, self._texts(table, date, clock))
        return replace(stamps, offset=self._offsets(table, stamps.offset))

    def ends(self, table: Table) -> Stamps | None:
        """Return the end of each row's mean, if the table states it beside the start."""
        clock = clock_role(table)
        has_two_dates = "date" in table and "end_date" in table
        if not ((clock == "time" and "end" in table) or (clock is None and has_two_dates)):
            return None
        texts = self._texts(table, "end_date", "end" if clock else None)
        return TimeTexts(texts.texts).stamps(bool(self._day_first))[texts.codes]

    def _texts(self, table: Table, date_role: str, clock_role: str | None) -> Labels:
        """Date and time of day in one text."""
        clocks = None if clock_role is None else _clocks(table, clock_role)
        if date_role in table or "date" in table:
            dates = _unquoted(table.labels(date_role if date_role in table else "date"))
        elif all(role in table for role in ("year", "month", "day")):
            dates = table.labels("year").joined(table.labels("month"), "{}-{}".format)
            dates = dates.joined(table.labels("day"), "{}-{}".format)
        elif clock_role == "time" and "hour" in table and self._lacks_hours(table):
            dates, clocks = table.labels("time"), _clocks(table, "hour")
        else:
            assert clocks is not None
            return clocks
        if self._header.agency.has_short_dates:  # which a spreadsheet takes for numbers
            dates = dates.map(_with_century)
            clocks = clocks and clocks.map(lambda text: text.zfill(4))
        elif len(dates.texts) and is_numeral(dates.texts[0]):
            dates = _spelt_out(dates.map(as_whole)) if clocks is not None else dates.map(as_whole)
        return dates if clocks is None else _joined(dates, clocks)

    def _lacks_hours(self, table: Table) -> bool:
        """Whether "time" holds dates alone. That of a plain long table is always whole."""
        names = {self._header.heading_of(role).key for role in ("station", "variable", "value")}
        if names == {"station", "variable", "value"}:
            return False
        return bool(np.isnan(TimeTexts(table.labels("time").texts).stamps(True).hour).all())

    def _parsed(self, table: Table, texts: Labels) -> Stamps:
        split = TimeTexts(texts.texts)
        if self._day_first is None:
            self._day_first = split.shown_order()
        if self._day_first is None and split.is_ambiguous.any():
            self._day_first = self._usual_order(table, texts, split)
        stamps = split.stamps(bool(self._day_first))
        is_unreadable = np.isnat(stamps.time)
        if is_unreadable.any():
            problem = "is not a time that can be read. Write it like 2016-01-04T13:00."
            raise _refusal(table, texts, is_unreadable, problem)
        if split.has_doubtful_years():
            self._doubts.add(
                table.place,
                f"its years have two digits, and {texts.texts[0]!r} was read as "
                f"{stamps.time[0].astype('datetime64[D]')}. They count from 1969 to 2068, and "
                "stand last. If that is wrong, write them with four.",
                kind="short years",
            )
        return stamps[texts.codes]

    def _usual_order(self, table: Table, texts: Labels, split: TimeTexts) -> bool:
        """The agency's, unless its hours then jump by a month where they would else run on."""
        usual = self._header.agency.day_first
        if usual is None:
            problem = "could have the day or the month first. Set day_first to true or false."
            raise _refusal(table, texts, split.is_ambiguous, problem)
        as_usual, reversed_ = split.stamps(usual).time, split.stamps(not usual).time
        has_hours = (as_usual != as_usual.astype("datetime64[D]")).any()
        if has_hours and _longest_gap(as_usual) > 26 * DAY and _longest_gap(reversed_) <= DAY:
            order = "month" if usual else "day"
            self._doubts.add(
                table.place,
                f"its dates were read with the {order} first, unlike others of this layout, since "
                "its hours then follow each other. Set day_first to say which is right.",
            )
            return not usual
        return usual

    def _offsets(self, table: Table, written: Array) -> Array:
        """Fill in the offsets that the times lack, from what the file and then the user says."""
        header, agency = self._header, self._header.agency
        if not np.isnan(written).any():
            return written
        headings = [header.heading_of(role) for role in (clock_role(table) or "", "date")]
        stated = [zone_in(f"{own.text} {own.unit}") for own in headings]
        if "zone" in table and stated == [None, None]:
            return np.where(np.isnan(written), _zones(table), written)
        of_stations = header.title.offsets_of_stations
        if "station" in table and set(table.labels("station").texts) <= set(of_stations):
            stations = table.labels("station")
            of_rows = np.array([of_stations[name] for name in stations.texts])[stations.codes]
            return np.where(np.isnan(written), of_rows, written)
        stated.append(header.title.utc_offset)
        hours = [agency.utc_offset_hours, self._options.utc_offset_hours]
        if agency.clock_is_assumed:
            hours.reverse()
            if hours[0] is None and all(own is None for own in stated):
                self._doubts.add(
                    table.place,
                    f"it states no time zone, and UTC was assumed, as is usual for {agency.name}. "
                    "Set utc_offset_hours to say which it is.",
                )
        stated += [None if own is None else 60 * own for own in hours]
        minutes = next((own for own in stated if own is not None), np.nan)
        named = [_NAMED_ZONE.search(own.unit) for own in headings]
        zone = header.title.fact("zone") or next((match[0] for match in named if match), None)
        if np.isnan(minutes) and zone:
            remark = f"its time zone, {zone!r}, is no offset from UTC, and was not applied."
            self._doubts.add(table.place, f"{remark} Set utc_offset_hours.")
        return np.where(np.isnan(written), minutes, written)


def _from_numbers(table: Table) -> Stamps | None:
    """Times from columns of year, month, day and so on, unless those are spelt otherwise."""
    parts = {}
    for role in (role for role in _PARTS if role in table):
        labels = table.labels(role)
        numerals = read_numerals(labels.texts, ".")
        if numerals.is_unreadable.any() or (role == "hour" and (numerals.values >= 100).any()):
            return None
        parts[role] = numerals.values.take(labels.codes)
    time = calendar(**parts)
    if np.isnat(time).any():
        row = int(np.isnat(time).argmax())
        stamp = ", ".join(f"{role} {table.labels(role).at(row)!r}" for role in parts)
        raise InputError(f"{table.place}, line {table.lines[row]}: {stamp} is not a time.")
    nothing = np.full(len(time), np.nan)
    return Stamps(time, nothing, parts.get("hour", nothing))


def _clocks(table: Table, role: str) -> Labels:
    clocks = _unquoted(table.labels(role))
    if len(clocks.texts) > 1440:  # so these are whole times
        return clocks
    ranges = [_HOUR_RANGE.fullmatch(text) for text in clocks.texts]
    if all(match and (int(match[2]) - int(match[1])) % 24 == 1 for match in ranges):
        return clocks.renamed([f"{match[1]}:00" for match in ranges if match])
    clocks = clocks.map(lambda text: "" if text == "--:--" else as_whole(text))
    if role != "time" and "minute" in table and all(len(text) <= 2 for text in clocks.texts):
        return clocks.joined(table.labels("minute"), lambda hour, minute: f"{hour}:{minute:0>2}")
    return clocks


def _unquoted(texts: Labels) -> Labels:
    """Apostrophes keep a spreadsheet from changing a date."""
    is_quoted = len(texts.texts) > 0 and texts.texts[0].startswith("'")
    return texts.map(lambda text: text.strip("'")) if is_quoted else texts


def _joined(dates: Labels, clocks: Labels) -> Labels:
    """A cell of the clock's column may have its own date."""
    is_whole = {text: bool(text) and not _CLOCK_ALONE.fullmatch(text) for text in clocks.texts}
    if all(is_whole.values()):
        return clocks
    days = dates.map(lambda text: _MIDNIGHT.sub("", text))
    return days.joined(clocks, lambda day, clock: clock if is_whole[clock] else f"{day} {clock}")


def _spelt_out(dates: Labels) -> Labels:
    """A spreadsheet's count of days becomes a date, so that a time of day can follow it."""
    if any(len(text) != 5 for text in dates.texts):
        return dates
    days = TimeTexts(dates.texts).stamps(day_first=False).time
    return (
        dates if np.isnat(days).any() else dates.renamed(np.datetime_as_string(days, "D").tolist())
    )


def _with_century(date: str) -> str:
    if not re.fullmatch(r"[0-9]{3,6}", date):
        return date
    padded = date.zfill(6)
    return f"{full_year(int(padded[:2]))}{padded[2:]}"


def _longest_gap(times: Array) -> np.timedelta64:
    gaps = np.diff(np.sort(times))
    return np.timedelta64(gaps.max()) if len(gaps) else 0 * DAY


def _zones(table: Table) -> Array:
    zones = table.labels("zone")
    stated = [zone_in(re.sub(r"^(?=[-+])", "UTC", text)) for text in zones.texts]
    named = [60 * _US_ZONES.get(text, np.nan) for text in zones.texts]
    minutes = np.array(
        [other if own is None else own for own, other in zip(stated, named, strict=True)]
    )
    table.require(~np.isnan(minutes[zones.codes]), "zone", "is not known. Write it like -05:00.")
    return np.asarray(minutes[zones.codes])


def _refusal(table: Table, texts: Labels, is_bad: Array, problem: str) -> InputError:
    row = int(is_bad[texts.codes].argmax())
    text = texts.at(row).strip()[:100]
    return InputError(f"{table.place}, line {table.lines[row]}: time {text!r} {problem}")
