"""series.csv: a row for each station and analysis time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.experiment.outcome import Outcome

_NUMBERS = ("observed", "forecast", "analysis", "spread", "free_run")


def write_series(path: Path, outcomes: Sequence[Outcome]) -> None:
    tables = []
    for outcome in outcomes:
        network, times = outcome.network, len(outcome.rows)
        stations = [_as_text(name) for name in network.stations.index]
        columns = {
            "time": np.repeat([network.stamp(row) for row in outcome.rows], len(stations)),
            "station": stations * times,
            "variable": _as_text(outcome.variable),
            **{name: outcome.series(name).ravel() for name in _NUMBERS},
            "withheld": np.tile(network.withheld, times),
        }
        tables.append(pd.DataFrame(columns))
    pd.concat(tables).to_csv(path, index=False, float_format="%.10g", encoding="utf-8")


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
