"""Which record of the members is analysed, and which readings count for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.coupling.member_files.choices import Choices
from pykalman900.errors import InputError
from pykalman900.grids.catalogue import Catalogue
from pykalman900.grids.records import Records, utc_moment
from pykalman900.network.located.rows import leave_out
from pykalman900.network.located.window import USUAL_WINDOW_HOURS, counts_for, notes_on_clocks


@dataclass(frozen=True)
class AnalysisTime:
    """With no ``moment``, a variable is updated in all of its records."""

    moment: pd.Timestamp | None
    records: dict[str, int]  # of each field that has several


def analysis_time(
    choices: Choices,
    catalogue: Catalogue,
    fields: Sequence[str],
    rows: pd.DataFrame,
    notes: list[str],
) -> AnalysisTime:
    """Find the time, and give the rows that do not count for it their reason."""
    hours = USUAL_WINDOW_HOURS if choices.window_hours is None else choices.window_hours
    found = {name: catalogue.records(name) for name in fields}
    clocks = {name: own for name, own in found.items() if own is not None}
    dated = next((own for own in clocks.values() if own.are_dated), None)
    has_times = rows["time"].notna()
    if choices.window_hours is not None and not has_times.any():
        warn_no_effect("--window-hours", "the observations have no times")

    moment = None
    if choices.time is not None:
        moment = pd.Timestamp(utc_moment(choices.time))
    elif dated is not None and len(dated.times) == 1:
        moment = pd.Timestamp(dated.times[0])
    elif dated is not None and has_times.any():
        moment = _only_time_with_readings(dated, rows[has_times], hours, notes)
    if moment is None:
        _note_unchecked(rows[has_times], choices, notes)
        return AnalysisTime(None, {})

    reason = f"outside the window of {hours:g} h around {moment.isoformat()}"
    leave_out(rows, ~counts_for(rows, moment, hours), reason)
    steps = np.diff(dated.times) if dated else np.empty(0)
    are_daily = len(steps) > 0 and bool((steps == np.timedelta64(1, "D")).all())
    notes += notes_on_clocks(rows[rows["reason"] == ""], are_daily)
    records = {}
    for name, own in clocks.items():
        where = f"{choices.members[0]}: {name}"
        if own.are_dated or len(own.times) > 1:
            records[name] = own.at(moment, where)
    return AnalysisTime(moment, records)


def _only_time_with_readings(
    records: Records, rows: pd.DataFrame, hours: float, notes: list[str]
) -> pd.Timestamp:
    distinct = rows.drop_duplicates(["time", "hours"])
    times = pd.DatetimeIndex(records.times).dropna().unique()
    fitting = [moment for moment in times if counts_for(distinct, moment, hours).any()]
    if len(fitting) != 1:
        raise InputError(
            f"the members have {records.span()}, and the readings, from "
            f"{rows['time'].min().isoformat()} to {rows['time'].max().isoformat()}, count for "
            f"{len(fitting) or 'none'} of them. Choose the record to update with --time."
        )
    notes.append(f"Only the record of {fitting[0].isoformat()} has readings, and was updated.")
    return fitting[0]


def _note_unchecked(rows: pd.DataFrame, choices: Choices, notes: list[str]) -> None:
    """For dated rows and members that state no time."""
    if not len(rows):
        return
    first, last = rows["time"].min().isoformat(), rows["time"].max().isoformat()
    problem = f"{choices.members[0]} states no time"
    if first != last and rows["is_measured"].any():
        raise InputError(f"{problem}, and the readings run from {first} to {last}. Give --time.")
    span = f"of {first}" if first == last else f"from {first} to {last}"
    notes.append(f"{problem}, so all observations, {span}, were used. To choose, give --time.")
