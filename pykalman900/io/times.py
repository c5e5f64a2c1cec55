"""Dates and times in their usual spellings. One that could mean two things is refused."""

from typing import Any

import numpy as np
import pandas as pd

from pykalman900.io.tables import Table

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_NUMBERS = {name.upper(): number for number, name in enumerate(_MONTHS.split(), 1)}
_NUMBERS |= {"ENE": 1, "ABR": 4, "AGO": 8, "DIC": 12}
_PATTERN = (
    r"^(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?(?:"
    r"(?P<year>\d{4})[-/.]?(?P<month>\d\d|\d(?=\D)|[A-Z]{3,9})[-/.]?(?P<day>\d\d?)|"
    r"(?P<first>\d\d?|[A-Z]{3,9})(?:ST|ND|RD|TH)?(?P<mark>[-/. ]) ?"
    r"(?P<second>\d\d?|[A-Z]{3,9})(?:ST|ND|RD|TH)?[-/., ] ?(?P<last>\d{4}|\d\d))"
    r"(?:(?:,?[T _]+|(?=\d{4}$))(?P<hour>\d\d?)"
    r"(?:[:.H]?(?P<minute>\d\d)(?:[:.]?(?P<seconds>\d\d(?:\.\d+)?))?)?"
    r"(?: ?(?P<half>[AP])\.?M\.?)?)?"
    r" ?(?P<zone>Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone_hours>[01]?\d)(?::?(?P<zone_minutes>[0-5]\d))?)?$"
)
_EXCEL_DAYS = r"[2-7]\d{4}(\.\d+)?"


def stamps(table: Table, day_first: bool | None = None, usual: bool | None = None) -> pd.DataFrame:
    """The clock ``time`` of each row, and its ``offset`` from UTC in minutes if it has one.

    ``usual`` stands in for ``day_first`` only where the dates themselves do not tell.
    """
    codes, unique = pd.factorize(table.cells["time"])
    texts = pd.Series(unique, dtype=object).str.upper().str.replace(r"\s+", " ", regex=True)
    fields = texts.str.extract(_PATTERN).astype(object)

    def rows(chosen: pd.Series) -> pd.Series:
        return pd.Series(chosen.to_numpy()[codes], table.cells.index)

    def number(name: str) -> pd.Series:
        values = {
            t: float(t) if t[0].isdigit() else _NUMBERS.get(t[:3], 0)
            for t in fields[name].dropna().unique()
        }
        return fields[name].map(values).astype(float)

    def named(name: str) -> pd.Series:
        return fields[name].map(lambda text: isinstance(text, str) and text.isalpha()).astype(bool)

    first, second, last = number("first"), number("second"), number("last")
    numeric = first.notna() & ~named("first") & ~named("second")
    if day_first is None:
        shows_day, shows_month = numeric & (first > 12), numeric & (second > 12)
        if shows_day.any() != shows_month.any():
            day_first = bool(shows_day.any())
        elif shows_day.any() or (fields.loc[numeric, "mark"] == ".").all():
            day_first = True
        else:
            day_first = usual
            unclear = numeric & (first != second)
            if day_first is None and unclear.any():
                problem = "could have the day or the month first. Set day_first to true or false."
                table.refuse(rows(unclear), "time", problem)
    day_leads = named("second") | (numeric & bool(day_first))
    hour, half = number("hour").fillna(0), fields["half"]
    parts = {
        "year": number("year").fillna(last.where(last > 99, (last + 31) % 100 + 1969)),
        "month": number("month").fillna(second.where(day_leads, first)),
        "day": number("day").fillna(first.where(day_leads, second)),
        "hour": hour.where(half.isna(), (hour % 12 + 12 * (half == "P")).where(hour <= 12)),
        "minute": number("minute").fillna(0),
        "second": number("seconds").fillna(0),
    }
    times = calendar(pd.DataFrame(parts))
    if len(texts) and texts.str.fullmatch(_EXCEL_DAYS).all():
        minutes = (texts.astype(float) * 1440).round()
        times = (pd.Timestamp("1899-12-30") + pd.to_timedelta(minutes, "min")).astype(times.dtype)
    if times.isna().any():
        problem = "is not a time that can be read. Write it like 2016-01-04T13:00."
        table.refuse(rows(times.isna()), "time", problem)
    minutes = 60 * number("zone_hours").fillna(0) + number("zone_minutes").fillna(0)
    zoned = fields["zone"].notna() | fields["sign"].notna()
    offsets = minutes.where(fields["sign"] != "-", -minutes).where(zoned)
    return pd.DataFrame({"time": times, "offset": offsets}).take(codes).set_axis(table.cells.index)


def sampling_interval(times: pd.Series, stations: Any) -> pd.Series:
    """For each time, the usual step between its station's times, or an hour if that is longer."""
    hour = pd.Timedelta(hours=1)
    if (times == times.dt.floor("h")).all():
        return pd.Series(hour, times.index)
    table = pd.DataFrame({"time": times, "station": stations})
    distinct = table.drop_duplicates().sort_values("time")
    steps = distinct.groupby("station")["time"].diff().groupby(distinct["station"]).median()
    # A logger that is a minute early or late still reports hourly means.
    steps = steps.where(steps <= 0.75 * hour, hour)
    return pd.Series(steps.reindex(table["station"]).to_numpy(), times.index)


def calendar(parts: pd.DataFrame) -> pd.Series:
    """Times from their parts, or NaT. Hour 24 is the end of its day."""
    date = parts[["year", "month", "day"]]
    hour, minute, second = (
        parts.get(name, np.zeros(len(parts))) for name in ("hour", "minute", "second")
    )
    seconds = pd.Series(3600 * hour + 60 * minute + second, parts.index)
    valid = (date % 1 == 0).all(axis=1) & date["year"].between(1700, 2200)
    valid &= date["month"].between(1, 12) & date["day"].between(1, 31)
    valid &= seconds.between(0, 86400) & (minute < 60) & (second < 61)
    days = pd.to_datetime(date.where(valid, 1).astype(int), errors="coerce").where(valid)
    return (days + pd.to_timedelta(seconds.where(valid, 0), unit="s")).astype("datetime64[ns]")
