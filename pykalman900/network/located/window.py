"""Which readings count for an analysis time, and how those of one station become one value."""

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array

USUAL_WINDOW_HOURS = 1.0
_HOUR = pd.Timedelta(hours=1)


def counts_for(rows: pd.DataFrame, moments: pd.Series | pd.Timestamp, hours: float) -> Array:
    """Say which rows lie in the window around a time, or each around its own.

    The window holds its start but not its end, so that no reading counts twice in a cycle. A daily
    mean counts for any time of its day, and a row with no time for any time at all.
    """
    after = ((rows["time"] - moments) / _HOUR).to_numpy(float).round(6)
    is_near = ((after >= -hours / 2) & (after < hours / 2)) | (after == 0)
    holds_it = (after <= 0) & (after > -24)
    return np.asarray(np.where(rows["hours"] == 24, holds_it, is_near) | rows["time"].isna())


def averaged_together(rows: pd.DataFrame) -> Array:
    """Number the rows, with one number for a station's measurements of one variable.

    A row of a table with errors is an observation by itself.
    """
    apart = np.where(rows["is_measured"], -1, np.arange(len(rows)))
    groups = rows.assign(apart=apart).groupby(["station", "variable", "apart"], sort=False)
    return np.asarray(groups.ngroup())


def notes_on_clocks(rows: pd.DataFrame, are_daily_records: bool) -> list[str]:
    """Say what was assumed in comparing these rows' times with the model's."""
    notes, is_daily = [], rows["hours"] == 24
    if (rows["time"].notna() & ~rows["has_zone"] & ~is_daily).any():
        notes.append(
            "Times with no zone were taken to be on the model's clock, which is usually UTC. If "
            "they are local, set utc_offset_hours."
        )
    if is_daily.any() and not are_daily_records:
        notes.append(
            f"{is_daily.sum():,} readings are of a whole day, and were compared with one record of "
            "the model. That is right only if the model's values are the same daily statistic."
        )
    return notes
