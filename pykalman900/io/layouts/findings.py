"""What the tables of some files turn out to hold, gathered as they are read."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.io.cells.labels import Labels
from pykalman900.io.doubts import Doubts
from pykalman900.io.layouts.accounts import ColumnFate


@dataclass(frozen=True, eq=False)
class Block:
    """The readings of one variable from one table, with an entry in each array for each."""

    place: str
    variable: str
    line: Array
    time: Array  # the start of the mean, on a clock that is ``offset`` minutes from UTC
    offset: Array
    hours: Array
    station: Labels
    value: Array
    unit: Labels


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


def compressed(values: Array) -> Array:
    """Let an array that repeats one value, which may be NaN, take no memory."""
    first = values[:1]
    is_constant = np.isnan(values).all() if np.isnan(first).any() else (values == first).all()
    return np.broadcast_to(first.copy(), values.shape) if is_constant else values


def picked(values: Array, rows: Array) -> Array:
    """Return some entries of an array, which stays compressed if it is."""
    return np.broadcast_to(values[:1], rows.shape) if values.strides == (0,) else values[rows]
