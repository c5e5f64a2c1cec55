"""The times along a NetCDF variable's axis, in any of CF's calendars or as WRF writes them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cftime
import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.times import TimeTexts, calendar
from pykalman900.io.netcdf.variables import Variable

_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.+)", re.IGNORECASE)
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_MOST_TIMES = 10**7


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A date that our calendar lacks, such as 30 February, is NaT."""

    dim: str
    times: Array
    calendar: str


def time_axis(dataset: Any, dims: tuple[str, ...], path: Path) -> TimeAxis | None:
    """Return the time among these axes, if there is one. Of several, it is the longest."""
    found = []
    for dim in dims:
        along = {
            name: own for name, own in dataset.variables.items() if own.dimensions[:1] == (dim,)
        }
        counted = [name for name, own in along.items() if own.ndim == 1 and has_epoch(own)]
        if len(dataset.dimensions.get(dim, ())) > _MOST_TIMES:
            continue
        if "Times" in along and along["Times"].ndim == 2 and along["Times"].dtype == "S1":
            found.append(TimeAxis(dim, _written_out(along["Times"], path), "standard"))
        elif counted:
            name = dim if dim in counted else counted[0]
            found.append(TimeAxis(dim, counted_times(dataset, name, path), _calendar(along[name])))
    return max(found, key=lambda axis: len(axis.times), default=None)


def has_epoch(variable: Any) -> bool:
    """Say whether a variable counts time since some date."""
    return bool(_SINCE.fullmatch(str(getattr(variable, "units", ""))))


def _written_out(variable: Any, path: Path) -> Array:
    variable.set_auto_chartostring(False)
    texts = [row.tobytes().decode(errors="replace").strip("\0 ") for row in variable[...]]
    texts = [re.sub(r"^(\d{4})_(\d\d)_", r"\1-\2-", text) for text in texts]  # as RAQMS writes
    times = TimeTexts(np.array(texts, object)).stamps(day_first=False).time
    if np.isnat(times).any():
        raise InputError(
            f"{path}: Times has {texts[np.isnat(times).argmax()]!r}, which is no time."
        )
    return times


def _calendar(variable: Any) -> str:
    return str(getattr(variable, "calendar", "standard")).lower()


def counted_times(dataset: Any, name: str, path: Path, unit: str = "") -> Array:
    """Return a variable's times, flat. ``unit`` stands in for its own."""
    variable = Variable(dataset, name, path, may_be_whole=True)
    counts = variable.decode(variable.stored[...]).astype(float).ravel()
    own_calendar, unit = _calendar(variable.stored), unit or variable.unit
    problem = f"{path}: the times of {name}, in {unit!r} and the calendar {own_calendar!r},"
    if not np.isfinite(counts).all():
        raise InputError(f"{problem} have a missing value.")
    try:
        parts = _dates(counts, unit, own_calendar)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"{problem} cannot be read: {str(error).rstrip('.')}.") from None
    times = calendar(*parts.T)
    if len(times) > 1 and np.isnat(times).all():
        raise InputError(f"{problem} start in the year {parts[0, 0]:g}. Give them real dates.")
    return times


def _dates(counts: Array, unit: str, own_calendar: str) -> Array:
    """Year, month, day, hour, minute and second of each count."""
    match = _SINCE.fullmatch(unit)
    if match is None:
        raise ValueError("it has no unit of time")
    step, epoch = match[1].lower(), match[2]
    if step == "nanoseconds":
        step, counts = "microseconds", counts / 1000
    months = np.zeros(len(counts))
    if step.rstrip("s") in ("month", "year") and own_calendar != "360_day":
        # They differ in length, so they are counted on the calendar.
        months = counts * (12 if step.startswith("year") else 1)
        step, counts = "days", np.zeros(len(counts))
    dates = cftime.num2date(counts, f"{step} since {epoch}", own_calendar)
    parts = np.array([[getattr(date, part) for part in _PARTS] for date in dates], float)
    parts = parts.reshape(-1, len(_PARTS))
    parts[:, 5] += [date.microsecond / 1e6 for date in dates]
    years, months_of_year = np.divmod(parts[:, 1] - 1 + np.floor(months), 12)
    parts[:, 0], parts[:, 1] = parts[:, 0] + years, months_of_year + 1
    parts[:, 2] += np.floor(30 * (months % 1))
    return parts
