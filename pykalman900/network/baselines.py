"""Estimates that need no model. An analysis must beat them to be worth its cost."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.kriging import LeaveOneOut, OrdinaryKriging
from pykalman900.network.errors.spatial import (
    SpatialCovariance,
    fit_covariance,
    usual_length,
)
from pykalman900.network.network import Network
from pykalman900.network.places import plain_places

MOST_KRIGED_SITES = 3000
_LEAST_TIMES_BEFORE = 8  # with two readings, for the kriging to be fitted before the period
_MOST_TIMES = 14 * 24
_ROWS_AN_INDEPENDENT_TIME = 4


def inverse_distance(readings: Array, distances: Array) -> Array:
    """Return means of (times, stations) with weights 1 / distance^2, for (stations, targets)."""
    weights = 1 / np.maximum(distances, 1.0) ** 2
    total = ~np.isnan(readings) @ weights
    return np.asarray(np.nan_to_num(readings) @ weights / np.where(total > 0, total, np.nan))


def baselines(network: Network, readings: Array, rows: Array) -> dict[str, Array]:
    """Return each baseline in these rows, for a network of one variable.

    ``readings`` are those that count, in all of the network's rows.
    """
    found = {"persistence": _persistence(network, readings)[rows]}
    if network.positions is not None:
        distances = cdist(network.positions, network.positions)
        np.fill_diagonal(distances, np.inf)
        # A station is interpolated only from others with its kind of mean.
        distances[network.spans != network.spans[:, np.newaxis]] = np.inf
        found["inverse_distance"] = inverse_distance(in_use(network, readings)[rows], distances)
        if len(network.spans) <= MOST_KRIGED_SITES:
            found["kriging"] = _kriging(network, readings, rows)
    return found


def _kriging(network: Network, readings: Array, rows: Array) -> Array:
    """Ordinary kriging from the other stations in use that have the same kind of mean."""
    assert network.positions is not None
    due = in_use(network, readings)[rows]
    estimates = np.empty(due.shape)
    for span in np.unique(network.spans):
        sites = np.flatnonzero(network.spans == span)
        places, fitted = plain_places(network.positions[sites]), _fitted(network, readings, sites)
        estimates[:, sites] = LeaveOneOut(fitted, places)(due[:, sites])[0]
    return estimates


def kriging_at(network: Network, readings: Array, rows: Array, points: Array) -> Array:
    """Return that baseline at other points, in km, from those of the readings that are due."""
    assert network.positions is not None
    fitted = _fitted(network, readings, np.arange(len(network.spans)))
    places, due = plain_places(network.positions), in_use(network, readings)[rows]
    kriging = OrdinaryKriging(fitted, places, plain_places(points))
    return np.array([kriging(own)[0] for own in due])


def _fitted(network: Network, readings: Array, sites: Array) -> SpatialCovariance:
    """An exponential covariance with a nugget, from the readings of those sites that are in use."""
    assert network.positions is not None
    usable = np.where(network.withheld, np.nan, readings)[: network.end, sites]
    training = _training_times(usable, network.first)
    places = plain_places(network.positions[sites])
    start = SpatialCovariance(usual_length(places.km_to(places)), nugget=0.2)
    times = max(len(training) / _ROWS_AN_INDEPENDENT_TIME, 1)
    return fit_covariance(training, places, start, {"length_km": 2, "nugget": 2}, times)


def _training_times(readings: Array, first: int) -> Array:
    """The last rows before the period or, for lack of those, its own first ones."""
    rows = np.flatnonzero(np.count_nonzero(~np.isnan(readings), axis=1) > 1)
    before = rows[rows < first]
    is_enough = len(before) >= _LEAST_TIMES_BEFORE
    return np.asarray(readings[before[-_MOST_TIMES:] if is_enough else rows[:_MOST_TIMES]])


def in_use(network: Network, readings: Array) -> Array:
    """Return those of the readings that are due for an analysis, and are not withheld."""
    return np.where(network.due & ~network.withheld, readings, np.nan)


def _persistence(network: Network, readings: Array) -> Array:
    """Each station's own latest reading at an earlier analysis time."""
    earlier = np.full(readings.shape, np.nan)
    for span in np.unique(network.spans):
        sites = np.flatnonzero(network.spans == span)
        due_rows = np.flatnonzero(network.due[:, sites].any(axis=1))
        if len(due_rows):
            interval = span if span > 1 else network.interval
            at_analysis_times = pd.DataFrame(readings[due_rows[0] % interval :: interval, sites])
            latest = at_analysis_times.ffill().shift().to_numpy()
            earlier[np.ix_(due_rows, sites)] = latest[due_rows // interval]
    return earlier
