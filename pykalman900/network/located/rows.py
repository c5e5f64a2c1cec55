"""The table that both readers of observations give, with a row for each value."""

from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array

# Each column, with what a reader that lacks it leaves there. A table that locates its rows by the
# field's own axes has further columns, which axis_column names, with fractional indices.
_COLUMNS: dict[str, Any] = {
    "file": "",
    "line": 0,
    "station": "",
    "variable": "",  # as it is observed
    "field": "",  # the model's name for that
    "value": np.nan,
    "error": np.nan,  # a standard deviation, in the value's unit
    "unit": "",
    "time": np.datetime64("NaT", "us"),  # in UTC if it has a zone, and else as it is written
    "has_zone": False,
    "hours": 1,  # or 24 for a daily mean, whose time is the start of its own day
    "step": np.nan,
    "latitude": np.nan,
    "longitude": np.nan,
    "index": np.nan,  # of a cell in the flattened field
    "is_measured": False,  # so it is from a measurement file
    "reason": "",  # why it is left out
}


def new_rows(count: int, **columns: Any) -> pd.DataFrame:
    """Return rows with these columns, and all others empty."""
    rows = pd.DataFrame(_COLUMNS | columns, index=range(count))
    texts = [name for name, empty in _COLUMNS.items() if isinstance(empty, str)]
    return rows.astype(dict.fromkeys(texts, object) | {"time": "datetime64[us]"})


def axis_column(dim: str) -> str:
    """Return the name of the column that has positions along an axis."""
    return f"position along {dim}"


def leave_out(rows: pd.DataFrame, chosen: Array | pd.Series, reason: str) -> None:
    """Give this reason to those of the chosen rows that have none yet."""
    rows.loc[np.asarray(chosen) & (rows["reason"] == ""), "reason"] = reason


def described(row: pd.Series) -> str:
    """Say where to find a row, for a message."""
    where = f"{row['file']}, line {row['line']}"
    when = "" if pd.isna(row["time"]) else f" for {row['time'].isoformat()}"
    at = f" at {row['station']}" if row["station"] else ""
    return f"{row['variable']}{at}{when} ({where})"


def notes_on_left_out(rows: pd.DataFrame) -> list[str]:
    """Count the rows of each reason, and name the first."""
    left_out = rows[rows["reason"] != ""]
    return [
        f"{len(own):,} observations lie {reason} and were not used. The first is "
        f"{described(own.iloc[0])}.{_span(own['time'])}"
        for reason, own in left_out.groupby("reason", sort=False)
    ]


def _span(times: pd.Series) -> str:
    """Which shows a mistake of the date or the zone."""
    if times.nunique() < 2:
        return ""
    return f" They are from {times.min().isoformat()} to {times.max().isoformat()}."
