"""A table of observations of a model's own fields, located by coordinates or by index."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.tables import Table, read_table
from pykalman900.io.text import name_key
from pykalman900.io.variables import Layout


@dataclass(frozen=True, eq=False)
class Located:
    """The rows that have a value. ``weights[name]`` is (rows, cells of that field)."""

    table: Table
    variable: Array
    value: Array
    error: Array  # standard deviations
    weights: dict[str, scipy.sparse.csr_array]


def read_located(
    path: Path,
    layouts: Mapping[str, Layout],
    default_error: float | None = None,
    extra: Sequence[str] = (),
    encoding: str | None = None,
) -> Located:
    """Read a table of observations, and find each one's place in the variables' layouts."""
    dims = {name_key(dim) for layout in layouts.values() for dim in layout.dims}
    table = read_table(path, [("variable", "value")], {"error", "index", *dims, *extra}, encoding)
    table = table.rows(pd.Series(~np.isnan(table.numbers("value")), table.cells.index))
    if table.cells.empty:
        raise InputError(f"{path} has no observation with a value.")
    labels = table.names("variable")
    known = {name_key(name): name for name in layouts}
    names = labels.map(lambda label: label if label in layouts else known.get(name_key(label)))
    if names.isna().any():
        table.refuse(names.isna(), "variable", f"is not one of: {', '.join(layouts)}.")

    if "error" not in table.cells and default_error is None:
        raise InputError(f"{path} needs a column error, with each value's standard deviation.")
    error = table.numbers("error") if "error" in table.cells else np.full(len(names), np.nan)
    error = error if default_error is None else np.where(np.isnan(error), default_error, error)
    _require(table, error >= 0, "error", "must be a standard deviation, of 0 or more.")

    weights = {}
    for name in names.unique():
        rows = np.flatnonzero(names == name)
        cells, shares = _stencil(table.rows(names == name), name, layouts[name])
        entries = shares.ravel(), (np.repeat(rows, cells.shape[1]), cells.ravel())
        weights[name] = scipy.sparse.csr_array(
            entries, (len(names), math.prod(layouts[name].shape))
        )
        weights[name].eliminate_zeros()
    return Located(table, names.to_numpy(), table.numbers("value"), error, weights)


def _require(table: Table, good: Array, column: str, problem: str) -> None:
    if not good.all():
        table.refuse(pd.Series(~good, table.cells.index), column, problem)


def _stencil(table: Table, name: str, layout: Layout) -> tuple[Array, Array]:
    """For each row, the flat cells around it and their multilinear weights."""
    count, size = len(table.cells), math.prod(layout.shape)
    if "index" in table.cells and (table.cells["index"] != "").any():
        index = table.numbers("index")
        good = (index >= 0) & (index < size) & (index % 1 == 0)
        _require(table, good, "index", f"is not a cell of {name}: they run from 0 to {size - 1}.")
        return index.astype(np.intp)[:, np.newaxis], np.ones((count, 1))

    axes = []
    for dim, extent in zip(layout.dims, layout.shape, strict=True):
        position = np.zeros(count) if extent == 1 else _position(table, name, dim, extent, layout)
        lower = np.minimum(position.astype(np.intp), max(extent - 2, 0))
        axes.append([(lower, 1 - (position - lower)), (lower + 1, position - lower)][:extent])
    cells, shares = [], []
    for corner in itertools.product(*axes):
        cell: Array = np.zeros(count, np.intp)
        share: Array = np.ones(count)
        for (index, weight), extent in zip(corner, layout.shape, strict=True):
            cell, share = cell * extent + index, share * weight
        cells.append(cell)
        shares.append(share)
    return np.column_stack(cells), np.column_stack(shares)


def _position(table: Table, name: str, dim: str, extent: int, layout: Layout) -> Array:
    """Fractional indices along one axis. An axis with no coordinates counts from 0."""
    column = name_key(dim)
    if column not in table.cells:
        raise InputError(f"{table.path} needs a column {dim!r}, or index, to locate {name}.")
    axis = np.asarray(layout.coordinates.get(dim, np.arange(extent)), float)
    order = np.argsort(axis)
    if (np.abs(np.diff(order)) != 1).any() or (np.diff(axis) == 0).any():
        raise InputError(f"{dim} does not rise or fall steadily, so {table.path} must use index.")
    low, high = axis.min(), axis.max()
    values, slack = table.numbers(column, small=max(-low, high) < 1000), 1e-6 * max(-low, high)
    inside = (values >= low - slack) & (values <= high + slack)
    _require(table, inside, column, f"is outside the grid, which runs from {low:g} to {high:g}.")
    return np.asarray(np.interp(values, axis[order], order))


def without_masked(weights: scipy.sparse.csr_array, valid: Array) -> scipy.sparse.csr_array:
    """Weights on the valid cells alone, which again add up to 1. A row with none is empty."""
    kept = weights.copy()
    kept.data = kept.data * valid[kept.indices]
    kept.eliminate_zeros()
    kept.data /= np.repeat(kept.sum(axis=1), np.diff(kept.indptr))
    return kept
