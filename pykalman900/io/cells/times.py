"""Dates and times in their usual spellings.

Texts that differ only in their digits have one shape. Each shape is matched once, and its numbers
are then cut from all of its texts together.
"""

from __future__ import annotations

import collections
import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH_NUMBERS = {name.upper(): number for number, name in enumerate(_MONTHS.split(), 1)}
_MONTH_NUMBERS |= {"ENE": 1, "ABR": 4, "AGO": 8, "DIC": 12}
_PATTERN = re.compile(
    r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,?\s+)?(?:"
    r"(?P<year>\d{4})[-/.]?(?P<month>\d\d|\d(?=\D)|[A-Z]{3,9})[-/.]?(?P<day>\d\d?)|"
    r"(?P<first>\d\d?|[A-Z]{3,9})(?:ST|ND|RD|TH)?(?P<mark>[-/.\s])\s*"
    r"(?P<second>\d\d?|[A-Z]{3,9})(?:ST|ND|RD|TH)?[-/.,\s]\s*(?P<last>\d{4}|\d\d))"
    r"(?:(?:,?[T\s_]+|(?=(?:\d\d){1,3}$))(?P<hour>\d\d?)"
    r"(?:[:.H]?(?P<minute>\d\d)(?:[:.]?(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?:\s*(?P<half>[AP])\.?\s?M\.?)?)?"
    r"\s*(?P<zone>Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?",
    re.IGNORECASE,
)
_NUMBERED = "year month day first second last hour minute seconds fraction zone_hours zone_minutes"
_LONGEST = 64  # characters
_EXCEL_DAYS = re.compile(r"[2-7]\d{4}(\.\d+)?")
_UNIX_TIME = re.compile(r"1[0-8]\d{8}(\d{3})?")  # as YYYYMMDDHH it would be before 1900
_FIRST_YEAR, _LAST_YEAR = 1700, 2200
NO_TIME = np.datetime64("NaT", "ns")


@dataclass(frozen=True, eq=False)
class Stamps:
    """What each of some texts says."""

    time: Array  # on its own clock, or NaT if it cannot be read
    offset: Array  # from UTC in minutes, or NaN
    hour: Array  # as it is written, so 24 is not 0. NaN for a date alone

    def __getitem__(self, chosen: Any) -> Stamps:
        return Stamps(self.time[chosen], self.offset[chosen], self.hour[chosen])


class TimeTexts:
    """Distinct texts, split into their numbers. Whether the day comes first may still be open."""

    def __init__(self, texts: Array) -> None:
        self._counted = _counted_from_an_epoch(texts)
        self._numbers = {name: np.full(len(texts), np.nan) for name in _NUMBERED.split()}
        self._has: dict[str, Array] = collections.defaultdict(lambda: np.zeros(len(texts), bool))
        if self._counted is None and len(texts):
            self._split(texts)

    def _split(self, texts: Array) -> None:
        lengths = np.fromiter(map(len, texts), int, len(texts))
        width = int(np.clip(lengths.max(), 1, _LONGEST))
        letters = texts.astype(f"U{width}").view(np.uint32).reshape(len(texts), width)
        digits = letters - np.uint32(ord("0"))  # other letters wrap around, or exceed 9
        shapes = np.where(digits <= 9, np.uint32(ord("0")), letters)
        shapes[lengths > _LONGEST] = 0
        for rows in _alike(shapes):
            shape = "".join(map(chr, shapes[rows[0]])).rstrip("\0")
            match = _PATTERN.fullmatch(shape)
            if match:
                self._take(match, rows, digits[rows])

    def _take(self, match: re.Match[str], rows: Array, digits: Array) -> None:
        for name, numbers in self._numbers.items():
            if match[name] is None:
                continue
            start, end = match.span(name)
            if match[name].strip("0"):
                numbers[rows] = _MONTH_NUMBERS.get(match[name][:3].upper(), 0)
                self._has[f"named {name}"][rows] = True
                continue
            powers = 10.0 ** np.arange(end - start)[::-1]
            scale = 10.0 ** (end - start) if name == "fraction" else 1
            numbers[rows] = digits[:, start:end] @ powers / scale
        self._has["points"][rows] = match["mark"] == "."
        self._has["half"][rows] = match["half"] is not None
        self._has["afternoon"][rows] = match["half"] in ("p", "P")
        self._has["zone"][rows] = bool(match["zone"] or match["sign"])
        self._has["west"][rows] = match["sign"] == "-"

    @property
    def _is_numeric(self) -> Array:
        """Day and month are both numbers, and stand before the year."""
        is_named = self._has["named first"] | self._has["named second"]
        return np.asarray(~np.isnan(self._numbers["first"]) & ~is_named)

    @property
    def is_ambiguous(self) -> Array:
        """For each text, whether the order of day and month changes what it means."""
        return np.asarray(self._is_numeric & (self._numbers["first"] != self._numbers["second"]))

    def has_doubtful_years(self) -> bool:
        """Whether years of two digits lie in the future, or change more often than the days do."""
        is_short = self._numbers["last"] < 100
        years = self._numbers["last"][is_short]
        others = max(len(np.unique(self._numbers[name][is_short])) for name in ("first", "second"))
        is_future = full_year(years) > datetime.date.today().year + 1
        return bool(is_future.any() or len(np.unique(years)) > max(others, 2))

    def shown_order(self) -> bool | None:
        """Whether the day comes first, if the dates themselves tell."""
        is_numeric = self._is_numeric
        shows_day = (is_numeric & (self._numbers["first"] > 12)).any()
        shows_month = (is_numeric & (self._numbers["second"] > 12)).any()
        if shows_day or shows_month:
            return bool(shows_day)
        # Where dates are written with points, the day comes first.
        return True if self._has["points"][is_numeric].all() else None

    def stamps(self, day_first: bool) -> Stamps:
        """Return what the texts say, in this order of day and month."""
        if self._counted is not None:
            return self._counted
        numbers, has = self._numbers, self._has
        first, second, last = numbers["first"], numbers["second"], numbers["last"]
        day_leads = has["named second"] | (self._is_numeric & day_first)
        year = _filled(numbers["year"], np.where(last > 99, last, full_year(last)))
        month = _filled(numbers["month"], np.where(day_leads, second, first))
        day = _filled(numbers["day"], np.where(day_leads, first, second))
        hour = numbers["hour"]
        on_half_clock = np.where(hour <= 12, hour % 12 + 12 * has["afternoon"], np.inf)
        hour = np.where(has["half"], on_half_clock, hour)
        seconds = _filled(numbers["seconds"], 0) + _filled(numbers["fraction"], 0)
        time = calendar(year, month, day, _filled(hour, 0), _filled(numbers["minute"], 0), seconds)

        zone_hours = _filled(numbers["zone_hours"], 0)
        zone_minutes = _filled(numbers["zone_minutes"], 0)
        time[(zone_hours > 19) | (zone_minutes > 59)] = NO_TIME
        offset = (60 * zone_hours + zone_minutes) * np.where(has["west"], -1, 1)
        return Stamps(time, np.where(has["zone"], offset, np.nan), hour)


