"""The hour or the day that each row's values are the mean of."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.table import Table
from pykalman900.io.cells.times import Stamps, sampling_interval
from pykalman900.io.doubts import Doubts
from pykalman900.io.layouts.clock import DAY, Clock, clock_role
from pykalman900.io.layouts.columns import Arrangement
from pykalman900.io.options import ReadingOptions
from pykalman900.io.text import name_key

HOUR = np.timedelta64(1, "h")
_AN_HOUR_OR_LESS = re.compile(r"hour(ly)?|1 ?(h|hr|hours?)|([1-5]?\d|60) ?min(ute)?s?")
_A_DAY = re.compile(r"day|daily|1 ?d(ay)?|24 ?(h|hr|hours?)")


@dataclass(frozen=True, eq=False)
class Periods:
    """For each row, when its mean starts, on a clock so many minutes from UTC, and its hours."""

    start: Array
    offset: Array  # NaN if it is not known
    hours: Array  # 1, which includes shorter means and instants, or 24

    def __getitem__(self, chosen: Any) -> Periods:
        return Periods(self.start[chosen], self.offset[chosen], self.hours[chosen])

    def compressed(self) -> Periods:
        """Most tables have one offset and one length of mean, which then take no memory."""
        return Periods(self.start, _compressed(self.offset), _compressed(self.hours))


def _compressed(values: Array) -> Array:
    first = values[:1]
    is_constant = np.isnan(values).all() if np.isnan(first).any() else (values == first).all()
    return np.broadcast_to(first.copy(), values.shape) if is_constant else values


class PeriodReader:
    """Where a table has a column for each hour, a row's start is that of the hour counted as 0."""

    def __init__(self, arrangement: Arrangement, options: ReadingOptions, doubts: Doubts) -> None:
        self._arrangement, self._options, self._doubts = arrangement, options, doubts
        self._header, self._agency = arrangement.header, arrangement.header.agency

    def periods(self, table: Table, stations: Labels) -> Periods:
        """Return the period of each row."""
        clock = Clock(self._header, self._options, self._doubts)
        stamps = clock.stamps(table)
        if self._arrangement.form == "hours":
            start = _midnight(stamps.time) - HOUR * self._columns_end_their_hour()
            return Periods(start, stamps.offset, np.ones(len(table), np.int8))

        hours = self._hours(table, stamps, clock.ends(table))
        start = _midnight(stamps.time) if self._agency.averaging_hours == 24 else stamps.time
        if self._rows_end_their_mean(table, stamps, hours):
            within_hour = sampling_interval(pd.Series(start), stations.codes).to_numpy()
            start = start - np.where(hours == 1, within_hour, DAY)
        return Periods(start.astype("datetime64[ns]", copy=False), stamps.offset, hours)

    def _hours(self, table: Table, stamps: Stamps, ends: Stamps | None) -> Array:
        given = self._options.averaging_hours
        if "averaging" in table and not given:
            kinds = table.labels("averaging").map(name_key)
            is_day = kinds.test(_A_DAY.fullmatch)
            is_known = is_day | kinds.test(_AN_HOUR_OR_LESS.fullmatch)
            table.require(is_known, "averaging", "is not hour or day. Set averaging_hours.")
            return np.where(is_day, 24, 1).astype(np.int8)
        usual = given or self._agency.averaging_hours or (24 if _are_days(table, stamps) else 1)
        hours = np.full(len(table), usual, np.int8)
        if ends is not None and not given:
            self._take_stated_lengths(table, (ends.time - stamps.time) / HOUR, hours)
        elif (
            usual == 1
            and not given
            and not self._agency.averaging_hours
            and _are_a_day_apart(stamps.time)
        ):
            self._doubts.add(
                table.place,
                "it has one time a day, and each value was read as the mean of one hour. Set "
                "averaging_hours to 24 or to 1 to say which it is.",
            )
        elif usual == 24 and not given and _are_months(stamps.time):
            self._doubts.add(
                table.place,
                "it has one time a month, and each value was read as the mean of that one day. If "
                "that is so, set averaging_hours to 24.",
            )
        return hours

    def _take_stated_lengths(self, table: Table, lengths: Array, hours: Array) -> None:
        lengths = np.where(lengths < 0, lengths + 24, lengths)  # as from 23:00 to 00:00
        is_hour, is_day = (lengths > 0) & (lengths < 1.1), np.abs(lengths - 24) < 1.1
        hours[is_hour], hours[is_day] = 1, 24
        is_other = (lengths > 0) & ~is_hour & ~is_day
        if is_other.any():
            row = int(is_other.argmax())
            remark = (
                f"this is a mean over {lengths[row]:g} hours, but was read as one over "
                f"{hours[row]}. Give hourly or daily values, or set averaging_hours."
            )
            self._doubts.add(table.place, remark, int(table.lines[row]), "length")

    def _stated_stamps(self, table: Table | None) -> str | None:
        """Whether the user, the table or its agency says that a time starts or ends its mean."""
        clock = clock_role(table) if table is not None else None
        heading = self._header.heading_of(clock or "date").text
        says = re.sub("[-_]", " ", f"{self._header.title.text} {heading}".lower())
        if self._options.stamps:
            return self._options.stamps
        if clock == "end" or "hour ending" in says:
            return "end"
        if re.search("hour (beginning|starting)", says):
            return "start"
        if self._agency.stamps and self._agency.clock_is_assumed:
            self._doubts.add(
                self._header.place,
                f"each time was taken to {self._agency.stamps} its hour, as is usual for "
                f'{self._agency.name}. Set stamps to "end" or "start" to say which it is.',
            )
        return self._agency.stamps

    def _rows_end_their_mean(self, table: Table, stamps: Stamps, hours: Array) -> bool:
        stated = self._stated_stamps(table)
        if self._options.stamps is None and (hours == 24).all():
            is_dates = np.isnan(stamps.hour).all() or self._agency.dates_name_their_day
            return stated == "end" and not is_dates
        is_24 = stamps.hour == 24
        if stated or not is_24.any():
            return stated == "end"
        since_midnight = stamps.time - _midnight(stamps.time)
        is_early = ~is_24 & (since_midnight <= HOUR)
        has_zero = (is_early & (since_midnight == 0 * HOUR)).any()
        days_with_both = np.intersect1d(_midnight(stamps.time[is_early]), stamps.time[is_24] - DAY)
        are_ends = bool(len(days_with_both)) and not has_zero
        remark = (
            "its hours run from 1 to 24, so each time was taken to end its hour."
            if are_ends
            else "it has the hour 24, but each time was taken to start its hour."
        )
        self._doubts.add(table.place, f'{remark} Set stamps to "end" or "start" to say which.')
        return are_ends

    def _columns_end_their_hour(self) -> bool:
        stated = self._stated_stamps(None)
        counted = [column.hour for column in self._arrangement.columns]
        if stated:
            return stated == "end"
        if 0 not in counted:
            self._doubts.add(
                self._header.place,
                "its hours count from 1, which was taken as the hour that ends at 01:00. Set "
                'stamps to "end" or "start" to say which it is.',
            )
        return 0 not in counted


def _midnight(times: Array) -> Array:
    return np.asarray(times - (times.view(np.int64) % (86_400 * 10**9)).view("timedelta64[ns]"))


def _are_days(table: Table, stamps: Stamps) -> bool:
    """Whether a table that does not say so has daily values."""
    if np.isnan(stamps.hour).all():
        return True
    if not _have_one_time_of_day(stamps.time):
        return False
    count, first = len(np.unique(stamps.time)), stamps.time[:1]
    is_midnight = (first == _midnight(first)).all()
    if clock_role(table) is None:  # a column of dates, such as those of a gauge read at 07:00
        return bool(is_midnight or count > 1)
    return bool(is_midnight and count > 2)


def _have_one_time_of_day(times: Array) -> bool:
    times_of_day = times - _midnight(times)
    return bool((times_of_day == times_of_day[0]).all())


def _are_a_day_apart(times: Array) -> bool:
    return _have_one_time_of_day(times) and len(np.unique(times)) > 2


def _are_months(times: Array) -> bool:
    distinct = np.unique(times)
    return len(distinct) > 2 and bool((distinct == distinct.astype("datetime64[M]")).all())
