"""How wide an interval must be, from the misses of estimates that had not seen their readings."""

import numpy as np

from pykalman900._runtime.arrays import Array

LEVEL, NINETY = 0.9, 1.6448536  # the interval, and its reach in a Gaussian's standard deviations
_STATIONS_A_TYPE = 3.0  # a type's error shrinks to the network's as if so many more had shown that
_FACTOR_LIMITS = (0.5, 3.0)
_LEAST_CASES = 20
_LEAST_SPREAD = 0.3  # over the whole standard deviation
_RATE = 0.07  # with which a factor follows a change in about 40 times


def interval(values: Array, spread: Array, error: Array, least: float) -> dict[str, Array]:
    """Return the ``lower`` and ``upper`` ends of the 90% interval for a reading."""
    reach = NINETY * np.hypot(spread, error)
    return {"lower": np.maximum(values - reach, least), "upper": values + reach}


def size_of_misses(misses: Array) -> float:
    """Return the standard deviation whose 90% interval holds 90% of these. NaN is no case."""
    return float(np.nanquantile(np.abs(misses), LEVEL) / NINETY)


def spread_factor(misses: Array, variances: Array) -> float:
    """Return the factor on the expected standard deviations that makes the interval true."""
    relative = _relative(misses, variances)
    if np.count_nonzero(~np.isnan(relative)) < _LEAST_CASES:
        return 1.0
    return float(np.clip(size_of_misses(relative), *_FACTOR_LIMITS))


def adjusted_factor(factor: float, misses: Array, variances: Array) -> float:
    """Return that factor after one more time: wider if over a tenth of its readings lay outside.

    In the long run the interval then holds its share, however the errors change.
    """
    relative = _relative(misses, variances)
    relative = relative[~np.isnan(relative)]
    if not len(relative):
        return factor
    outside = np.mean(np.abs(relative) > NINETY * factor)
    return float(np.clip(factor * np.exp(_RATE * (outside - (1 - LEVEL))), *_FACTOR_LIMITS))


def with_whole_size(whole: Array, error: Array) -> Array:
    """Return the spread that makes a standard deviation ``whole`` with a reading's ``error``.

    An error that is too large for that cannot make the estimate certain.
    """
    return np.asarray(np.sqrt(np.maximum(whole**2 - error**2, (_LEAST_SPREAD * whole) ** 2)))


def type_factors(misses: Array, variances: Array, types: Array) -> Array:
    """Return the size of each type's misses over that of all, shrunk towards 1.

    The tables are (times, stations), and ``types`` has each station's share in each type.
    """
    squares = _relative(misses, variances) ** 2
    cases = np.count_nonzero(~np.isnan(squares), axis=0)
    counts = cases >= _LEAST_CASES
    of_stations = np.nansum(squares, axis=0)[counts] / cases[counts]
    if not of_stations.any():
        return np.ones(types.shape[1])
    total = of_stations / of_stations.mean() @ types[counts]
    return np.asarray(
        np.sqrt((total + _STATIONS_A_TYPE) / (types[counts].sum(axis=0) + _STATIONS_A_TYPE))
    )


def _relative(misses: Array, variances: Array) -> Array:
    return np.asarray(misses / np.sqrt(np.where(variances > 0, variances, np.nan)))
