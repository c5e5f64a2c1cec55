"""The rows of a background run, by the hour or by the day, and the model's records in each."""

import datetime
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pykalman900.applications.background.model_run import Record
from pykalman900.applications.background.settings import BackgroundSettings
from pykalman900.errors import InputError
from pykalman900.network.hourly import HOUR, on_clock

DAY = 24 * HOUR
_MOST_DAYS_AHEAD = 30  # of the last reading, for a period with no end of its own
_COMPLETE = 0.75  # of a day's records, for their mean to count


@dataclass(frozen=True, eq=False)
class Clock:
    """Rows before ``first`` serve the fit and the spin-up, and those from ``end`` on a forecast."""

    times: pd.DatetimeIndex  # the start of each row, on the readings' clock
    step: pd.Timedelta
    utc_offset: datetime.timedelta | None
    first: int
    end: int
    fit_days: float
    spin_up_days: float

    @property
    def step_hours(self) -> float:
        """The length of a row."""
        return float(self.step / HOUR)

    @property
    def is_daily(self) -> bool:
        """Whether a row is a day. Otherwise it is an hour."""
        return bool(self.step >= DAY)

    def rows_in(self, days: float) -> int:
        """Return how many rows make so many days."""
        return math.ceil(round(24 * days / self.step_hours, 6))

    def row_at(self, moment: datetime.datetime, key: str) -> int:
        """Return the row of the user's time, which may lie outside the record."""
        return int((_on_rows(moment, self.step, self.utc_offset, key) - self.times[0]) // self.step)


def _on_rows(
    moment: datetime.datetime, step: pd.Timedelta, offset: datetime.timedelta | None, key: str
) -> pd.Timestamp:
    given = pd.Timestamp(moment)
    own = on_clock(given.tz_localize(None) if step == DAY else given, offset, key)
    if own != own.floor(step):
        raise InputError(f"{key} must be a date, as the readings are daily, not {own.isoformat()}.")
    return own


def records_by_row(
    records: pd.Series, step: pd.Timedelta, offset: datetime.timedelta | None, notes: list[str]
) -> dict[pd.Timestamp, list[Record]]:
    """Return the model's records by the start of the row that holds them, where it has enough."""
    gaps = np.diff(records.index)
    usual = pd.Timedelta(np.median(gaps)) if len(gaps) else step
    is_daily = usual >= DAY  # so that its times are only the labels of days
    local = records.index + (
        offset if offset and not (is_daily and step == DAY) else pd.Timedelta(0)
    )
    rows = {time: list(own) for time, own in records.groupby(local.floor(step))}
    if is_daily and step < DAY:
        notes.append(
            "The model has one record a day, and each was compared with the readings of that hour. "
            "If it is a daily mean or maximum, give the readings as that same daily figure."
        )
    if usual < step:
        notes.append(
            f"The model's records were averaged over each {'day' if step == DAY else 'hour'}, as "
            "the readings were taken to be such means."
        )
        whole = {time: own for time, own in rows.items() if len(own) >= _COMPLETE * (step / usual)}
        if len(whole) < len(rows):
            notes.append(f"{len(rows) - len(whole):,} of those lack records, and were left out.")
        return whole
    return rows


def choose_clock(
    settings: BackgroundSettings,
    step: pd.Timedelta,
    offset: datetime.timedelta | None,
    modelled: pd.DatetimeIndex,
    measured: pd.DatetimeIndex,
    notes: list[str],
) -> Clock:
    """Return the rows, from the starts of those that have the model and that have readings."""
    period, both = settings.period, modelled.intersection(measured).sort_values()
    spans = f"The model has {_span(modelled)}, and the readings have {_span(measured)}."
    if not len(both):
        raise InputError(f"the model and the readings have no time in common. {spans}")
    start = both[0]
    if period.start is not None:
        start = _on_rows(period.start, step, offset, "start under [period]")
    last = min(modelled.max(), both[-1] + _MOST_DAYS_AHEAD * DAY)
    if period.days is not None:
        last = start + (math.ceil(round(period.days * DAY / step, 6)) - 1) * step
    elif settings.forecast:
        last = both[-1]
    if not ((modelled >= start) & (modelled <= last)).any():
        raise InputError(
            f"the period from {start.isoformat()} has none of the model's times. {spans}"
        )
    if last > modelled.max() or start < modelled.min():
        notes.append(f"The period was cut to the model's files, which have {_span(modelled)}.")
        start, last = max(start, modelled.min()), min(last, modelled.max())
    if last > both[-1]:
        notes.append(
            f"The readings end at {both[-1].isoformat()}. From then on the analysis is the model's "
            "forecast, corrected by what is known of its error."
        )

    fit_days = (60 if step == DAY else 14) if period.fit_days is None else period.fit_days
    spin_up_days = (
        (30 if step == DAY else 3) if period.spin_up_days is None else period.spin_up_days
    )
    wanted = math.ceil(max(fit_days, spin_up_days) * DAY / step)
    first = min(wanted, (start - modelled.min()) // step)
    end = first + (last - start) // step + 1
    ahead = math.ceil(settings.forecast.hours_ahead * HOUR / step) if settings.forecast else 0
    times = pd.date_range(start - first * step, periods=end + ahead, freq=step)
    return Clock(times, step, offset, first, end, fit_days, spin_up_days)


def _span(times: pd.DatetimeIndex) -> str:
    if len(times) < 2:
        return f"only {times[0].isoformat()}" if len(times) else "no time"
    return f"times from {times.min().isoformat()} to {times.max().isoformat()}"
