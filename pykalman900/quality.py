"""Checks of observations against their forecast, and the record of what became of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pykalman900._runtime.arrays import Array, real_number
from pykalman900._runtime.reprs import short_repr
from pykalman900.errors import InputError

FAR_OFF = 30  # standard deviations, beyond which an observation that counts gets a warning
MEDIAN_SIZE = 0.6745  # of a standard normal number
_BUDDIES = 5
_LEAST_CORRELATION = 0.3  # with a buddy


@dataclass(frozen=True, eq=False, kw_only=True)
class Innovations:
    """What became of a step's ``p`` observations. For a run, each array is ``(steps, p)``.

    An innovation is an observation less its forecast. A missing observation is NaN. With
    ``innovations=True`` it still has its forecast and its analysis, which fill the gap.

    Parameters
    ----------
    observed : ndarray
        The values.
    forecast : ndarray
        What the filter predicted for them, before it had seen them.
    forecast_variance : ndarray
        The variance of that prediction, with any inflation.
    error : ndarray
        The error variance that each observation came with.
    analysis : ndarray
        What the filter predicts for them afterwards.
    flag : ndarray of str
        ``"used"``, ``"missing"``, ``"confirmed"``, ``"downweighted"``, ``"rejected"``, or
        ``"unused"`` for one that could change nothing.
    reason : ndarray of str
        Why, for any other flag than the first two.

    Examples
    --------
    >>> kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations([4.0], error=1), [0.0], 3.0)
    >>> record = kf.run(innovations=True).innovations
    >>> record.analysis, record.normalized
    (array([[3.]]), array([[2.]]))
    """

    observed: Array
    forecast: Array
    forecast_variance: Array
    error: Array
    analysis: Array
    flag: Array
    reason: Array

    def __repr__(self) -> str:
        flags, counts = np.unique(self.flag.astype(str), return_counts=True)
        by_flag = dict(zip(flags.tolist(), counts, strict=True))
        return short_repr(self, shape=self.flag.shape, **by_flag)

    @property
    def normalized(self) -> Array:
        """Observed less forecast, over the standard deviation that was expected of that."""
        expected = np.sqrt(self.forecast_variance + self.error)
        expected = np.where(expected > 0, expected, np.nan)
        return np.asarray((self.observed - self.forecast) / expected)


def no_innovations(*shape: int) -> Innovations:
    """Return the record of observations that are all missing."""
    numbers = ("observed", "forecast", "forecast_variance", "error", "analysis")
    return Innovations(
        **{name: np.full(shape, np.nan) for name in numbers},
        flag=np.full(shape, "missing", object),
        reason=np.full(shape, "", object),
    )


def mark_unused(record: Innovations, indices: Array, reason: str) -> None:
    """Flag observations that went into an analysis but could change nothing."""
    taken = indices[record.flag[indices] != "rejected"]
    record.flag[taken] = "unused"
    record.reason[taken] = reason


def stacked(steps: Sequence[Innovations | None]) -> Innovations:
    """Return a run's record. Steps with fewer observations are filled with missing ones."""
    most = max((len(step.flag) for step in steps if step), default=0)
    whole = no_innovations(len(steps), most)
    for row, step in enumerate(steps):
        for field in fields(Innovations) if step else ():
            values = getattr(step, field.name)
            getattr(whole, field.name)[row, : len(values)] = values
    return whole


@dataclass(frozen=True)
class QualityControl:
    """Checks each innovation against the size that the filter expects of it.

    One beyond ``threshold`` standard deviations is suspect. It is confirmed, and used in full, if
    most observations are far off too, or if one that the forecast ties to it is off the same way.
    Otherwise it is rejected if it repeats its last suspect value exactly while related ones
    disagree, or if it is beyond ``reject``, others contradict it, and it was not off the same way
    the time before. Any other suspect is used with its error raised until it is at the threshold.

    Parameters
    ----------
    threshold : float, default 4
        The standard deviations beyond which an observation is suspect.
    reject : float, default 8
        Those beyond which it can be rejected.

    Examples
    --------
    One of four sensors of the same quantity has a spike:

    >>> values = [[0.1, -0.2, 50.0, 0.0]]
    >>> check = pk.QualityControl()
    >>> observations = pk.Observations(values, operator=[0] * 4, error=1, check=check)
    >>> result = pk.EKF(pk.Model(lambda l, x: x), observations, [0.0], 1.0).run()
    >>> result.innovations.flag[0].tolist()
    ['used', 'used', 'rejected', 'used']
    """

    threshold: float = 4.0
    reject: float = 8.0

    def __post_init__(self) -> None:
        real_number(self.threshold, "QualityControl's threshold", 1, np.inf)
        real_number(self.reject, "QualityControl's reject", self.threshold, np.inf)


