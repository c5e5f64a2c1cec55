"""Variables that wrap, such as angles. Inside, the period of one that does not wrap is 0."""

from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, real_array
from pykalman900.errors import InputError


def checked_periods(given: Any) -> Array | None:
    """Return the user's ``period`` as one number for all entries, or one for each."""
    if given is None:
        return None
    if isinstance(given, str | bool | dict):
        raise InputError(
            "period must be a number, or a list with a number or None for each entry, not "
            f"{given!r}."
        )
    periods = np.array(real_array(given, "period"), float)
    if (periods <= 0).any():
        raise InputError(
            f"period must be positive, such as 360, or None for an entry that does not wrap. It "
            f"has {np.nanmin(periods):g}."
        )
    return np.where(np.isfinite(periods), periods, 0.0)


def periods_for(periods: Array, count: int, holder: str) -> Array:
    """Return one for each of so many entries. ``holder`` says in a message whose they are."""
    if periods.ndim and periods.size != count:
        raise InputError(
            f"period has {periods.size:,} entries, but {holder} has {count:,}. Give None for each "
            "that does not wrap."
        )
    return np.array(np.broadcast_to(periods.ravel(), count))


def wrapped(values: Array, periods: Array) -> Array:
    """Return the values, moved by whole periods to lie from minus half a period up to half."""
    turns = np.divide(values, periods, out=np.zeros(values.shape), where=periods > 0)
    return np.asarray(values - np.floor(turns + 0.5) * periods, values.dtype)
