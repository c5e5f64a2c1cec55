"""The ways in which a file dates a field's records, and how a new date is written into it."""

import datetime
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.io.netcdf.times import counted_times, has_epoch, time_axis
from pykalman900.io.netcdf.variables import text_of

_TIME_DIM = re.compile(r"times?|tstep|t|time_counter|record", re.IGNORECASE)
_TIME_NAMES = ("valid_time", "time", "xtime")
_FROM_DATE = re.compile(r"time from (\d{8})")


@dataclass(frozen=True, eq=False)
class Records:
    """A field's axes of time, and the date of each record in C order. An unknown one is NaT."""

    dims: tuple[str, ...]
    shape: Shape
    times: Array
    issued: Array  # when each one's forecast started or, if that is not stated, the first time

    @property
    def are_dated(self) -> bool:
        """Whether any has a date."""
        return not np.isnat(self.times).all()

    def index(self, record: int) -> dict[str, int]:
        """Return a record's index along each of the axes."""
        return dict(zip(self.dims, map(int, np.unravel_index(record, self.shape)), strict=True))

    def span(self) -> str:
        """Say what times they have, for a message."""
        known = pd.DatetimeIndex(self.times).dropna()
        if len(known) < 2:
            return f"the time {known[0].isoformat()}" if len(known) else "no time"
        return f"{len(known):,} times from {known.min().isoformat()} to {known.max().isoformat()}"

    def at(self, moment: Any, where: str) -> int:
        """Return the record of a time in UTC. A few seconds of rounding are allowed for."""
        seconds = np.abs((self.times - utc_moment(moment)) / np.timedelta64(1, "s"))
        if not (seconds < 30).any():
            raise InputError(f"{where} has no record at {moment}. It has {self.span()}.")
        found = np.flatnonzero(seconds < 30)
        if len(found) > 1:
            warn(
                f"{where} has {len(found)} records at {moment}, and that of the latest forecast "
                "was taken. For another, give it a file of its own.",
                ApproximationWarning,
            )
        return int(found[np.argsort(self.issued[found], kind="stable")[-1]])


def utc_moment(given: Any) -> np.datetime64:
    """Return the user's time, which may be written as WRF does. One with a zone becomes UTC."""
    try:
        if isinstance(given, int | float):
            raise ValueError
        is_text = isinstance(given, str)
        if is_text and not re.match(r"\d{4}", given):  # day and month could be swapped
            raise ValueError
        moment = pd.Timestamp(given.replace("_", "T") if is_text else given)
    except (ValueError, TypeError):
        raise InputError(f"{given!r} is not a time. Write it like 2024-01-31T12:00.") from None
    return np.datetime64(moment.tz_convert(None) if moment.tzinfo else moment, "us")


def _records(dataset: Any, dims: tuple[str, ...], times: Array) -> Records:
    shape = tuple(len(dataset.dimensions[dim]) for dim in dims)
    flat = np.asarray(times).astype("datetime64[us]").ravel()
    return Records(dims, shape, flat, np.repeat(np.sort(flat)[:1], len(flat)))


def _of_forecasts(dataset: Any, path: Path) -> Records:
    """``valid_time`` may run along both the forecasts' starts and their leads."""
    dims = dataset["valid_time"].dimensions
    records = _records(dataset, dims, counted_times(dataset, "valid_time", path))
    for axis, dim in enumerate(dims):
        if len(dims) > 1 and dim in dataset.variables and has_epoch(dataset[dim]):
            starts = counted_times(dataset, dim, path)
            return replace(records, issued=starts[np.indices(records.shape)[axis].ravel()])
    return records


def of_cf(dataset: Any, name: str, path: Path) -> Records:
    """From a count since some date, or from WRF's ``Times``. A single time may have no axis."""
    dims = dataset[name].dimensions
    valid = dataset.variables.get("valid_time")
    if valid is not None and has_epoch(valid) and set(valid.dimensions) <= set(dims):
        return _of_forecasts(dataset, path)
    axis = time_axis(dataset, dims, path)
    if axis is not None:
        return _records(dataset, (axis.dim,), axis.times)
    named = tuple(dim for dim in dims if _TIME_DIM.fullmatch(dim))
    count = math.prod(len(dataset.dimensions[dim]) for dim in named)
    sole = _sole_time(dataset, path) if count == 1 else None
    return _records(dataset, named, np.full(count, "NaT", "M8[us]") if sole is None else sole)


