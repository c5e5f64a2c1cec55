"""The index of a table of observations, as the times of the filter's steps."""

import contextlib
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning
from pykalman900.labels import Axis


def step_lengths(index: Any) -> Array | None:
    """Return the time from each label to the next, in seconds for dates. Names have none."""
    index = _as_times(index)
    if index.dtype.kind in "Mm":
        return np.asarray((index[1:] - index[:-1]).total_seconds(), float)
    if hasattr(index, "to_timestamp"):  # periods, which count in their own unit
        return np.diff(np.asarray(index.asi8, float))
    return np.diff(np.asarray(index, float)) if index.dtype.kind in "fiu" else None


def _as_times(index: Any) -> Any:
    """Dates that pandas holds as text or as Python's objects become its own."""
    import pandas as pd

    if index.inferred_type in ("date", "datetime", "string"):
        with contextlib.suppress(ValueError, TypeError):
            return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601", utc=True))
    return index


def _frequency(index: Any) -> Any:
    """That of the calendar which dates follow, such as month by month, if there is one."""
    import pandas as pd

    if not isinstance(index, pd.DatetimeIndex):
        return None
    usual = index.freq or pd.DatetimeIndex(index, freq="infer").freq
    if usual is not None or len(index) < 3 or index.hasnans:
        return usual
    # pandas knows months only by their first or last day.
    every = pd.DateOffset(months=int(np.diff(12 * index.year[:2] + index.month[:2])[0]))
    is_monthly = index[1] > index[0] and index[0] + every == index[1]
    is_monthly = is_monthly and (index[:-1] + every).equals(index[1:])
    return every if is_monthly else None


def _is_even(index: Any, lengths: Array) -> bool:
    if not (lengths > 0).all():
        return False
    is_constant = np.allclose(lengths, lengths[:1], rtol=1e-6, atol=0)
    return bool(is_constant or _frequency(_as_times(index)))


def check_times(axes: tuple[Axis, ...], is_uneven: bool) -> None:
    """Warn of a table whose rows cannot be the steps of one length that the filter takes."""
    are_dates = [axis.labels is not None and axis.labels.dtype.kind == "M" for axis in axes]
    if any(are_dates) and not are_dates[0]:
        warn(
            f"values has its dates along axis {are_dates.index(True)}, but each row is taken as "
            "one step. Transpose it, so that time comes first.",
            IgnoredInputWarning,
        )
    index = axes[0].labels if axes else None
    lengths = None if index is None else step_lengths(index)
    if index is None or lengths is None or _is_even(index, lengths):
        return
    is_backwards = ~(lengths >= 0)
    if is_backwards.any():
        at = is_backwards.argmax()
        warn(
            f"The index of values goes from {index[at]} to {index[at + 1]}, but the rows are taken "
            "in their order. Sort them by time, as with sort_index(), and drop any that has none.",
            IgnoredInputWarning,
        )
    elif not is_uneven:
        at = np.abs(lengths - np.median(lengths)).argmax()
        warn(
            f"The index of values is uneven, as from {index[at]} to {index[at + 1]}, but each row "
            "is one step. Fill in the missing rows, as with asfreq, or give the model each step's "
            "length: with dt = observations.step_lengths, write Model(lambda l, x: F(dt[l]) @ x, "
            "error=lambda l: Q(dt[l])). Then say uneven=True here.",
            IgnoredInputWarning,
        )


def times_of(axis: Axis, first_row: int, count: int) -> Axis | None:
    """Return the labels of some rows. An even index goes on past its end, and no other does."""
    index, end = axis.labels, first_row + count
    if index is not None and end > len(index):
        index = _continued(index, end)
    return None if index is None else Axis(axis.name, index[first_row:end])


def _continued(index: Any, length: int) -> Any:
    import pandas as pd

    lengths = step_lengths(index)
    if lengths is None or not len(index) or not _is_even(index, lengths):
        return None
    if index.inferred_type == "date":
        later = _continued(pd.DatetimeIndex(index), length)
        return None if later is None else pd.Index(later.date, name=index.name)
    if _frequency(index):
        every = _frequency(index)
        return pd.date_range(index[0], periods=length, freq=every, name=index.name, unit=index.unit)
    if not len(lengths) or _as_times(index) is not index:
        return None
    step = index[1] - index[0]
    later = [index[-1] + ahead * step for ahead in range(1, length - len(index) + 1)]
    return index.append(pd.Index(later, name=index.name))
