"""Values at the stations over time, and series.csv, which has a row for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._arrays import Array

COLUMNS = ("observed", "forecast", "analysis", "spread", "free_run")


@dataclass(frozen=True, eq=False)
class StationSeries:
    variable: str
    unit: str
    stations: list[str]
    withheld: Array
    times: Array  # dates, or steps where there is no clock
    stamps: list[str]  # the times as they are written
    values: dict[str, Array]  # (times, stations), for each of COLUMNS


def write_series(path: Path, variables: Sequence[StationSeries]) -> None:
    tables = []
    for series in variables:
        columns = {
            "time": np.repeat(series.stamps, len(series.stations)),
            "station": [_as_text(name) for name in series.stations] * len(series.stamps),
            "variable": _as_text(series.variable),
            **{name: series.values[name].ravel() for name in COLUMNS},
            "withheld": np.tile(series.withheld, len(series.stamps)),
        }
        tables.append(pd.DataFrame(columns))
    pd.concat(tables).to_csv(path, index=False, float_format="%.10g", encoding="utf-8")


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
