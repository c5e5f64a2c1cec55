"""Estimates that need no model. An analysis must beat them to be worth its cost."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.network.network import Network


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
    return found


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
