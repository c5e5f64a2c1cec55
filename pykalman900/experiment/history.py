"""What is kept in memory of one variable's run: its series at the stations, and their scores."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.system import Setting
from pykalman900.experiment.outputs.series import COLUMNS, FURTHER, GROSS_ERROR, StationSeries
from pykalman900.experiment.outputs.workspace import Record
from pykalman900.experiment.scores import (
    Scores,
    inverse_distance,
    persistence,
    score_all,
    station_scores,
)

_SHARED = ("row", "variance_kept", "emission", "converged")


def part_of(record: Record, number: int) -> Record:
    """What a mixture's record says of one of its variables."""
    return {key: value if key in _SHARED else value[number] for key, value in record.items()}


class Outcome:
    """``truth`` is a twin's surface field for each of the network's rows."""

    def __init__(self, variable: str, setting: Setting, truth: Array | None = None) -> None:
        self.variable, self.network, self.domain = variable, setting.network, setting.domain
        self._interval, self._truth = setting.settings.filter.interval_hours, truth
        self._due = self.network.due(variable, self._interval)
        self._kept: dict[str, list[Any]] = defaultdict(list)
        self.negative_cells, self.least_variance_kept = 0, 1.0
        self.unconverged = 0
        self.forecasts: list[Record] = []

    @property
    def rows(self) -> list[int]:
        return self._kept["row"]

    def add(self, record: Record) -> None:
        self.negative_cells += int(record.get("negative_cells", 0))
        self.least_variance_kept = min(self.least_variance_kept, float(record["variance_kept"]))
        self.unconverged += not record["converged"]
        if "ahead_values" in record:
            ahead = ("ahead_values", "ahead_spread", "ahead_error", "row")
            self.forecasts.append({key: record[key] for key in ahead})
        for name in ("row", *COLUMNS[1:], *FURTHER):
            self._kept[name].append(record[name])
        if self._truth is not None:
            self._kept["true_analysis"].append(record["field"][0].flatten())
            self._kept["true_free_run"].append(record["free_surface"].flatten())

    def _at_analyses(self, readings: Array) -> Array:
        return np.where(self._due, readings, np.nan)[self.rows]

    def _screened(self) -> Array:
        """The network's readings less those that the filter rejected, which no baseline gets."""
        readings = self.network.values[self.variable].copy()
        rejected = np.array(self._kept["flag"]) == "rejected"
        readings[self.rows] = np.where(rejected, np.nan, readings[self.rows])
        return readings

    def series(self) -> StationSeries:
        network, daily = self.network, self.network.is_daily(self.variable)
        values = {name: np.array(self._kept[name]) for name in (*COLUMNS[1:], *FURTHER)}
        values["observed"] = self._at_analyses(network.as_read(self.variable))
        set_aside = (network.set_aside(self.variable) & self._due)[self.rows]
        values["flag"] = np.where(set_aside, "rejected", values["flag"])
        values["reason"] = np.where(set_aside, GROSS_ERROR, values["reason"])
        stamps = np.array(
            [[network.stamp(row), network.stamp(row - 23)] for row in self.rows], object
        )
        stamps = np.where(self._due[self.rows], stamps[:, daily.astype(int)], "")
        unit, stations = network.units[self.variable], list(network.stations.index)
        return StationSeries(self.variable, unit, stations, network.withheld, stamps, values, 0.0)

    def baselines(self) -> dict[str, Array]:
        """(times, stations). A station is interpolated from others with its kind of mean."""
        network, stations = self.network, self.domain.stations
        readings, daily = self._screened(), network.is_daily(self.variable)
        distances = cdist(stations, stations)
        distances[np.eye(len(daily), dtype=bool) | (daily != daily[:, np.newaxis])] = np.inf
        earlier = np.full(readings.shape, np.nan)
        for chosen, interval in ((~daily, self._interval), (daily, 24)):
            if len(rows := np.flatnonzero(self._due[:, chosen].any(axis=1))):
                earlier[np.ix_(rows, chosen)] = persistence(readings[:, chosen], rows, interval)
        usable = self._at_analyses(np.where(network.withheld, np.nan, readings))
        return {
            "persistence": earlier[self.rows],
            "inverse_distance": inverse_distance(usable, distances),
        }

    def scores(self) -> dict[str, Scores | None]:
        """By group of readings. A group without any has None."""
        groups = station_scores(self.series(), self.baselines())
        if self._truth is None:
            return groups
        fields = {name: np.array(self._kept[f"true_{name}"]) for name in ("analysis", "free_run")}
        to_cells = cdist(self.domain.stations, self.domain.grid.points())
        usable = self._at_analyses(np.where(self.network.withheld, np.nan, self._screened()))
        fields["inverse_distance"] = inverse_distance(usable, to_cells)
        truth = self._truth[self.rows].reshape(len(self.rows), -1)
        return {"truth": score_all(fields, truth), **groups}