def _alike(shapes: Array) -> list[Array]:
    """The rows of each distinct shape."""
    if (shapes == shapes[0]).all():
        return [np.arange(len(shapes))]
    return rows_by_code(pd.factorize(shapes.view(f"U{shapes.shape[1]}").ravel())[0])


def rows_by_code(codes: Array) -> list[Array]:
    """Return the places that hold 0, those that hold 1, and so on."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes))[:-1])


def _filled(numbers: Array, otherwise: Any) -> Array:
    return np.where(np.isnan(numbers), otherwise, numbers)


def full_year(two_digits: Any) -> Any:
    """Return the year from 1969 to 2068 that ends in these digits."""
    return (two_digits + 31) % 100 + 1969


def _counted_from_an_epoch(texts: Array) -> Stamps | None:
    """A spreadsheet's days, or the seconds or milliseconds of Unix time, if all texts are such."""
    if len(texts) and all(map(_EXCEL_DAYS.fullmatch, texts)):
        minutes = np.round(texts.astype(float) * 1440).astype(np.int64)
        time = np.datetime64("1899-12-30", "m") + minutes.astype("timedelta64[m]")
        offset, has_clock = np.nan, (minutes % 1440).any()
    elif len(texts) and all(map(_UNIX_TIME.fullmatch, texts)):
        counts = texts.astype(np.int64)
        time = np.where(counts > 10**11, counts, 1000 * counts).astype("datetime64[ms]")
        offset, has_clock = 0.0, True
    else:
        return None
    hour = (time - time.astype("datetime64[D]")) // np.timedelta64(1, "h")
    hour = np.where(has_clock, hour, np.nan)
    return Stamps(time.astype("datetime64[ns]"), np.full(len(texts), offset), hour)


def is_time(text: str) -> bool:
    """Whether this has the form of a date, with or without a time."""
    return len(text) <= _LONGEST and bool(_PATTERN.fullmatch(text))


def calendar(
    year: Array, month: Array, day: Array, hour: Any = 0, minute: Any = 0, second: Any = 0
) -> Array:
    """Times from their parts, or NaT. Hour 24 is the end of its day."""
    seconds = 3600 * hour + 60 * minute + second
    is_valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12)
    is_valid &= (day >= 1) & (day <= 31) & (seconds >= 0) & (seconds <= 86_400)
    is_valid &= (minute < 60) & (second < 61)
    for part in (year, month, day):
        is_valid &= part == np.floor(part)
    months = np.where(is_valid, 12 * (year - _FIRST_YEAR) + month - 1, 0).astype(np.intp)
    days = _MONTH_STARTS[months] + np.where(is_valid, day - 1, 0).astype(np.int64)
    is_valid &= days < _MONTH_STARTS[months + 1]
    nanoseconds = np.round(np.where(is_valid, seconds, 0) * 1e9).astype(np.int64)
    time = (days * (86_400 * 10**9) + nanoseconds).view("datetime64[ns]")
    time[~is_valid] = NO_TIME
    return np.asarray(time)


# In days since 1970, for each month from the first year on.
_MONTH_STARTS = (
    np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="datetime64[M]")
    .astype("datetime64[D]")
    .astype(np.int64)
)


def sampling_interval(times: pd.Series, stations: Any) -> pd.Series:
    """For each time, the usual step between its station's times, or an hour if that is longer."""
    hour = pd.Timedelta(hours=1)
    if (times == times.dt.floor("h")).all():
        return pd.Series(hour, times.index)
    table = pd.DataFrame({"time": times, "station": pd.factorize(stations)[0]})
    distinct = table.drop_duplicates().sort_values("time")
    steps = distinct.groupby("station")["time"].diff().groupby(distinct["station"]).median()
    # A logger that is a minute early or late still reports hourly means.
    steps = steps.where(steps <= 0.75 * hour, hour)
    return pd.Series(steps.reindex(table["station"]).to_numpy(), times.index)
