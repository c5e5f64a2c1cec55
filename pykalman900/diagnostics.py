"""Whether an estimate's uncertainty is honest, and what the innovations say of the errors.

A prediction is ``(members, *shape)``, or a mean of ``shape`` with its ``spread``, a standard
deviation. To score against noisy observations, put their error into it. NaN is left out.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, real_number, whole_number
from pykalman900.errors import InputError
from pykalman900.quality import Innovations


def crps(observed: ArrayLike, predicted: ArrayLike, spread: ArrayLike | None = None) -> float:
    """The mean continuous ranked probability score. With no spread it is the absolute error."""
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
    """Counts of the observations' ranks among the members, or in ``bins`` equally likely ranges.

    It is flat for an honest prediction, and U-shaped for one that is too sure. Ties are shared.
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
    """The share of observations inside the central interval that should hold ``level`` of them."""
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
    """Error variances that the innovations imply, for each observation, by Desroziers's method.

    Give a ``Result`` from ``run(innovations=True)``, or its ``innovations``. The keys are
    ``"observation"``, ``"forecast"`` and ``"analysis"``. They are exact in the mean for a filter
    with the right errors. For another they lie nearer the truth: run again with them.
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
    """How the innovations of a run compare with the size that the filter expected.

    ``bias`` and ``size`` are their mean and RMS in those units: 0 and 1 for a filter with the right
    errors. ``persistence`` is their correlation from one analysis to the next, which should be 0.
    ``diverged`` says that over some tenth of the run, and 10 analyses at least, their median size
    was over three times what it should be. Rejected observations count for that too.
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
