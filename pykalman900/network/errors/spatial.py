"""How a quantity differs between stations at one time: its covariance, and the fit of that.

The level that all stations share is unknown at each time, as in ordinary kriging. So the fit is by
restricted maximum likelihood, which sees only the differences between stations.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize

from pykalman900._runtime.arrays import Array
from pykalman900.network.places import Places

MOST_STATIONS = 300  # of a fit. Of more it takes a sample.
_LEAST_SHARE_OF_TIMES = 0.3  # of those of the fullest station, for a station to count in a fit
_REACH = 5.0  # how far the logarithm of a parameter may go from its start


@dataclass(frozen=True)
class SpatialCovariance:
    """variance * (exp(-km / length_km) + nugget + an offset for each type + a slope with height).

    The last three are variances over that of the smooth part. A small one shrinks its offsets or
    its slope towards no effect.
    """

    length_km: float
    nugget: float
    type_effect: float = 0.0
    elevation_effect: float = 0.0
    variance: float = 1.0

    def between(self, first: Places, second: Places) -> Array:
        """Return the covariance of two sets of places, without any station's own part."""
        return self._without_nugget(first.km_to(second), first, second)

    def among(self, places: Places, km: Array | None = None) -> Array:
        """Return that of some stations with themselves. ``km`` are their distances, if known."""
        shared = self._without_nugget(places.km_to(places) if km is None else km, places, places)
        return np.asarray(shared + self.variance * self.nugget * np.eye(len(places)))

    def of_each(self, places: Places) -> Array:
        """Return the diagonal of ``between``."""
        of_types = self.type_effect * np.square(places.types).sum(axis=1)
        return np.asarray(
            self.variance * (1 + of_types + self.elevation_effect * places.heights**2)
        )

    def _without_nugget(self, km: Array, first: Places, second: Places) -> Array:
        total = np.exp(-km / self.length_km)
        total += self.type_effect * first.types @ second.types.T
        total += self.elevation_effect * np.outer(first.heights, second.heights)
        return np.asarray(self.variance * total)


def rounded(value: float) -> float:
    """Return three digits of what was fitted, so that the reported value repeats a run exactly."""
    return float(f"{value:.3g}")


def usual_spacing(km: Array) -> float:
    """Return the median distance to the nearest station elsewhere. With none it is infinite."""
    nearest = np.where(km > 0, km, np.inf).min(axis=1, initial=np.inf)
    return float(np.median(nearest)) if len(km) else np.inf


def usual_length(km: Array) -> float:
    """Return a length between the stations' spacing and their span, to start a fit from."""
    if km.max(initial=0) == 0:
        return 50.0
    return float(np.sqrt(usual_spacing(km) * km.max()))


def fit_covariance(
    values: Array,
    places: Places,
    start: SpatialCovariance,
    doubts: Mapping[str, float],
    independent_times: float,
) -> SpatialCovariance:
    """Return the likeliest covariance of values of shape (times, stations), with NaN for gaps.

    ``doubts`` names the parameters to fit, each with the prior standard deviation of its logarithm
    about that of ``start``. The values count as so many ``independent_times`` against that prior.
    With fewer than two stations, or none that differ, the result is ``start`` with no variance.
    """
    chosen = _stations_to_fit(values)
    scatter = _scatter(values[:, chosen]) if len(chosen) > 1 else np.zeros((1, 1))
    if scatter.trace() == 0:
        return replace(start, variance=0.0)
    places, names = places[chosen], list(doubts)
    km, contrasts = places.km_to(places), len(chosen) - 1
    centre, widths = np.log([getattr(start, name) for name in names]), np.array([*doubts.values()])

    def profiled(logarithms: Array) -> tuple[SpatialCovariance, float]:
        """The covariance with its variance at the best, and its deviance."""
        tried = dict(zip(names, np.exp(logarithms).tolist(), strict=True))
        shape = replace(start, **tried, variance=1.0)
        precision, log_determinant = restricted_precision(shape.among(places, km))
        variance = float(np.sum(precision * scatter)) / contrasts
        return replace(shape, variance=variance), log_determinant + contrasts * np.log(variance)

    def cost(logarithms: Array) -> float:
        prior = np.square((logarithms - centre) / widths).sum()
        return float(profiled(logarithms)[1] + prior / independent_times) / contrasts

    bounds = np.column_stack([centre - _REACH, centre + _REACH])
    best = scipy.optimize.minimize(cost, centre, method="L-BFGS-B", bounds=bounds, tol=1e-9).x
    # Three digits, so that the rounding of another unit or machine cannot reach the result.
    return profiled(np.log([rounded(value) for value in np.exp(best)]))[0]


def _stations_to_fit(values: Array) -> Array:
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    chosen = np.flatnonzero(
        (counts > 0) & (counts >= _LEAST_SHARE_OF_TIMES * counts.max(initial=0))
    )
    if len(chosen) > MOST_STATIONS:
        chosen = np.sort(np.random.default_rng(900).permutation(chosen)[:MOST_STATIONS])
    return chosen


def _scatter(values: Array) -> Array:
    """The mean products of the values less their level, from the semivariance of each pair.

    Pairs have different times in common, so the result has to be made positive semidefinite.
    """
    has_value = (~np.isnan(values)).astype(float)
    filled = np.nan_to_num(values)
    level = filled.sum(axis=1, keepdims=True) / np.maximum(has_value.sum(axis=1, keepdims=True), 1)
    filled = (filled - level) * has_value
    pairs, squares = has_value.T @ has_value, np.square(filled).T @ has_value
    semivariance = (squares + squares.T - 2 * filled.T @ filled) / (2 * np.maximum(pairs, 1))
    is_measured = (pairs > 0) & ~np.eye(len(pairs), dtype=bool)
    semivariance[pairs == 0] = semivariance[is_measured].sum() / max(is_measured.sum(), 1)
    centring = np.eye(len(pairs)) - 1 / len(pairs)
    sizes, directions = np.linalg.eigh(-centring @ semivariance @ centring)
    return np.asarray((directions * sizes.clip(0)) @ directions.T)


def restricted_precision(covariance: Array) -> tuple[Array, float]:
    """Return the inverse for values of unknown level, and their contrasts' log determinant."""
    lower = scipy.linalg.cho_factor(covariance, lower=True, check_finite=False)
    inverse = scipy.linalg.cho_solve(lower, np.eye(len(covariance)), check_finite=False)
    sums = inverse.sum(axis=1)
    log_determinant = 2 * np.log(lower[0].diagonal()).sum() + np.log(sums.sum())
    return inverse - np.outer(sums, sums) / sums.sum(), float(log_determinant)
