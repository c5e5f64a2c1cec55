"""Forecasts hourly readings by a ridge regression on earlier ones, fitted anew for each lead.

It predicts a station's departure from its own mean for that hour of the day. All stations share the
coefficients, and the square roots of the readings are used, whose errors are more alike in size.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.calibration import size_of_misses

LEAST_DAYS = 4  # with readings, and of cases for a lead
_OFFSET = 0.1  # under the root, as a share of the mean reading
_OZONE_OFFSET = 5.0  # for its fit: ozone's departures add to its level, and do not multiply it
_MEMORY_DAYS = 20.0  # of the mean for each hour
_RIDGE = 0.005  # times the variance of the departures
_CASES_A_STATION = 100  # a station's error shrinks to the network's as if so many had shown that
_WEEKEND = (4, 5, 6)  # Friday to Sunday: the days off differ between countries
_RECENT_DAYS, _RECENT_WEIGHT = 5, 0.7
_UNSEEN = 1.03  # the size of new misses over that of those which were fitted


@dataclass(frozen=True, eq=False)
class Prediction:
    """Tables are (leads, stations), with NaN where there are too few readings to learn from."""

    values: Array
    level: float  # the mean reading
    root_errors: Array  # the standard deviation of the root's error at a usual station, by lead
    station_factors: Array  # each station's error over that

    def errors(self, values: Array) -> Array:
        """Return the standard deviation of a usual station's reading about these forecasts."""
        slope = 2 * self.level * np.sqrt(np.maximum(values, 0) / self.level + _OFFSET)
        return np.asarray(slope * self.root_errors[:, np.newaxis])


def days_with_readings(readings: Array) -> float:
    """Return how many days the hours that have any reading make."""
    return float(np.count_nonzero(~np.isnan(readings).all(axis=1)) / 24)


def predict(
    readings: Array, model: Array, weekdays: Array, knows_weather: Array, is_ozone: bool = False
) -> Prediction:
    """Forecast from the last of the readings, which are (hours, stations) with NaN for gaps.

    ``model`` and ``weekdays`` have those hours, and then the leads. ``knows_weather`` says for each
    lead whether the model has had the same kind of wind as in the past. If not, it is left out.
    """
    hours, leads = len(readings), len(knows_weather)
    values, root_errors = np.full((leads, readings.shape[1]), np.nan), np.full(leads, np.nan)
    factors = np.ones(values.shape)
    if days_with_readings(readings) < LEAST_DAYS or not np.nanmean(readings) > 0:
        return Prediction(values, 1.0, root_errors, factors)

    level = float(np.nanmean(readings))
    offset = _OZONE_OFFSET if is_ozone else _OFFSET
    roots = np.sqrt(np.vstack([readings, values]) / level + offset)
    predictors = _Predictors(roots, np.sqrt(model / level + offset), weekdays, hours)
    for lead in range(1, leads + 1):
        table = predictors.table(lead, bool(knows_weather[lead - 1]))
        wanted = predictors.departures[lead:hours]
        if days_with_readings(wanted) < LEAST_DAYS - 1:
            break
        coefficients, misses = _ridge(table[: len(wanted)], wanted, predictors.size)
        root = predictors.usual[hours - 1 + lead] + table[-1] @ coefficients
        mean_square = np.maximum(root, 0) ** 2 + np.nanmean(misses**2)
        values[lead - 1] = level * np.maximum(mean_square - offset, 0)

        if is_ozone:  # its errors grow with its level all the same
            fitted = np.maximum((roots[lead:hours] - misses) ** 2 - offset, 0)
            misses = np.sqrt(readings[lead:] / level + _OFFSET) - np.sqrt(fitted + _OFFSET)
        factors[lead - 1] = _station_factors(misses)
        root_errors[lead - 1] = _present_size(misses / factors[lead - 1])
    return Prediction(values, level, root_errors, factors)


