"""Carries the estimate from the stations in use to any other places, with its variance.

Each field at a place is a weighted sum of its values at the stations, plus a rest that no station
tells. Many places go in tiles that share their nearest stations, so no matrix of cells by cells is
needed, nor one of cells by all stations.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.statistics import ErrorStatistics

_MOST_WORK = 2e9  # places times stations squared, up to which every place takes every station
_PLACES_A_TILE, _STATIONS_A_TILE, _STATIONS_A_PLACE = 400, 64, 12


@dataclass(frozen=True, eq=False)
class Estimate:
    """Of all that the error depends on: see ErrorState.summary."""

    mean: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class _Tile:
    places: Array
    entries: Array  # of the estimate: the bias and the anomaly at the tile's stations
    weights: Array  # (places, entries)


class Kriging:
    """``stations`` and ``places`` are points in km."""

    def __init__(self, statistics: ErrorStatistics, stations: Array, places: Array) -> None:
        self._first_coefficient = 2 * len(stations)
        self._rest = np.zeros(len(places))  # the variance that no station tells
        self._tiles = []
        # The daily cycle's two amplitudes are fields like the bias, and so have its weights.
        fields = [
            (statistics.field("bias"), 1 + statistics.daily_cycle**2),
            (statistics.field("anomaly"), 1.0),
        ]
        for own, near in _tiles(stations, places):
            among = cdist(stations[near], stations[near])
            between = cdist(stations[near], places[own])
            weights = []
            for field, scale in fields:
                towards = field.smooth(between)
                weights.append(_solved(field.among(among), towards))
                told = np.sum(weights[-1] * towards, axis=0)
                self._rest[own] += scale * np.maximum(field.size**2 - told, 0)
            entries = np.r_[near, len(stations) + near]
            self._tiles.append(_Tile(own, entries, np.ascontiguousarray(np.vstack(weights).T)))

    def error(self, estimate: Estimate, covariates: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the error at each place."""
        mean, variance = np.empty(len(self._rest)), self._rest.copy()
        coefficients = np.arange(self._first_coefficient, len(estimate.mean))
        for tile in self._tiles:
            entries = np.r_[tile.entries, coefficients]
            weights = np.hstack([tile.weights, covariates[tile.places]])
            mean[tile.places] = weights @ estimate.mean[entries]
            covariance = estimate.covariance[np.ix_(entries, entries)]
            variance[tile.places] += np.einsum("ij,ij->i", weights @ covariance, weights)
        return mean, variance


def _solved(covariance: Array, right: Array) -> Array:
    """Two stations in one place, with no part of their own, make the covariance singular."""
    try:
        np.linalg.cholesky(covariance - 1e-10 * np.diag(covariance.diagonal()))
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(covariance, 1e-10, hermitian=True) @ right)
    return np.asarray(np.linalg.solve(covariance, right))


def _tiles(stations: Array, places: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each tile's places, and its stations."""
    if len(places) * len(stations) ** 2 <= _MOST_WORK or len(stations) <= _STATIONS_A_TILE:
        if len(places):
            yield np.arange(len(places)), np.arange(len(stations))
        return
    tree = KDTree(stations)
    nearest = tree.query(places, _STATIONS_A_PLACE)[1]
    for own in _halves(places, np.arange(len(places))):
        around = tree.query(places[own].mean(axis=0), _STATIONS_A_TILE)[1]
        yield own, np.union1d(around, nearest[own])


def _halves(places: Array, own: Array) -> Iterator[Array]:
    """Split across the widest direction, until each part is a tile."""
    if len(own) <= _PLACES_A_TILE:
        yield own
        return
    along = places[own, np.ptp(places[own], axis=0).argmax()]
    for half in np.array_split(own[np.argsort(along, kind="stable")], 2):
        yield from _halves(places, half)
