"""Fits the statistics of a model's error to readings, by maximum likelihood.

The likelihood is that of Vecchia (1988): each reading given some thirty earlier ones near it in
space and time. Its cost grows neither with the stations nor with the days, and gaps need no care.
A weak prior keeps what the readings cannot tell, such as a memory from one day, near its start.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
import scipy.optimize

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.neighbours import neighbourhoods
from pykalman900.network.errors.spatial import usual_length
from pykalman900.network.errors.statistics import ErrorStatistics

MOST_READINGS = 4000  # whose conditional densities are summed
_REACH = 4.0  # how far the logarithm of a parameter may go from its start
COEFFICIENT = 0.5  # the prior standard deviation of a slope


@dataclass(frozen=True, eq=False)
class Departures:
    """Each reading less the model. Tables are (times, stations), with NaN for gaps."""

    values: Array
    covariates: Array  # (times, stations, count): 1, then what the changing slope multiplies, ...
    km: Array  # between the stations
    step_hours: float

    @property
    def is_daily(self) -> bool:
        """Whether the times are days, which show no daily cycle."""
        return self.step_hours >= 24


@dataclass(frozen=True, eq=False)
class Fit:
    """The statistics, and the coefficients of the covariates with their covariance."""

    statistics: ErrorStatistics
    coefficients: Array
    covariance: Array
    converged: bool


def fit(
    departures: Departures, given: Mapping[str, float], seed: int, readings: int = MOST_READINGS
) -> Fit:
    """Return the likeliest statistics, from a sample of so many readings.

    Those that are ``given`` stay as they are.
    """
    start = replace(_first_guess(departures), **given)
    fixed = {*given, *(["daily_cycle"] if departures.is_daily else [])}
    names = [name for name in asdict(start) if name not in fixed]
    centre = np.log([getattr(start, name) for name in names])
    likelihood = Likelihood(departures, np.random.default_rng(seed), readings)

    def statistics(logarithms: Array) -> ErrorStatistics:
        return replace(start, **dict(zip(names, np.exp(logarithms).tolist(), strict=True)))

    def cost(logarithms: Array) -> tuple[float, Array]:
        found, away = likelihood.at(statistics(logarithms)), logarithms - centre
        gradient = np.array([found.gradient[name] for name in names]) + 2 * away
        return (found.deviance + away @ away) / likelihood.count, gradient / likelihood.count

    best, converged = start, True
    if names:
        bounds = np.column_stack([centre - _REACH, centre + _REACH])
        options = {"ftol": 1e-5, "maxiter": 80}
        result = scipy.optimize.minimize(
            cost, centre, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        best, converged = statistics(result.x), result.status != 1
    found = likelihood.at(best)
    return Fit(best, found.coefficients, found.covariance, converged)


def _size_of(values: Array) -> float:
    """A scale that is positive even for a model with no error."""
    known = values[~np.isnan(values)]
    return float(known.std() or np.abs(known).max() or 1.0)


def _first_guess(departures: Departures) -> ErrorStatistics:
    """Shares of the departures' size, and a length between the stations' spacing and span."""
    size, is_daily = _size_of(departures.values), departures.is_daily
    length = usual_length(departures.km)
    return ErrorStatistics(
        observation=0.3 * size,
        slope=0.1,
        slope_memory_hours=48.0 if is_daily else 12.0,
        bias=0.35 * size,
        bias_local=0.35 * size,
        bias_length_km=2 * length,
        bias_memory_hours=24.0 * (30 if is_daily else 10),
        daily_cycle=0.0 if is_daily else 0.7,
        anomaly=0.7 * size,
        anomaly_local=0.25 * size,
        anomaly_length_km=length,
        anomaly_memory_hours=24.0 if is_daily else 6.0,
    )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """With the coefficients at their best for these statistics."""

    deviance: float  # -2 log likelihood, less a constant
    gradient: dict[str, float]  # by the logarithm of each parameter
    coefficients: Array
    covariance: Array


class Likelihood:
    """Neighbourhoods share most of their pairs, so each distinct pair is worked out once."""

    def __init__(
        self, departures: Departures, rng: np.random.Generator, readings: int = MOST_READINGS
    ) -> None:
        has_value, is_daily = ~np.isnan(departures.values), departures.is_daily
        found = neighbourhoods(has_value, departures.km, is_daily, readings, rng)
        rows, stations, count = found.rows, found.stations, len(departures.km)
        self.count, is_real = len(rows), rows >= 0
        values = np.where(is_real, departures.values[rows, stations], 0)
        covariates = np.where(is_real[..., np.newaxis], departures.covariates[rows, stations], 0)
        last = np.zeros_like(values)
        last[:, -1] = 1
        self._right_sides = np.dstack([last, values, covariates])
        self._products = covariates[:, :, np.newaxis, 1] * covariates[:, np.newaxis, :, 1]
        sizes = np.full(covariates.shape[2], COEFFICIENT)
        sizes[0] = 3 * _size_of(departures.values) + np.abs(np.nanmean(departures.values))
        self._prior_precision = np.diag(sizes**-2)

        one, other = stations[:, :, np.newaxis], stations[:, np.newaxis]
        lags = np.abs(rows[:, :, np.newaxis] - rows[:, np.newaxis])
        keys = (lags * count + np.minimum(one, other)) * count + np.maximum(one, other)
        keys[~(is_real[:, :, np.newaxis] & is_real[:, np.newaxis])] = -1
        codes, pairs = pd.factorize(keys.ravel())
        self._pair, self._is_real = codes.reshape(keys.shape), pairs >= 0
        lags, first, second = np.unravel_index(pairs.clip(0), (len(has_value), count, count))
        self._pairs = departures.km[first, second], lags * departures.step_hours, first == second

    def at(self, statistics: ErrorStatistics) -> Evaluation:
        """Return the deviance of these statistics."""
        hours = self._pairs[1]
        of_fields, derivatives = statistics.of_fields(*self._pairs)
        of_slope = statistics.slope**2 * np.exp(-hours / statistics.slope_memory_hours)
        matrices = (of_fields * self._is_real)[self._pair] + of_slope[self._pair] * self._products
        diagonal = np.arange(matrices.shape[1])
        matrices[:, diagonal, diagonal] += statistics.observation**2

        # The last row of an inverse holds the reading's regression on its neighbours.
        solved = np.linalg.solve(matrices, self._right_sides)
        variance = 1 / solved[:, -1, 0]
        weights = solved[..., 0] * variance[:, np.newaxis]
        of_values, of_covariates = solved[:, -1, 1], solved[:, -1, 2:]
        weighted = of_covariates.T * variance
        covariance = np.linalg.inv(weighted @ of_covariates + self._prior_precision)
        coefficients = covariance @ (weighted @ of_values)
        scaled = of_values - of_covariates @ coefficients  # each innovation over its variance
        deviance = np.sum(np.log(variance) + scaled**2 * variance)
        deviance += coefficients @ self._prior_precision @ coefficients

        # The deviance changes by  weights^T dK pull  for a change dK of a neighbourhood's matrix.
        residuals = solved[..., 1] - solved[..., 2:] @ coefficients
        pull = (1 / variance + scaled**2)[:, np.newaxis] * weights - 2 * scaled[
            :, np.newaxis
        ] * residuals
        outer = weights[:, :, np.newaxis] * pull[:, np.newaxis]
        by_pair, by_slope_pair = (
            np.bincount(self._pair.ravel(), own.ravel(), len(hours)) * self._is_real
            for own in (outer, outer * self._products)
        )
        gradient = {name: float(by_pair @ own) for name, own in derivatives.items()}
        gradient["observation"] = 2 * statistics.observation**2 * float(np.sum(weights * pull))
        gradient["slope"] = 2 * float(by_slope_pair @ of_slope)
        gradient["slope_memory_hours"] = (
            float(by_slope_pair @ (of_slope * hours)) / statistics.slope_memory_hours
        )
        return Evaluation(float(deviance), gradient, coefficients, covariance)
