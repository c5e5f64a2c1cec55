"""The step that each of a black-box experiment's observations counts for."""

import numpy as np
import pandas as pd

from pykalman900.applications.blackbox.settings import BlackBoxSettings
from pykalman900.errors import InputError
from pykalman900.grids.records import utc_moment
from pykalman900.network.located.rows import leave_out
from pykalman900.network.located.window import USUAL_WINDOW_HOURS, counts_for, notes_on_clocks

_DAY = 86_400.0  # seconds


def assign_steps(
    rows: pd.DataFrame, settings: BlackBoxSettings, has_dated_restart: bool, notes: list[str]
) -> None:
    """Fill in the steps of the rows that have a time, and leave out those between two steps."""
    period, lacks = settings.period, rows["step"].isna()
    if not lacks.any():
        return
    undated = lacks & (rows["time"].isna() | (not (period.start and period.step_seconds)))
    if undated.any():
        raise InputError(
            f"{rows.loc[undated, 'file'].iloc[0]} needs a column step, or a column time with start "
            "and step_seconds under [period]."
        )
    assert period.start is not None
    assert period.step_seconds is not None
    _require_one_clock(rows[lacks], bool(period.start.tzinfo), has_dated_restart)
    start, seconds = pd.Timestamp(utc_moment(period.start)), period.step_seconds
    elapsed = np.round((rows["time"] - start).dt.total_seconds().fillna(0) / seconds, 6)
    is_daily = rows["hours"] == 24
    steps = np.where(is_daily, np.ceil(elapsed), np.floor(elapsed + 0.5))
    given = settings.observations.window_hours
    hours = min(USUAL_WINDOW_HOURS if given is None else given, seconds / 3600)
    ends = start + pd.to_timedelta(pd.Series(steps * seconds, rows.index), "s")
    first_end = period.clock(1)["time"]
    leave_out(rows, lacks & (steps < 1), f"before the first step's end, {first_end},")
    leave_out(
        rows, is_daily & (seconds != _DAY), "over a whole day, which needs step_seconds = 86400,"
    )
    reason = f"outside the window of {hours:g} h around a step's end"
    leave_out(rows, lacks & ~counts_for(rows, ends, hours), reason)
    rows["step"] = rows["step"].mask(lacks, steps)
    notes += notes_on_clocks(rows[rows["is_measured"] & (rows["reason"] == "")], False)


def _require_one_clock(rows: pd.DataFrame, start_has_zone: bool, has_dated_restart: bool) -> None:
    """A start with no zone is the model's own time. That is UTC if it writes dates."""
    may_be_utc = not start_has_zone and (rows["is_measured"] | has_dated_restart)
    differs = (rows["has_zone"] != start_has_zone) & (rows["hours"] == 1) & ~np.asarray(may_be_utc)
    if differs.any():
        raise InputError(
            f"{rows.loc[differs, 'file'].iloc[0]}: give the times and start a UTC offset, or "
            "neither. For the times, you can set utc_offset_hours."
        )
