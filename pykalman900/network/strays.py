"""Readings whose time lies far from all others, and would stretch a run over empty years."""

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.readings import place

_LONG_GAP_DAYS, _ENDLESS_GAP_DAYS = 31, 3653
_FEW = 0.05  # of the readings


def check_dates(
    readings: pd.DataFrame, notes: list[str], *, from_first: bool, to_last: bool
) -> None:
    """Refuse a stray date at an end that the run takes from the record, and note other long gaps.

    ``readings`` has time, file and line.
    """
    if not (from_first or to_last) or readings.empty:
        return
    ordered = readings.sort_values("time", kind="stable")
    days = ordered["time"].to_numpy().astype("datetime64[D]").astype(np.int64)
    stray = find_stray(days, _LONG_GAP_DAYS, _ENDLESS_GAP_DAYS, from_first, to_last)
    if stray is not None:
        reading, usual = ordered.iloc[stray], ordered["time"].iat[len(days) // 2]
        raise InputError(
            f"{place(reading)}: the time {reading['time'].isoformat()} lies far from the other "
            f"readings, which are around {usual:%Y-%m-%d}, and the run would cover all the time "
            "between. Mend or remove it, or set start and days under [period]."
        )
    gaps = np.diff(days)
    if from_first and to_last and gaps.max(initial=0) > _LONG_GAP_DAYS:
        notes.append(
            f"There are no readings in the {gaps.max():,} days before "
            f"{place(ordered.iloc[gaps.argmax() + 1])}. Set [period] to leave that time out."
        )


def find_stray(
    ordered: Array, long_gap: int, endless_gap: float, at_start: bool, at_end: bool
) -> int | None:
    """The place of a stray one among rising times, beside its gap, or None.

    A few readings are stray if a long gap, longer than all the time that has readings, parts them
    from the rest. Beyond an endless gap any minority is.
    """
    gaps = np.diff(ordered)
    covered = gaps[gaps <= long_gap].sum()
    for before in np.flatnonzero(gaps > max(long_gap, covered)):
        earlier, later = before + 1, len(gaps) - before
        is_few = min(earlier, later) <= max(_FEW * len(ordered), 1) or gaps[before] > endless_gap
        if is_few and earlier < later and at_start:
            return int(before)
        if is_few and earlier >= later and at_end:
            return int(before) + 1
    return None
