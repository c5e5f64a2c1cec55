"""points.csv and points_forecast.csv: the maps' values at the user's addresses."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning
from pykalman900.grids.interpolation import sampled
from pykalman900.grids.results import at_ground, plane_of, stems_of
from pykalman900.io.doubts import listing
from pykalman900.network.errors.calibration import interval
from pykalman900.network.forecasts import ForecastPlan
from pykalman900.network.network import Network

_VALUES_A_READ = 2_000_000


@dataclass(frozen=True, eq=False)
class Addresses:
    """For one variable. ``own_error`` gives, for some values, what a cell cannot resolve."""

    places: pd.DataFrame  # latitude and longitude, by name
    variable: str
    network: Network
    own_error: Callable[[Array], Array]

    def analyses(self, path: Path) -> pd.DataFrame:
        """Return the rows of points.csv, from this analysis.nc."""
        stamps = self.network.stamps[self.network.analysis_rows]
        return self._table(path, "analysis", pd.DataFrame({"time": stamps}))

    def forecasts(self, path: Path, plan: ForecastPlan) -> pd.DataFrame:
        """Return those of points_forecast.csv, from this forecast.nc."""
        leads = np.tile(np.arange(1, plan.steps + 1), len(plan.rows))
        starts, stamps = np.repeat(plan.rows, plan.steps), self.network.stamps
        clock = {
            "start": stamps[starts],
            "time": stamps[starts + leads],
            f"lead_{plan.unit}": leads,
        }
        table = self._table(path, "forecast", pd.DataFrame(clock))
        values, spread, error = table[["forecast", "spread", "error"]].to_numpy().T
        return table.assign(probability=plan.probability(self.variable, values, spread, error))

    def _table(self, path: Path, kind: str, clock: pd.DataFrame) -> pd.DataFrame:
        """``clock`` has a row for each of the file's maps."""
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as file:
            stem = stems_of(file, kind)[self.variable]
            fields = [at_ground(file[f"{stem}_{own}"]) for own in (kind, "spread")]
            names, weights = self._weights(fields[0][0, 0] if kind == "forecast" else fields[0][0])
            values, spread = (_at_places(field, weights).ravel() for field in fields)
        error = self.own_error(values)
        columns = {
            "name": np.tile(names, len(clock)),
            "variable": self.variable,
            kind: values,
            "spread": spread,
            "error": error,
            **interval(values, spread, error, self.network.least),
        }
        return clock.loc[clock.index.repeat(len(names))].reset_index(drop=True).assign(**columns)

    def _weights(self, one_map: xr.DataArray) -> tuple[Array, scipy.sparse.csr_array]:
        """The names of the places on the grid, and their weights on its cells."""
        plane, places = plane_of(one_map), self.places
        weights = plane.weights(places["latitude"].to_numpy(), places["longitude"].to_numpy())
        outside = list(places.index[np.diff(weights.indptr) == 0])
        if outside:
            warn(
                f"points under [output] has places outside the grid, which has {plane.extent()}: "
                f"{listing(outside)}. Their values are empty. Check their positions, or widen it.",
                IgnoredInputWarning,
            )
        return places.index.to_numpy(object), weights


def _at_places(field: xr.DataArray, weights: scipy.sparse.csr_array) -> Array:
    """A row for each map. Only a few are in memory at once."""
    stride = max(_VALUES_A_READ // field[0].size, 1)
    rows = []
    for first in range(0, len(field), stride):
        maps = field[first : first + stride].to_numpy().reshape(-1, weights.shape[1])
        rows += [sampled(weights, own.astype(float)) for own in maps]
    return np.array(rows)