def _sole_time(dataset: Any, path: Path) -> Array | None:
    if "Times" in dataset.variables and dataset["Times"].shape[:1] == (1,):
        axis = time_axis(dataset, dataset["Times"].dimensions[:1], path)
        return None if axis is None else axis.times
    names = _clocks(dataset)
    return counted_times(dataset, names[0], path) if names else None


def _clocks(dataset: Any) -> list[str]:
    """The variables that count a file's one time."""
    return [
        name
        for name, own in dataset.variables.items()
        if own.size == 1
        and has_epoch(own)
        and (name.lower() in _TIME_NAMES or text_of(own, "standard_name") == "time")
    ]


def of_cams(dataset: Any, name: str, path: Path) -> Records:
    """The regional files count hours, and have the first day in the axis's long name."""
    for dim in set(dataset[name].dimensions) & dataset.variables.keys():
        day = _FROM_DATE.search(text_of(dataset[dim], "long_name"))
        if day and not has_epoch(dataset[dim]):
            unit = f"{text_of(dataset[dim], 'units')} since {day[1][:4]}-{day[1][4:6]}-{day[1][6:]}"
            return _records(dataset, (dim,), counted_times(dataset, dim, path, unit))
    return of_cf(dataset, name, path)


def of_ioapi(dataset: Any, name: str, path: Path) -> Records:
    """``TFLAG`` has YYYYDDD and HHMMSS. A file that does not depend on time has zeros."""
    flags = dataset.variables.get("TFLAG")
    if flags is None or flags.ndim != 3 or flags.dimensions[0] not in dataset[name].dimensions:
        return of_cf(dataset, name, path)
    if (
        flags.shape[1] < 1
        or flags.shape[2] != 2
        or getattr(flags.dtype, "kind", "") not in ("i", "u")
    ):
        raise InputError(
            f"{path}: TFLAG must hold a whole number for the day, and one for the time."
        )
    days, clock = np.asarray(flags[:, 0, :2], np.int64).T
    seconds = 86_400 * (days % 1000 - 1) + 3600 * (clock // 10_000) + 60 * (clock // 100 % 100)
    years = (days // 1000 - 1970).astype("datetime64[Y]")
    times = years + (seconds + clock % 100).astype("timedelta64[s]")
    is_date = (days >= 1_000_001) & (days <= 9_999_366)
    times = np.where(is_date, times, np.datetime64("NaT", "s"))
    return _records(dataset, flags.dimensions[:1], times)


def date_cf(dataset: Any, moment: datetime.datetime) -> None:
    """Set the one time of a file, in each variable that states it."""
    for own in (dataset[name] for name in _clocks(dataset)):
        count = cftime.date2num(moment, own.units, text_of(own, "calendar") or "standard")
        if own.dtype.type(count) == count:
            own[...] = count
        else:
            _count_from(own, moment)
    written = dataset.variables.get("Times")
    if written is not None and written.ndim == 2 and len(written) == 1:
        text = f"{moment:%Y-%m-%d_%H:%M:%S}".ljust(written.shape[1])[: written.shape[1]]
        written.set_auto_chartostring(False)
        written[0] = np.frombuffer(text.encode(), "S1")


def _count_from(variable: Any, moment: datetime.datetime) -> None:
    variable.units = f"{variable.units.split()[0]} since {moment:%Y-%m-%d %H:%M:%S}"
    variable[...] = 0


def date_geos_chem(dataset: Any, moment: datetime.datetime) -> None:
    """Its restart files count from their own time."""
    for name in _clocks(dataset):
        _count_from(dataset[name], moment)


def date_ioapi(dataset: Any, moment: datetime.datetime) -> None:
    """Its header has the time too."""
    day, clock = np.int32(f"{moment:%Y%j}"), np.int32(f"{moment:%H%M%S}")
    dataset.setncatts({"SDATE": day, "STIME": clock})
    if "TFLAG" in dataset.variables and len(dataset["TFLAG"]) == 1:
        dataset["TFLAG"][0] = np.tile([day, clock], (dataset["TFLAG"].shape[1], 1))
