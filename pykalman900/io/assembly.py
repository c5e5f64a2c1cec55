"""Puts the blocks of all tables together: on one clock, and with one spelling for each station."""

from __future__ import annotations

import collections
import datetime
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.labels import Labels
from pykalman900.io.doubts import listing
from pykalman900.io.layouts.findings import Block
from pykalman900.io.readings import is_unknown_unit
from pykalman900.io.text import name_key
from pykalman900.io.units import has_usual_median, likelier_units

_MOVED = 0.01  # degrees, about a kilometre
_SAMPLE = 100_000  # values, whose median is close enough to that of all


def _place(block: Block, is_meant: Array) -> str:
    return f"{block.place}, line {block.line[is_meant.argmax()]}"


def _distinct(values: Array) -> tuple[Array, Array]:
    """The distinct values, and the count of each."""
    if values.strides == (0,):
        return values[:1], np.array([len(values)])
    return np.unique(values, return_counts=True)


def put_on_one_clock(blocks: list[Block]) -> datetime.timedelta | None:
    """Move the times to their commonest offset. A daily mean keeps the date of its own clock."""
    counts: collections.Counter[float] = collections.Counter()
    for block in blocks:
        for offset, count in zip(*_distinct(block.offset), strict=True):
            if not np.isnan(offset):
                counts[float(offset)] += int(count)
    if not counts:
        return None
    minutes = max(sorted(counts), key=counts.__getitem__)
    for at, block in enumerate(blocks):
        if (_distinct(block.offset)[0] == minutes).all():
            continue
        is_bare = np.isnan(block.offset) & (block.hours == 1)
        if is_bare.any():
            zoned = next(own for own in blocks if not np.isnan(own.offset).all())
            raise InputError(
                f"{_place(block, is_bare)}: this time has no UTC offset, but "
                f"{_place(zoned, ~np.isnan(zoned.offset))} has one. Set utc_offset_hours for those "
                "without."
            )
        seconds = np.where(block.hours == 1, np.round(60 * (minutes - block.offset)), 0)
        blocks[at] = block.shifted(seconds.astype("timedelta64[s]"))
    return datetime.timedelta(minutes=minutes)


def usual_spellings(blocks: list[Block], located: Iterable[str]) -> dict[str, str]:
    """From each spelling of a station's name to its commonest."""
    counts: collections.Counter[str] = collections.Counter()
    for block in blocks:
        codes, own_counts = _distinct(block.station.codes)
        counts.update(dict(zip(block.station.texts[codes], map(int, own_counts), strict=True)))
    names = [*(name for name, _ in counts.most_common()), *located]
    usual: dict[str, str] = {}
    return {name: usual.setdefault(name_key(name), name) for name in names}


def merged_places(
    places: list[pd.DataFrame], spellings: Mapping[str, str], doubts: list[str]
) -> pd.DataFrame:
    """Return each station's first position, which may be NaN, and all else that is said of it."""
    if not places:
        return pd.DataFrame(columns=["latitude", "longitude"], dtype=float)
    every = pd.concat(places)
    every = every.reindex(columns=list(dict.fromkeys(["latitude", "longitude", *every])))
    stations = every.groupby(every.index.map(spellings.__getitem__), sort=False)
    axes = stations[["latitude", "longitude"]]
    has_moved = (axes.max() - axes.min()).max(axis=1) > _MOVED
    if has_moved.any():
        doubts.append(
            f"The files give positions over a kilometre apart for "
            f"{listing(list(has_moved.index[has_moved]))}, and the first was kept. Give each place "
            "a station name of its own."
        )
    return stations.first()


def unit_doubts(blocks: list[Block]) -> tuple[list[str], list[str]]:
    """Return messages for the units that are not known, and for those that cannot be right."""
    alike: dict[tuple[str, str], list[tuple[Block, int]]] = {}
    for block in blocks:
        for code, unit in enumerate(block.unit.texts):
            alike.setdefault((block.variable, unit), []).append((block, code))
    unknown, implausible = [], []
    for (variable, unit), own in alike.items():
        first, first_code = own[0]
        where = _place(first, first.unit.codes == first_code)
        if is_unknown_unit(variable, unit):
            unknown.append(
                f"{where}: {unit!r} is not a known unit of {variable}. Say which of ug/m3, mg/m3, "
                f'ppb and ppm it is with the setting units, like {{"{variable}" = "ppb"}}.'
            )
        if not has_usual_median(variable, unit):
            continue
        median = _median(own)
        better = likelier_units(variable, unit, median)
        if better is not None:
            implausible.append(
                f"{where}: {variable} has a median of {median:.3g} {unit}, which outdoor air "
                f"cannot have. Is it in {' or '.join(better) or 'another unit'}? If so, set units."
            )
    return unknown, implausible


def _median(parts: list[tuple[Block, int]]) -> float:
    values = [
        block.value if len(block.unit.texts) == 1 else block.value[block.unit.codes == code]
        for block, code in parts
    ]
    step = 1 + sum(map(len, values)) // _SAMPLE
    return float(np.median(np.concatenate([own[::step] for own in values])))


def lengths_of(blocks: list[Block]) -> list[int]:
    """Return the distinct lengths of the means, in hours."""
    return sorted({int(hours) for block in blocks for hours in _distinct(block.hours)[0]})


def as_table(blocks: list[Block]) -> pd.DataFrame:
    """Return the table of readings. This empties ``blocks``, so that the memory is needed once."""
    sizes = [len(block.value) for block in blocks]

    def categorical(labels_of: Callable[[Block], Labels]) -> pd.Categorical:
        return _categorical([labels_of(block) for block in blocks])

    texts = {
        "station": categorical(lambda block: block.station),
        "variable": categorical(lambda block: Labels.repeating(block.variable, len(block.value))),
        "unit": categorical(lambda block: block.unit),
        "file": categorical(lambda block: Labels.repeating(block.place, len(block.value))),
    }
    kinds = {"time": "datetime64[ns]", "value": float, "hours": np.int8, "line": np.int32}
    numbers = {name: np.empty(sum(sizes), kind) for name, kind in kinds.items()}
    end = sum(sizes)
    while blocks:
        block = blocks.pop()
        start = end - len(block.value)
        for name, column in numbers.items():
            column[start:end] = getattr(block, name)
        end = start
    return pd.DataFrame(numbers | texts, copy=False)


def _categorical(parts: list[Labels]) -> pd.Categorical:
    """The categories are in order, so that sorting by their codes sorts by the texts."""
    categories = sorted({text for part in parts for text in part.texts})
    code_of = {text: code for code, text in enumerate(categories)}
    kind = np.min_scalar_type(-len(categories) - 1)
    codes = np.empty(sum(map(len, parts)), kind)
    start = 0
    for part in parts:
        own = np.array([code_of[text] for text in part.texts], kind)
        codes[start : start + len(part)] = own[0] if len(own) == 1 else own[part.codes]
        start += len(part)
    return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object), validate=False)
