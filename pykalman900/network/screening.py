"""Finds gross errors before any model runs, so that they reach no estimate, baseline or score.

The filter's own quality control cannot do that: it comes after the first guess, and never sees a
withheld station. A reading is judged only by what a forecast from its time may know, and a station
in use only by the stations in use.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning
from pykalman900.io.units import is_in_air

_HISTORY_HOURS, _LEAST_HOURS = 14 * 24, 8
_GROSS, _GROSS_ALONE = 10, 100  # times the level, with other stations to compare and without
_GROSS_WIND, _LIGHT_WIND = 4, 3.0  # times the level, which is at least so many m/s
_GROSS_RANGES = 100
_OTHER_UNIT = 100  # the ratio of a model's values to the readings, or its inverse


def gross_concentrations(values: Array, in_use: Array, first: int) -> Array:
    """Which readings, of (hours, stations), lie far above all that is known of their air.

    The period starts in row ``first``.
    """
    own, network = _high_levels(values, in_use, first)
    others = np.minimum(_median_of_others(values, in_use), _GROSS_ALONE * network)
    level = np.fmax(np.fmax(network, others), np.minimum(own, _GROSS * network))
    return np.asarray(values > np.where(np.isnan(others), _GROSS_ALONE, _GROSS) * level)


def gross_winds(speeds: Array, first: int) -> Array:
    """Which speeds lie far above those of the other stations, and of the days before."""
    everyone = np.ones(speeds.shape[1], bool)
    others = _median_of_others(speeds, everyone)
    level = np.fmax(np.maximum(others, _LIGHT_WIND), _high_levels(speeds, everyone, first)[1])
    return np.asarray(~np.isnan(others) & (speeds > _GROSS_WIND * level))


def gross_values(values: Array, reference: Array, least_range: float) -> Array:
    """Which values of any sign lie a hundred ranges away from most of the reference values.

    ``least_range`` is what the errors and the model's own field allow for.
    """
    known = reference[~np.isnan(reference)]
    if not len(known):
        return np.zeros(values.shape, bool)
    low, high = np.quantile(known, 0.1, method="higher"), np.quantile(known, 0.9, method="lower")
    reach = _GROSS_RANGES * (abs(high - low) + least_range)
    return np.asarray((values < min(low, high) - reach) | (values > max(low, high) + reach))


def describe(
    subject: str, gross: Array, values: Array, stations: Sequence[str], times: Sequence[str]
) -> str:
    """The warning for what was set aside. The arrays have a row for each of ``times``."""
    row, column = np.argwhere(gross)[0].tolist()
    return (
        f"Gross errors were set aside: {gross.sum():,} of the readings of {subject}, far beyond "
        f"all others. The first is {values[row, column]:g}, at {stations[column]} for "
        f"{times[row]}. If they are real, set quality_control = false under [observations]."
    )


def warn_if_constant(name: str, values: Array) -> None:
    """Equal readings are more often a wrong column than a measurement."""
    known = values[~np.isnan(values)]
    if len(known) > 1 and np.ptp(known) == 0:
        warn(
            f"Every reading of {name} is {known[0]:g}, so there is nothing to estimate, and "
            "the scores say nothing of skill. Check that the files hold the right column.",
            ApproximationWarning,
        )


def warn_if_far_apart(name: str, unit: str, model: Array, readings: Array, setting: str) -> None:
    """A concentration that is off by orders of magnitude is more often a wrong unit than an error.

    Both arrays are in ``unit``. ``setting`` is how the user states the model's own.
    """
    known = [own[~np.isnan(own)] for own in (model, readings)]
    if not is_in_air(unit) or not all(map(len, known)):
        return
    ours, theirs = (float(np.median(own)) for own in known)
    if min(ours, theirs) > 0 and not 1 / _OTHER_UNIT < ours / theirs < _OTHER_UNIT:
        warn(
            f"The model's {name} is about {ours:.3g} {unit} at the stations, and they read about "
            f"{theirs:.3g}. One of the two units is probably wrong. State the model's with "
            f"{setting}, or that of the readings with the setting units.",
            ApproximationWarning,
        )


def _high_levels(values: Array, in_use: Array, first: int) -> tuple[Array, Array]:
    """Each station's upper decile over the last two weeks, and the middle one of those in use."""
    history = pd.DataFrame(np.where(values > 0, values, np.nan)).rolling(_HISTORY_HOURS, 1)
    # A sensor that sends nonsense for days would raise its own decile, but not its median.
    middle = history.quantile(0.5, interpolation="lower").to_numpy()
    high = np.minimum(history.quantile(0.9, interpolation="lower").to_numpy(), 30 * middle)
    # All that precedes the period is known at its start. With too little, the first hours serve.
    hours_known = np.cumsum(~np.isnan(values[:, in_use]).all(axis=1))
    enough = min(int(np.searchsorted(hours_known, _LEAST_HOURS)), len(values) - 1)
    settled = max(first - 1, enough)
    high[:settled] = high[settled]
    return high, _lower_median(high[:, in_use])[:, np.newaxis]


def _median_of_others(values: Array, in_use: Array) -> Array:
    """For each reading, that of the other stations in use at its time."""
    ranked = np.sort(np.c_[values[:, in_use], np.full(len(values), np.nan)], axis=1)
    count = np.count_nonzero(~np.isnan(ranked), axis=1)[:, np.newaxis]
    is_among = in_use & ~np.isnan(values)
    place = np.maximum(count - is_among - 1, 0) // 2
    median = np.take_along_axis(ranked, place, axis=1)
    following = np.take_along_axis(ranked, np.minimum(place + 1, count), axis=1)
    return np.where(is_among & (values <= median), following, median)


def _lower_median(values: Array) -> Array:
    """Along the rows. Of two in the middle it takes the lower, since gross errors are high."""
    ranked = np.sort(np.c_[values, np.full(len(values), np.nan)], axis=1)
    place = np.maximum(np.count_nonzero(~np.isnan(ranked), axis=1) - 1, 0) // 2
    return np.asarray(ranked[np.arange(len(ranked)), place])
