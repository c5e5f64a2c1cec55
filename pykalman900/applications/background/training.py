"""Which readings the error's statistics are fitted on, and what the report says of that."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.background.clock import Clock
from pykalman900.errors import InputError

# Days before the period serve only if they have so many readings, on so many days.
_ENOUGH_READINGS, _ENOUGH_DAYS = 100, 3
_LEAST_DAYS = 14  # of the period itself otherwise, if it has so many


@dataclass(frozen=True)
class Training:
    """The rows for the fit."""

    rows: slice
    statement: str


def training_rows(
    variable: str, has_value: Array, stamps: Array, clock: Clock, forecast_row: int | None
) -> Training:
    """``has_value`` is (rows, stations in use). No fit sees past the start of a forecast."""
    start = max(clock.first - clock.rows_in(clock.fit_days), 0)
    before = has_value[start : clock.first]
    days = clock.times[start : clock.first][before.any(axis=1)].normalize().nunique()
    is_enough = before.sum() >= _ENOUGH_READINGS and days >= _ENOUGH_DAYS
    latest = clock.end if forecast_row is None else forecast_row + 1
    stop = clock.first
    if not is_enough:  # as many of the period's own days, from its first reading
        first_read = clock.first + int(has_value[clock.first :].any(axis=1).argmax())
        stop = min(
            latest, first_read + max(clock.rows_in(clock.fit_days), clock.rows_in(_LEAST_DAYS))
        )
    rows = start + np.flatnonzero(has_value[start:stop].any(axis=1))
    if not len(rows):
        raise InputError(
            f"no station in use has a reading of {variable} up to {stamps[stop - 1]}, so the "
            "model's error cannot be learned. Check [period], [forecast] and withhold."
        )
    count = int(has_value[start:stop].sum())
    span = (
        f"of {stamps[rows[0]]}"
        if len(rows) == 1
        else f"from {stamps[rows[0]]} to {stamps[rows[-1]]}"
    )
    fitted = f"The sizes, lengths and memories of the {variable} error were fitted on"
    statement = f"{fitted} the days before the period: {count:,} readings {span}."
    if not is_enough:
        statement = (
            f"{fitted} the period's own stations in use, for lack of earlier days: {count:,} "
            f"readings {span}. The scores at withheld stations are still a fair test, but those of "
            "the forecast are a little flattered."
        )
    if count < _ENOUGH_READINGS:
        statement += " So few readings tell little, and the spread is rough. Add more days."
    return Training(slice(start, int(rows[-1]) + 1 if not is_enough else stop), statement)
