"""What the tables of some files turn out to hold, gathered as they are read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.io.cells.labels import Labels
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.accounts import ColumnFate
from pykalman900.io.layouts.periods import Periods


@dataclass(frozen=True, eq=False)
class Block:
    """The readings of one variable from one table. The blocks of a table share its rows' facts."""

    place: str
    variable: str
    row_lines: Array
    row_periods: Periods
    rows: Array  # of each reading, as are all that follow
    station: Labels
    value: Array
    unit: Labels
    shift: Array | None = None  # of the start from that of its row

    @property
    def line(self) -> Array:
        """The line in the file."""
        return np.asarray(self.row_lines.take(self.rows))

    @property
    def time(self) -> Array:
        """The start of the mean, on a clock that is ``offset`` minutes from UTC."""
        start = self.row_periods.start.take(self.rows)
        return np.asarray(start if self.shift is None else start + self.shift)

    @property
    def offset(self) -> Array:
        """The minutes from UTC, or NaN."""
        return _picked(self.row_periods.offset, self.rows)

    @property
    def hours(self) -> Array:
        """The length of the mean."""
        return _picked(self.row_periods.hours, self.rows)

    def shifted(self, by: Array) -> Block:
        """Return the block with later times."""
        return replace(self, shift=by if self.shift is None else self.shift + by)


@dataclass
class Tally:
    """How many readings of one variable were left out, and the first of them."""

    value: float
    place: str
    line: int
    count: int = 0


@dataclass
class Findings:
    """All that is known so far."""

    blocks: list[Block] = field(default_factory=list)
    places: list[pd.DataFrame] = field(default_factory=list)  # of the stations
    other_names: dict[str, list[str]] = field(default_factory=dict)  # of the stations
    layouts: list[str] = field(default_factory=list)
    columns: list[ColumnFate] = field(default_factory=list)
    doubts: Doubts = field(default_factory=Doubts)
    offered: set[str] = field(default_factory=set)  # variables, whether asked for or not
    flagged: int = 0  # readings that were left out as invalid
    coded: dict[str, Tally] = field(default_factory=dict)  # those with a code for "missing"
    offsets: set[float] = field(default_factory=set)  # from UTC, also outside the window
    goes_on_after_window: bool = False
    has_parallel_instruments: bool = False


def _picked(values: Array, rows: Array) -> Array:
    """Return some entries of an array, which take no memory if it repeats one value."""
    return np.broadcast_to(values[:1], rows.shape) if values.strides == (0,) else values[rows]
