"""Values at the stations over time, and series.csv, which has a row for each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.calibration import interval

_COLUMNS = ("observed", "forecast", "analysis", "spread", "free_run")


@dataclass(frozen=True, eq=False)
class StationSeries:
    """One variable at its stations."""

    variable: str
    unit: str
    stations: list[str]
    withheld: Array
    stamps: Array  # the times as they are written, (times, stations); empty where there is no row
    values: dict[str, Array]  # likewise: observed, and what a StepRecord has at the sites
    least: float = -np.inf  # that the variable can be
    unscored: int = 0  # times at the start that are a spin-up

    @property
    def screened(self) -> Array:
        """The readings that count: all but the rejected."""
        return np.where(self.values["flag"] == "rejected", np.nan, self.values["observed"])

    def table(self) -> pd.DataFrame:
        """Return its rows of series.csv."""
        values, times = self.values, len(self.stamps)
        withheld = self.withheld & ~np.isnan(self.screened)
        arrays = {
            "time": self.stamps,
            "station": np.tile(np.array(self.stations, object), (times, 1)),
            "variable": np.full(self.stamps.shape, self.variable, object),
            **{name: values[name] for name in _COLUMNS},
            "withheld": np.tile(self.withheld, (times, 1)),
            "forecast_spread": values["forecast_spread"],
            "error": values["error"],
            **interval(values["analysis"], values["spread"], values["error"], self.least),
            "flag": np.where(withheld, "withheld", values["flag"]),
            "reason": values["reason"],
        }
        return pd.DataFrame({name: array[self.stamps != ""] for name, array in arrays.items()})
