"""What is known of a place beside its position: the type of its station, and its elevation.

A traffic station measures its street, which a map's cell does not resolve. So a place that has no
type of its own gets that of the stations which stand away from any source.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn_no_effect

HEIGHT_UNIT_M = 300.0
BACKGROUND, NEAR_A_SOURCE = "background", ("traffic", "industrial")  # as the reader spells them
_NEAREST = 6  # stations, whose elevations stand in for a place that has none


@dataclass(frozen=True, eq=False)
class Places:
    """Stations, cells or addresses. Each array has a row for each."""

    points: Array  # in km
    types: Array  # its share in each type: a single 1, if its type is known
    heights: Array  # above the stations' mean elevation, in HEIGHT_UNIT_M

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: Array) -> "Places":
        return Places(self.points[chosen], self.types[chosen], self.heights[chosen])

    def by_type(self, factors: Array) -> Array:
        """Return each place's own of these factors, one for each type. With no types it is 1."""
        return np.asarray(1 + self.types @ (factors - 1))

    def km_to(self, others: "Places") -> Array:
        """Return the distances, with a column for each of the others."""
        return np.asarray(cdist(self.points, others.points))


def plain_places(points: Array) -> Places:
    """Return places of which only the positions are known."""
    return Places(points, np.zeros((len(points), 0)), np.zeros(len(points)))


class Siting:
    """The types and elevations of a network, from the optional columns of its list of stations.

    ``points`` are in km. Types that no two stations in use differ in tell nothing, and are left
    out.
    """

    def __init__(self, points: Array, stations: pd.DataFrame, in_use: Array) -> None:
        given = stations.reindex(columns=["type", "elevation"])
        labels = given["type"].astype(object).fillna("").to_numpy()
        known = sorted(set(labels) - {""})
        self.type_names: list[str] = known if len(set(labels[in_use]) - {""}) > 1 else []
        self.is_all_near_sources = bool(np.isin(labels[in_use], NEAR_A_SOURCE).all())
        has_type = labels[:, np.newaxis] == np.array(self.type_names, object)
        self.map_type = _shares(has_type[in_use & _suits_a_map(labels, in_use)])
        usual_type = _shares(has_type[in_use])
        types = np.where(has_type.any(axis=1, keepdims=True), has_type, usual_type)

        elevations = given["elevation"].to_numpy(float)
        is_known = ~np.isnan(elevations)
        self.has_elevations = len(set(elevations[is_known & in_use])) > 1
        self._known_points, self._known_heights = points[is_known], np.zeros(is_known.sum())
        if self.has_elevations:
            above = elevations[is_known] - elevations[is_known].mean()
            self._known_heights = above / HEIGHT_UNIT_M
        heights = self._heights_at(points)
        heights[is_known] = self._known_heights
        self.stations = Places(points, types, heights)

    def warn_of_unused(self, type_effect: float | None, elevation_effect: float | None) -> None:
        """Name those of these keys under [errors] that are set, and have no column to act on."""
        if type_effect and not self.type_names:
            warn_no_effect(
                "type_effect under [errors]", "the stations in use do not differ in type"
            )
        if elevation_effect and not self.has_elevations:
            reason = "the stations in use do not differ in elevation"
            warn_no_effect("elevation_effect under [errors]", reason)

    def on_the_map(self, points: Array) -> Places:
        """Return places away from any street, at about the elevation of the stations around."""
        return Places(points, np.tile(self.map_type, (len(points), 1)), self._heights_at(points))

    def _heights_at(self, points: Array) -> Array:
        if not self.has_elevations:
            return np.zeros(len(points))
        count = min(_NEAREST + 1, len(self._known_points))
        km, nearest = KDTree(self._known_points).query(points, count)
        # A station's weight falls to zero as it leaves the nearest, so the result has no steps.
        reach = km[:, -1:] + 1e-6 if count > _NEAREST else np.inf
        weights = (1 / np.maximum(km, 1e-3) - 1 / (reach + 1e-3)) ** 2
        return np.asarray(np.average(self._known_heights[nearest], axis=1, weights=weights))


def is_near_a_source(stations: pd.DataFrame) -> Array:
    """Return for each of these stations whether its type says so."""
    return np.asarray(stations.reindex(columns=["type"])["type"].isin(NEAR_A_SOURCE))


def _suits_a_map(labels: Array, in_use: Array) -> Array:
    """The background stations or else, of those with a type, the ones away from a source."""
    has_type = labels != ""
    is_away = has_type & ~np.isin(labels, NEAR_A_SOURCE)
    choices = (labels == BACKGROUND, is_away)
    return np.asarray(next((own for own in choices if (own & in_use).any()), has_type))


def _shares(has_type: Array) -> Array:
    return np.asarray(has_type.sum(axis=0) / max(has_type.sum(), 1))