class _Predictors:
    """Both tables have a row for each past hour, of which there are ``hours``, and each lead."""

    def __init__(self, roots: Array, model: Array, weekdays: Array, hours: int) -> None:
        self._hours = hours
        self.usual = _usual(roots, hours)
        self.departures = roots - self.usual
        known = self.departures[~np.isnan(self.departures)]
        self.size = float(known.std()) if len(known) else 0.0

        shared = np.nan_to_num(pd.DataFrame(self.departures).mean(axis=1).to_numpy())
        own = np.nan_to_num(self.departures - shared[:, np.newaxis])
        shared = np.broadcast_to(shared[:, np.newaxis], own.shape)
        self._same_hour = np.dstack([shared, own])
        of_shared = shared, _earlier(shared, 1), _running_mean(shared, 24)
        of_own = own, _earlier(own, 1), _running_mean(own, 24), _running_mean(own, 72)
        self._at_start = np.dstack([*of_shared, *of_own])

        with_readings = np.where(np.isnan(roots), np.nan, model)
        self._model = np.nan_to_num(model - _usual(with_readings, hours))
        self._model_at_start = np.dstack([self._model, _running_mean(self._model, 24)])

        # A day off changes most in the hours that usually have the most.
        is_day = (weekdays[:, np.newaxis] == np.array(_WEEKEND)) - 1 / 7
        relative = np.nan_to_num(self.usual) / np.nanmean(roots)
        busy = 2 * self.size * np.maximum(relative - 0.5, 0)
        self._days_off = busy[..., np.newaxis] * is_day[:, np.newaxis]

    def table(self, lead: int, has_model: bool) -> Array:
        """Return them for a forecast from each past hour, (hours, stations, predictors)."""
        starts = slice(self._hours)
        ends = slice(lead, self._hours + lead)
        back = 24 * math.ceil(lead / 24)  # to the last day that is known at that hour
        parts = [
            self._at_start[starts],
            _earlier(self._same_hour, back)[ends],
            self._days_off[ends],
        ]
        parts.append(self._days_off[starts])
        if has_model:
            parts += [
                self._model_at_start[starts],
                self._model[ends],
                _earlier(self._model, back)[ends],
            ]
        return np.dstack(parts)


def _usual(values: Array, hours: int) -> Array:
    """Each station's mean for the hour of the day, without a past row's own value."""
    age_days = (hours - 1 - np.arange(len(values))) // 24
    weights = ~np.isnan(values) * np.exp(-age_days / _MEMORY_DAYS)[:, np.newaxis]
    weighted, hour = np.nan_to_num(values) * weights, np.arange(len(values)) % 24
    of_hour = hour == np.arange(24)[:, np.newaxis]
    total, weight = (of_hour @ weighted)[hour] - weighted, (of_hour @ weights)[hour] - weights
    return np.asarray(total / np.where(weight > 1e-9, weight, np.nan))


def _earlier(values: Array, rows: int) -> Array:
    shifted = np.zeros(values.shape)
    shifted[rows:] = values[: max(len(values) - rows, 0)]
    return shifted


def _running_mean(values: Array, rows: int) -> Array:
    sums = np.cumsum(values, axis=0)
    return np.asarray((sums - _earlier(sums, rows)) / rows)


def _ridge(table: Array, wanted: Array, size: float) -> tuple[Array, Array]:
    """The coefficients, and by how much they miss each case."""
    is_case = ~np.isnan(wanted)
    cases = table[is_case]
    penalty = _RIDGE * len(cases) * size**2 + 1e-12
    gram = cases.T @ cases + penalty * np.eye(cases.shape[1])
    coefficients = np.linalg.solve(gram, wanted[is_case] @ cases)
    misses = wanted.copy()
    misses[is_case] -= cases @ coefficients
    return coefficients, misses


def _present_size(misses: Array) -> float:
    """The size of all misses, drawn towards that of the last days, as the weather has spells."""
    whole, recent = size_of_misses(misses), misses[-24 * _RECENT_DAYS :]
    if days_with_readings(recent) < _RECENT_DAYS / 2:
        return _UNSEEN * whole
    return float(_UNSEEN * whole ** (1 - _RECENT_WEIGHT) * size_of_misses(recent) ** _RECENT_WEIGHT)


def _station_factors(misses: Array) -> Array:
    overall = np.nanmean(misses**2)
    if not overall > 0:
        return np.ones(misses.shape[1])
    total = np.nansum(misses**2, axis=0) / overall + _CASES_A_STATION
    return np.asarray(
        np.sqrt(total / (np.count_nonzero(~np.isnan(misses), axis=0) + _CASES_A_STATION))
    )
