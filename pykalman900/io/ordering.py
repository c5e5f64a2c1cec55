"""Readings in the order of time, station and variable, as ``read_observations`` returns them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pykalman900._runtime.arrays import Array
from pykalman900.io.layouts.findings import Block
from pykalman900.io.readings import in_key_order

COLUMNS = ("time", "station", "variable", "value", "unit")
_HOUR = 3600 * 10**9  # nanoseconds
_MOST_SLOTS = 3  # of the grid, for each reading
_SLOTS_AT_ONCE = 2**17  # so that they stay in the processor's cache


def sorted_table(readings: pd.DataFrame) -> pd.DataFrame:
    """Return a table of readings in order, with pandas's usual type for its texts."""
    order, _ = in_key_order(readings)
    columns = {}
    for name in COLUMNS:
        if name in ("time", "value"):
            columns[name] = readings[name].to_numpy()[order]
            continue
        texts = readings[name].astype("category").array
        columns[name] = _texts(list(texts.categories), texts.codes[order])
    return pd.DataFrame(columns, copy=False)


def _texts(texts: list[str], codes: Array) -> pd.Series:
    """In small pieces from NumPy's allocator, so that they reuse what the blocks have freed."""
    distinct, pool = pa.array(texts, pa.large_string()), pa.system_memory_pool()
    starts = range(0, len(codes), _SLOTS_AT_ONCE)
    parts = [pc.take(distinct, codes[at : at + _SLOTS_AT_ONCE], memory_pool=pool) for at in starts]
    return pa.chunked_array(parts, distinct.type).to_pandas().astype(str)


class Grid:
    """Readings in a slot for each series and hour, which puts them in order without sorting.

    Most networks fill such a grid well. Then time and memory grow only linearly with them.
    """

    def __init__(self, values: Array, first: int, series: list[tuple[str, str, str]]) -> None:
        self._values, self._first, self._series = values, first, series

    @classmethod
    def of(cls, blocks: list[Block]) -> Grid | None:
        """Return the grid, or None for readings that are sparse, off the hour or repeated."""
        keys = {key for block in blocks for key in _series_of(block)}
        are_in_one_unit = len({key[:2] for key in keys}) == len(keys)
        if not blocks or not are_in_one_unit or any(len(own.unit.texts) > 1 for own in blocks):
            return None
        ends = [(ticks.min(), ticks.max()) for ticks in (own.time.view(np.int64) for own in blocks)]
        first, last = int(np.min(ends)), int(np.max(ends))
        count, hours = sum(len(block.value) for block in blocks), (last - first) // _HOUR + 1
        if len(keys) * hours > _MOST_SLOTS * count:
            return None
        series = sorted(keys)
        row_of = {key: row for row, key in enumerate(series)}
        values = np.full((len(series), hours), np.nan)
        for block in blocks:
            elapsed = block.time.view(np.int64) - first
            slots = elapsed // _HOUR
            if (slots * _HOUR != elapsed).any():
                return None
            starts = hours * np.array([row_of[key] for key in _series_of(block)])
            slots += starts[0] if len(starts) == 1 else starts[block.station.codes]
            values.ravel()[slots] = block.value
        filled = sum(hours - np.count_nonzero(np.isnan(row)) for row in values)
        return cls(values, first, series) if filled == count else None

    def table(self) -> pd.DataFrame:
        """Return the readings in order. The grid is empty afterwards."""
        time, value, codes = self._in_order()
        self._values = np.empty((0, 0))
        station, variable, unit = (
            _texts(list(own), codes) for own in zip(*self._series, strict=True)
        )
        columns = dict(zip(COLUMNS, (time, station, variable, value, unit), strict=True))
        return pd.DataFrame(columns, copy=False)

    def _in_order(self) -> tuple[Array, Array, Array]:
        """The time, the value and the series of each reading."""
        series, hours = self._values.shape
        time, value = np.empty(self._values.size, np.int64), np.empty(self._values.size)
        codes = np.empty(self._values.size, np.min_scalar_type(-series))
        step, done = max(_SLOTS_AT_ONCE // series, 8), 0
        every_series = np.tile(np.arange(series, dtype=codes.dtype), step)
        for start in range(0, hours, step):
            by_hour = np.ascontiguousarray(self._values[:, start : start + step].T)
            is_filled = ~np.isnan(by_hour)
            counts = np.count_nonzero(is_filled, axis=1)
            own = slice(done, done + int(counts.sum()))
            time[own] = np.repeat(
                self._first + _HOUR * np.arange(start, start + len(counts)), counts
            )
            value[own] = by_hour.ravel()[is_filled.ravel()]
            codes[own] = every_series[: by_hour.size][is_filled.ravel()]
            done = own.stop
        return time[:done].view("datetime64[ns]"), value[:done], codes[:done]


def _series_of(block: Block) -> Iterator[tuple[str, str, str]]:
    return ((station, block.variable, block.unit.texts[0]) for station in block.station.texts)