def screen(
    check: QualityControl, record: Innovations, root: Array, earlier: Array
) -> tuple[Array, Array]:
    """Fill in the flags. Return the variances to add, and the memory for the next step.

    ``root`` is that of the forecast covariance of the observations present. The memory has the
    sign and the value of each observation that was suspect when it was last present.
    """
    count = len(record.flag)
    present = np.flatnonzero(~np.isnan(record.observed))
    memory = earlier.copy() if earlier.shape[1] == count else np.zeros((2, count))
    sizes = np.nan_to_num(record.normalized[present])
    suspects = np.flatnonzero(np.abs(sizes) > check.threshold)
    unit_root = root / np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny)
    # The median of the others. Leaving out a suspect takes one from the top.
    typical = np.median(np.sort(np.abs(sizes))[:-1]) / MEDIAN_SIZE if len(sizes) > 1 else 0.0

    added = np.zeros(count)
    for place in suspects:
        index, size = present[place], sizes[place]
        last_sign, last_value = memory[:, index]
        agreement = _agreement_of_related(unit_root, sizes, int(place))
        # A buddy must be off by a third as much at least, or any episode would excuse a spike.
        has_buddy = (agreement > max(check.threshold / 2, abs(size) / 3)).any()
        if abs(size) <= check.threshold * typical and typical > check.threshold / 2:
            flag, reason = "confirmed", "most observations are far off too"
        elif has_buddy:
            flag, reason = "confirmed", "a related observation is off the same way"
        elif last_sign and last_value == record.observed[index] and len(agreement):
            # A sensor that rounds repeats itself too, so a repeat alone proves nothing.
            flag, reason = "rejected", "it is stuck at the same value"
        elif last_sign == np.sign(size):
            flag, reason = "downweighted", "it was off the same way the time before"
        elif len(sizes) < 3:
            flag, reason = "downweighted", "there are too few others to check it"
        elif abs(size) > check.reject:
            flag, reason = "rejected", "no other observation agrees"
        else:
            flag, reason = "downweighted", "no other observation agrees"
        side = "above" if size > 0 else "below"
        record.flag[index] = flag
        record.reason[index] = f"{abs(size):.1f} deviations {side} the forecast, and {reason}"
        if flag == "downweighted":
            expected = record.forecast_variance[index] + record.error[index]
            added[index] = expected * ((size / check.threshold) ** 2 - 1)
    memory[:, present] = 0
    memory[:, present[suspects]] = np.sign(sizes[suspects]), record.observed[present[suspects]]
    return added, memory


def _agreement_of_related(unit_root: Array, sizes: Array, place: int) -> Array:
    """How far the observations that the forecast ties most closely to one are off in its way."""
    correlation = unit_root[:, place] @ unit_root
    correlation[place] = 0
    closest = np.argsort(-np.abs(correlation), kind="stable")[:_BUDDIES]
    closest = closest[np.abs(correlation[closest]) > _LEAST_CORRELATION]
    return np.asarray(sizes[closest] * np.sign(correlation[closest] * sizes[place]))


@dataclass(frozen=True, eq=False)
class RelativeError:
    """An observation error whose standard deviation is a share of the observation's size.

    Parameters
    ----------
    share : float or array_like
        The standard deviation over the size: one number, or one for each observation.
    of : {"forecast", "value"}, default "forecast"
        What the size is. The reported value trusts low readings more than high ones, and so
        biases the analysis low.
    floor : float or array_like, default 0
        The least standard deviation.

    Examples
    --------
    Ten percent of a forecast of 20 is a variance of 4:

    >>> observations = pk.Observations([30.0], error=pk.RelativeError(0.1))
    >>> result = pk.EKF(pk.Model(lambda l, x: x), observations, [20.0], 4.0).run()
    >>> result.innovations.error, result.mean
    (array([[4.]]), array([[25.]]))
    """

    share: float | Sequence[float] | Array
    of: str = "forecast"
    floor: float | Sequence[float] | Array = 0.0

    def __post_init__(self) -> None:
        if self.of not in ("forecast", "value"):
            raise InputError(f'RelativeError\'s of must be "forecast" or "value", not {self.of!r}.')
        for name in ("share", "floor"):
            for number in np.ravel(getattr(self, name)):
                real_number(number, f"RelativeError's {name}", 0, np.finfo(float).max)

    def __repr__(self) -> str:
        return short_repr(self, **vars(self))


def relative_variances(error: RelativeError, values: Array, forecast: Array, step: int) -> Array:
    """Return the error variances of a step's observations."""
    if not {np.size(error.share), np.size(error.floor)} <= {1, len(values)}:
        raise InputError(
            f"RelativeError's share and floor must have 1 or {len(values):,} values, as step "
            f"{step} has observations."
        )
    size = np.abs(values if error.of == "value" else forecast)
    deviation = np.maximum(np.ravel(error.share) * size, np.ravel(error.floor))
    exact = (deviation == 0) & ~np.isnan(values)
    if exact.any():
        raise InputError(
            f"step {step}, observation {exact.argmax()}: its {error.of} is 0, so a relative "
            "error would make it exact. Give RelativeError a floor."
        )
    return np.asarray(deviation**2)
