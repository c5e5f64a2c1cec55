"""Ordinary kriging: to other places, and of each station from the rest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.spatial import SpatialCovariance, restricted_precision
from pykalman900.network.places import Places


def kriging_weights(
    covariance: SpatialCovariance, stations: Places, targets: Places
) -> tuple[Array, Array]:
    """Return the weights, (stations, targets), and each target's variance without a nugget."""
    shape = replace(covariance, variance=1.0)
    count = len(stations)
    bordered = np.ones((count + 1, count + 1))  # with the condition that the weights sum to 1
    bordered[:count, :count], bordered[count, count] = shape.among(stations), 0
    towards = np.vstack([shape.between(stations, targets), np.ones(len(targets))])
    solved = np.linalg.solve(bordered, towards)
    rest = shape.of_each(targets) - np.sum(solved * towards, axis=0)
    return solved[:count], covariance.variance * np.maximum(rest, 0)


class OrdinaryKriging:
    """From stations to targets, hour after hour. The weights serve until other stations report."""

    def __init__(self, covariance: SpatialCovariance, stations: Places, targets: Places) -> None:
        self._covariance, self._stations, self._targets = covariance, stations, targets
        self._known = np.zeros(len(stations), bool)
        self._weights, self._variances = np.zeros((0, len(targets))), np.zeros(len(targets))

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return the estimates and their variances, from one value or NaN for each station.

        With no value at all, both are NaN.
        """
        known = ~np.isnan(values)
        if not known.any():
            return np.full(len(self._targets), np.nan), np.full(len(self._targets), np.nan)
        if not np.array_equal(known, self._known):
            found = kriging_weights(self._covariance, self._stations[known], self._targets)
            self._weights, self._variances = found
            self._known = known
        # BLAS is not used, since its sums would depend on the number of threads.
        return np.einsum("s,st->t", values[known], self._weights), self._variances.copy()


class LeaveOneOut:
    """Kriges each station from the others that have a value at the same time."""

    def __init__(self, covariance: SpatialCovariance, places: Places) -> None:
        self._variance = covariance.variance
        self._precision, _ = restricted_precision(replace(covariance, variance=1.0).among(places))

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return the estimates of (times, stations), and their variances with the nugget.

        A station with no value has an estimate too. Both are NaN where no other has a value.
        """
        estimates, variances = np.full((2, *values.shape), np.nan)
        for has_value, rows in _by_pattern(~np.isnan(values)):
            if has_value.any():
                estimates[rows], variances[rows] = self._with_same_gaps(values[rows], has_value)
        return estimates, self._variance * variances

    def _with_same_gaps(self, values: Array, known: Array) -> tuple[Array, Array]:
        """Blocks of one inverse serve every pattern of gaps."""
        precision, gaps = self._precision, ~known
        estimates, variances = values.copy(), np.full(len(known), np.nan)
        diagonal = precision.diagonal()[known]
        if gaps.any():
            rows_of_gaps = precision[gaps]
            of_gaps, across = np.linalg.inv(rows_of_gaps[:, gaps]), rows_of_gaps[:, known]
            weights = -of_gaps @ across
            estimates[:, gaps] = values[:, known] @ weights.T
            variances[gaps] = of_gaps.diagonal()
            diagonal = diagonal + np.sum(across * weights, axis=0)
        if len(diagonal) == 1:
            estimates[:, known] = np.nan
        else:
            estimates[:, known] -= (estimates @ precision)[:, known] / diagonal
            variances[known] = 1 / diagonal
        return estimates, variances


def _by_pattern(has_value: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct row, and where it stands."""
    rows_of: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(has_value):
        rows_of.setdefault(pattern.tobytes(), []).append(row)
    for rows in rows_of.values():
        yield has_value[rows[0]], np.array(rows)
