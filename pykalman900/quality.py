"""Checks of observations against their forecast, and the record of what became of each."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pykalman900._runtime.arrays import Array, real_number
from pykalman900.errors import InputError

_BUDDIES, _LEAST_CORRELATION = 5, 0.3
FAR_OFF = 30  # standard deviations, beyond which an observation that counts gets a warning
_MEDIAN_SIZE = 0.6745  # of a standard normal number


@dataclass(frozen=True, eq=False, kw_only=True)
class Innovations:
    """What a step's ``p`` observations met. For a run, each array is ``(steps, p)``.

    ``flag`` is ``"used"``, ``"missing"``, ``"confirmed"``, ``"downweighted"``, ``"rejected"``,
    or ``"unused"`` for one that could change nothing. ``forecast_variance`` includes inflation.
    """

    observed: Array
    forecast: Array
    forecast_variance: Array
    error: Array  # the variance that the observation came with
    analysis: Array
    flag: Array
    reason: Array

    @property
    def normalized(self) -> Array:
        """Observed less forecast, over the standard deviation that was expected of that."""
        expected = np.sqrt(self.forecast_variance + self.error)
        return np.asarray(
            (self.observed - self.forecast) / np.where(expected > 0, expected, np.nan)
        )


def no_innovations(*shape: int) -> Innovations:
    numbers = ("observed", "forecast", "forecast_variance", "error", "analysis")
    return Innovations(
        **{name: np.full(shape, np.nan) for name in numbers},
        flag=np.full(shape, "missing", object),
        reason=np.full(shape, "", object),
    )


def mark_unused(seen: Innovations, indices: Array, reason: str) -> None:
    """Flag observations that went into an analysis but could change nothing."""
    taken = indices[seen.flag[indices] != "rejected"]
    seen.flag[taken], seen.reason[taken] = "unused", reason


def stacked(steps: Sequence[Innovations | None]) -> Innovations:
    """A run's record. Steps with fewer observations than others are filled with missing ones."""
    whole = no_innovations(len(steps), max((len(s.flag) for s in steps if s), default=0))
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
    """

    threshold: float = 4.0
    reject: float = 8.0

    def __post_init__(self) -> None:
        real_number(self.threshold, "QualityControl's threshold", 1, np.inf)
        real_number(self.reject, "QualityControl's reject", self.threshold, np.inf)

    def _screen(self, seen: Innovations, modes: Array, earlier: Array) -> tuple[Array, Array]:
        """Fills in the flags. Returns the variances to add, and the memory for the next step.

        ``modes`` is a root of the forecast covariance of the observations present. The memory has
        the sign and the value of each observation that was suspect when it was last present.
        """
        present = np.flatnonzero(~np.isnan(seen.observed))
        memory = earlier.copy() if earlier.shape[1] == len(seen.flag) else None
        memory = np.zeros((2, len(seen.flag))) if memory is None else memory
        sizes, added = np.nan_to_num(seen.normalized[present]), np.zeros(len(seen.flag))
        suspects = np.flatnonzero(np.abs(sizes) > self.threshold)
        lengths = np.maximum(np.linalg.norm(modes, axis=0), np.finfo(float).tiny)
        unit, ranked = modes / lengths, np.sort(np.abs(sizes))
        # The median of the others. Leaving out a suspect takes one from the top.
        typical = np.median(ranked[:-1]) / _MEDIAN_SIZE if len(sizes) > 1 else 0.0
        for place in suspects:
            index, size = present[place], sizes[place]
            sign, value = memory[:, index]
            agreement = _agreement_of_related(unit, sizes, int(place))
            # A buddy must be off by a third as much at least, or any episode would excuse a spike.
            has_buddy = (agreement > max(self.threshold / 2, abs(size) / 3)).any()
            if abs(size) <= self.threshold * typical and typical > self.threshold / 2:
                flag, reason = "confirmed", "most observations are far off too"
            elif has_buddy:
                flag, reason = "confirmed", "a related observation is off the same way"
            elif sign and value == seen.observed[index] and len(agreement):
                # A sensor that rounds repeats itself too, so a repeat alone proves nothing.
                flag, reason = "rejected", "it is stuck at the same value"
            elif sign == np.sign(size):
                flag, reason = "downweighted", "it was off the same way the time before"
            elif len(sizes) < 3:
                flag, reason = "downweighted", "there are too few others to check it"
            elif abs(size) > self.reject:
                flag, reason = "rejected", "no other observation agrees"
            else:
                flag, reason = "downweighted", "no other observation agrees"
            side = "above" if size > 0 else "below"
            seen.flag[index] = flag
            seen.reason[index] = f"{abs(size):.1f} deviations {side} the forecast, and {reason}"
            if flag == "downweighted":
                expected = seen.forecast_variance[index] + seen.error[index]
                added[index] = expected * ((size / self.threshold) ** 2 - 1)
        memory[:, present] = 0
        memory[:, present[suspects]] = np.sign(sizes[suspects]), seen.observed[present[suspects]]
        return added, memory


def _agreement_of_related(unit: Array, sizes: Array, place: int) -> Array:
    """How far the observations that the forecast ties most closely to one are off in its way."""
    correlation = unit[:, place] @ unit
    correlation[place] = 0
    closest = np.argsort(-np.abs(correlation), kind="stable")[:_BUDDIES]
    closest = closest[np.abs(correlation[closest]) > _LEAST_CORRELATION]
    return np.asarray(sizes[closest] * np.sign(correlation[closest] * sizes[place]))


@dataclass(frozen=True, eq=False)
class RelativeError:
    """An observation error whose standard deviation is ``share`` of a size, or ``floor`` if more.

    The size is the forecast, or with ``of="value"`` the reported value. The latter trusts low
    readings more than high ones, and so biases the analysis low. ``share`` and ``floor`` are
    numbers, or have one for each observation.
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

    def _variances(self, values: Array, forecast: Array, step: int) -> Array:
        if not {np.size(self.share), np.size(self.floor)} <= {1, len(values)}:
            raise InputError(
                f"RelativeError's share and floor must have 1 or {len(values):,} values, as step "
                f"{step} has observations."
            )
        size = np.abs(values if self.of == "value" else forecast)
        deviation = np.maximum(np.ravel(self.share) * size, np.ravel(self.floor))
        if (exact := (deviation == 0) & ~np.isnan(values)).any():
            raise InputError(
                f"step {step}, observation {exact.argmax()}: its {self.of} is 0, so a relative "
                "error would make it exact. Give RelativeError a floor."
            )
        return np.asarray(deviation**2)
