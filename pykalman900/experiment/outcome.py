"""What is kept in memory of one variable's run: station series, and means of the fields."""

from collections import defaultdict

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._arrays import Array
from pykalman900.experiment.cycle import Analysis
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.network import Network
from pykalman900.experiment.scores import (
    Scores,
    inverse_distance,
    persistence,
    score_all,
    station_scores,
)
from pykalman900.experiment.series import COLUMNS, StationSeries
from pykalman900.experiment.settings import Settings


class Outcome:
    """``truth`` is a twin's surface field for each of the network's rows."""

    def __init__(
        self,
        variable: str,
        network: Network,
        domain: Domain,
        settings: Settings,
        truth: Array | None,
    ) -> None:
        self.variable, self.network, self.domain = variable, network, domain
        self.settings, self.truth = settings, truth
        self.unit = network.units[variable]
        self.rows: list[int] = []
        self.negative_cells = 0
        self._series: dict[str, list[Array | float]] = defaultdict(list)
        self._sums: dict[str, Array] = {}
        self._surfaces: dict[str, list[Array]] = defaultdict(list)

    def add(self, analysis: Analysis) -> None:
        self.rows.append(analysis.row)
        self.negative_cells += analysis.negative_cells
        for name in ("forecast", "analysis", "free_run"):
            self._series[name].append(getattr(analysis, name))
        self._series["spread"].append(analysis.station_spread)
        self._series["innovation"].append(analysis.normalized_innovations)
        self._series["inflow"].append(analysis.inflow)
        self._series["variance_kept"].append(analysis.variance_kept)
        maps = {"analysis": analysis.field[0], "free_run": analysis.free_surface}
        if self.truth is not None:
            maps["truth"] = self.truth[analysis.row]
            for name, surface in maps.items():
                self._surfaces[name].append(surface.flatten())
        maps |= {"spread": analysis.spread[0], "emission": analysis.emission}
        for name, surface in maps.items():
            self._sums[name] = self._sums.get(name, 0) + surface.astype(float)

    def series(self, name: str) -> Array:
        """(times, stations), or (times) for the inflow and the variance kept."""
        if name == "observed":
            return self.network.values[self.variable][self.rows]
        return np.array(self._series[name], float)

    def station_series(self) -> StationSeries:
        network = self.network
        return StationSeries(
            self.variable,
            self.unit,
            list(network.stations.index),
            network.withheld,
            network.times[self.rows].to_numpy(),
            [network.stamp(row) for row in self.rows],
            {name: self.series(name) for name in COLUMNS},
        )

    def mean_map(self, name: str) -> Array:
        return self._sums[name] / len(self.rows)

    def scores(self) -> dict[str, Scores | None]:
        """By group of readings. A group without any has None."""
        stations = self.domain.stations
        usable = self.network.usable(self.variable)[self.rows]
        distances = cdist(stations, stations)
        np.fill_diagonal(distances, np.inf)  # a station is interpolated from the others
        readings, interval = self.network.values[self.variable], self.settings.filter.interval_hours
        baselines = {
            "persistence": persistence(readings, self.rows, interval),
            "inverse_distance": inverse_distance(usable, distances),
        }
        groups = station_scores(self.station_series(), baselines)
        if self.truth is not None:
            fields = {name: np.array(surfaces) for name, surfaces in self._surfaces.items()}
            to_cells = cdist(stations, self.domain.grid.points())
            fields["inverse_distance"] = inverse_distance(usable, to_cells)
            truth = fields.pop("truth")
            groups = {"truth": score_all(fields, truth), **groups}
        return groups
