"""Whether an estimate's uncertainty is honest, and what the innovations say of the errors.

A prediction is ``(members, *shape)``, or a mean of ``shape`` with its ``spread``, a standard
deviation. To score against noisy observations, put their error into it. NaN is left out.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, real_number, whole_number
from pykalman900.errors import InputError
from pykalman900.quality import Innovations


def crps(observed: ArrayLike, predicted: ArrayLike, spread: ArrayLike | None = None) -> float:
    """Score a probabilistic forecast by the continuous ranked probability score.

    Lower is better. It is ``E|X - y| - E|X - X'| / 2`` for draws ``X`` and ``X'`` of the forecast,
    and so with no spread the absolute error.

    Parameters
    ----------
    observed : array_like
        What was measured. NaN is missing.
    predicted : array_like
        Members along a further first axis, or the mean if ``spread`` is given.
    spread : array_like, optional
        The standard deviation of a Gaussian forecast.

    Returns
    -------
    float
        The mean over the cases, in their unit.

    References
    ----------
    Gneiting and Raftery (2007).

    Examples
    --------
    >>> pk.crps([3.0], [1.0], spread=0.0)
    2.0
    >>> pk.crps([0.0], [[-1.0], [1.0]])
    0.5
    """
    from scipy.special import erf

    y, estimate, deviation = _cases(observed, predicted, spread)
    if not y.size:
        return math.nan
    if deviation is None:
        m = len(estimate)
        pairs = (2 * np.arange(m) - m + 1) @ np.sort(estimate, axis=0) / m**2
        return float(np.mean(np.abs(estimate - y).mean(axis=0) - pairs))
    z = _scores(y, estimate, deviation).clip(-40, 40)
    smooth = deviation * (np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
    return float(np.mean((y - estimate) * erf(z / np.sqrt(2)) + smooth))


def rank_histogram(
    observed: ArrayLike, predicted: ArrayLike, spread: ArrayLike | None = None, *, bins: int = 10
) -> Array:
    """Count where the observations fall within their forecasts.

    The counts are flat for an honest forecast, and U-shaped for one that is too sure.

    Parameters
    ----------
    observed : array_like
        What was measured. NaN is missing.
    predicted : array_like
        Members along a further first axis, or the mean if ``spread`` is given.
    spread : array_like, optional
        The standard deviation of a Gaussian forecast.
    bins : int, default 10
        For a Gaussian forecast, the number of equally likely ranges.

    Returns
    -------
    ndarray
        A count for each rank among the members, with ties shared, or for each range.

    References
    ----------
    Hamill (2001).

    Examples
    --------
    >>> pk.rank_histogram([-5.0, 0.5, 5.0, 6.0], [[0.0] * 4, [1.0] * 4])
    array([1., 1., 2.])
    """
    from scipy.special import ndtr

    y, estimate, deviation = _cases(observed, predicted, spread)
    if deviation is not None:
        places = ndtr(_scores(y, estimate, deviation))
        return np.histogram(places, whole_number(bins, "bins", 1), (0, 1))[0]
    below, ties = (estimate < y).sum(axis=0), (estimate == y).sum(axis=0)
    steps = np.zeros(len(estimate) + 2)
    np.add.at(steps, below, 1 / (ties + 1))
    np.add.at(steps, below + ties + 1, -1 / (ties + 1))
    return np.cumsum(steps)[:-1].round(9)


def coverage(
    observed: ArrayLike,
    predicted: ArrayLike,
    spread: ArrayLike | None = None,
    *,
    level: float = 0.9,
) -> float:
    """Return the share of the observations that lie inside their forecast's central interval.

    Parameters
    ----------
    observed : array_like
        What was measured. NaN is missing.
    predicted : array_like
        Members along a further first axis, or the mean if ``spread`` is given.
    spread : array_like, optional
        The standard deviation of a Gaussian forecast. For noisy observations, put their error into
        it.
    level : float, default 0.9
        The share that the interval should hold.

    Returns
    -------
    float
        Near ``level`` for an honest forecast.

    Examples
    --------
    >>> pk.coverage([0.0, 1.0, -1.5, 3.0], np.zeros(4), spread=1.0)
    0.75
    """
    from scipy.special import ndtri

    tail = (1 - real_number(level, "level", 0, 1)) / 2
    y, estimate, deviation = _cases(observed, predicted, spread)
    if not y.size:
        return math.nan
    if deviation is not None:
        return float(np.mean(np.abs(_scores(y, estimate, deviation)) <= -ndtri(tail)))
    low, high = np.quantile(estimate, [tail, 1 - tail], axis=0, method="weibull")
    return float(np.mean((low <= y) & (y <= high)))


def probability_above(threshold: ArrayLike, mean: Array, spread: Array) -> Array:
    """For a Gaussian. With no spread, only a mean above the threshold is above it."""
    from scipy.special import ndtr

    certain = np.where(mean > threshold, np.inf, -np.inf)
    return np.asarray(ndtr(np.divide(mean - threshold, spread, certain, where=spread > 0)))


def desroziers(innovations: Any) -> dict[str, Array]:
    """Estimate the error variances that a run's innovations imply, for each observation.

    With ``d`` the observation less its forecast, and ``i`` the analysis less the forecast, they are
    the means of ``(d - i) d``, ``i d`` and ``i (d - i)``. They are exact in the mean for a filter
    with the right errors. For another they lie nearer the truth: run again with them.

    Parameters
    ----------
    innovations : Result or Innovations
        From ``run(innovations=True)``.

    Returns
    -------
    dict of str to ndarray
        Those three, as ``"observation"``, ``"forecast"`` and ``"analysis"``.

    References
    ----------
    Desroziers et al. (2005).

    Examples
    --------
    The readings' variance is 4, though the filter is told 1:

    >>> observations = pk.Observations(np.random.default_rng(0).normal(0, 2, 2000), error=1.0)
    >>> result = pk.EKF(pk.Model(lambda l, x: x), observations, [0.0], 1.0).run(innovations=True)
    >>> pk.desroziers(result)["observation"].round()
    array([4.])
    """
    seen, used = _record(innovations)
    used &= seen.flag != "unused"
    departure, increment = seen.observed - seen.forecast, seen.analysis - seen.forecast
    return {
        "observation": _mean((departure - increment) * departure, used),
        "forecast": _mean(increment * departure, used),
        "analysis": _mean(increment * (departure - increment), used),
    }


def innovation_statistics(innovations: Any) -> dict[str, Any]:
    """Compare the innovations of a run with the size that the filter expected of them.

    Parameters
    ----------
    innovations : Result or Innovations
        From ``run(innovations=True)``.

    Returns
    -------
    dict
        ``count`` and ``rejected`` are numbers of observations. ``bias`` and ``size`` are the mean
        and the RMS of the innovations over their expected size: 0 and 1 for a filter with the right
        errors. ``persistence`` is their lag-1 autocorrelation, which should be 0. ``diverged`` says
        that over some tenth of the run, and 10 analyses at least, their median size was over three
        times what it should be. Rejected observations count for that too.

    Examples
    --------
    >>> observations = pk.Observations(np.random.default_rng(0).normal(0, 2, 2000), error=4.0)
    >>> result = pk.EKF(pk.Model(lambda l, x: x), observations, [0.0], 1.0).run(innovations=True)
    >>> found = pk.innovation_statistics(result)
    >>> round(found["size"], 1), found["diverged"]
    (1.0, False)
    """
    seen, used = _record(innovations)
    everything = seen.normalized
    rows = ~np.isnan(everything).all(axis=1)
    everything, sizes = everything[rows], np.where(used, everything, np.nan)[rows]
    span = max(10, len(sizes) // 10)
    starts = (
        [*range(0, len(sizes) - span, span // 2), max(len(sizes) - span, 0)] if len(sizes) else []
    )
    worst = max((np.nanmedian(np.abs(everything[k : k + span])) for k in starts), default=0)

    def mean(values: Array) -> float:
        return float(_mean(values.ravel(), ~np.isnan(values.ravel())))

    square = mean(sizes**2)
    return {
        "count": int(np.count_nonzero(~np.isnan(sizes))),
        "rejected": int(np.count_nonzero(seen.flag == "rejected")),
        "bias": mean(sizes),
        "size": math.sqrt(square),
        "persistence": mean(sizes[1:] * sizes[:-1]) / square if square else math.nan,
        "diverged": bool(worst > 3 * 0.6745),
    }


def _record(value: Any) -> tuple[Innovations, Array]:
    seen = getattr(value, "innovations", value)
    if not isinstance(seen, Innovations) or seen.observed.ndim != 2:
        raise InputError("this needs the innovations of a run. Call run(innovations=True).")
    return seen, ~np.isnan(seen.observed) & (seen.flag != "rejected")


def _mean(values: Array, used: Array) -> Array:
    counts = used.sum(axis=0)
    return np.asarray(np.where(used, values, 0).sum(axis=0) / np.where(counts, counts, np.nan))


def _scores(y: Array, mean: Array, deviation: Array) -> Array:
    beyond = np.where(y == mean, 0, np.copysign(np.inf, y - mean))
    return np.asarray(np.divide(y - mean, deviation, beyond, where=deviation > 0))


def _cases(observed: Any, predicted: Any, spread: Any) -> tuple[Array, Array, Array | None]:
    """The cases with no NaN, along the last axis."""
    y = real_array(observed, "observed").astype(float)
    estimate = real_array(predicted, "predicted").astype(float)
    if spread is None:
        if estimate.ndim != y.ndim + 1 or estimate.shape[1:] != y.shape or not len(estimate):
            raise InputError(
                f"predicted has shape {estimate.shape}, but observed has {y.shape}. Give members "
                "along a further first axis, or a mean with its spread."
            )
        known = ~np.isnan(y + estimate.sum(axis=0))
        return y[known], estimate[:, known], None
    deviation = real_array(spread, "spread").astype(float)
    if estimate.shape != y.shape or deviation.shape not in ((), y.shape) or (deviation < 0).any():
        raise InputError(
            f"predicted and spread must have the shape of observed, {y.shape}, and spread must not "
            "be negative."
        )
    known = ~np.isnan(y + estimate + deviation)
    return y[known], estimate[known], np.broadcast_to(deviation, y.shape)[known]
