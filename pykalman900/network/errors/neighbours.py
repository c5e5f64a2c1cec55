"""For some readings, the earlier ones that tell most about each.

The readings are in the order of their times, and within a time in a random order of stations.
"""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array

_AT_THE_TIME, _JUST_BEFORE = 14, 6  # other stations
# Which of a station's own earlier readings, counted backwards.
_OWN_DAYS = (1, 2, 3, 4, 6, 9, 13, 19)
_OWN_HOURS = (1, 2, 4, 7, 12, 18, 24, 36, 48, 72, 120)


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """(readings, neighbours + 1), with the reading itself last. A row of -1 is no neighbour."""

    rows: Array
    stations: Array


def neighbourhoods(
    has_value: Array, km: Array, is_daily: bool, most: int, rng: np.random.Generator
) -> Neighbourhoods:
    """Return those of a sample of the readings. ``has_value`` is (times, stations)."""
    times, count = has_value.shape
    rank = rng.permutation(count)
    chosen = rng.permutation(np.flatnonzero(has_value))[:most]
    row, station = np.unravel_index(chosen, has_value.shape)
    latest = np.maximum.accumulate(np.where(has_value, np.arange(times)[:, np.newaxis], -1))
    before = np.vstack([np.full(count, -1), latest[:-1]])  # each station's row before each row

    is_earlier = has_value[row] & (rank < rank[station, np.newaxis])
    at_the_time = _nearest(np.where(is_earlier, row[:, np.newaxis], -1), km[station], _AT_THE_TIME)
    is_other = np.arange(count) != station[:, np.newaxis]
    just_before = _nearest(np.where(is_other, before[row], -1), km[station], _JUST_BEFORE)
    own, earlier = [], row
    steps_back = _OWN_DAYS if is_daily else _OWN_HOURS
    for back in range(1, max(steps_back) + 1):
        earlier = np.where(earlier >= 0, before[earlier, station], -1)
        if back in steps_back:
            own.append(earlier)
    rows = np.column_stack([at_the_time.rows, just_before.rows, *own, row])
    stations = np.column_stack(
        [at_the_time.stations, just_before.stations, *[station] * (len(own) + 1)]
    )
    is_needed = (rows >= 0).any(axis=0)
    return Neighbourhoods(rows[:, is_needed], stations[:, is_needed])


def _nearest(rows: Array, km: Array, count: int) -> Neighbourhoods:
    """Of the stations whose row is not -1."""
    nearest = np.argsort(np.where(rows >= 0, km, np.inf), axis=1, kind="stable")[:, :count]
    return Neighbourhoods(np.take_along_axis(rows, nearest, 1), nearest)
