"""Where the rows of a table lie in a model's own fields, by coordinates or by index."""

import itertools
import math

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.table import Table
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.header import Header
from pykalman900.io.headers.roles import geographic_role
from pykalman900.io.layouts.places import degrees_in
from pykalman900.io.netcdf.variables import Layout
from pykalman900.io.units import convert_units, plain_unit


def axis_role(dim: str) -> str:
    """Return the role of the column that has positions along an axis."""
    return f"position along {dim}"


def stencil(
    header: Header, table: Table, name: str, layout: Layout, decimal: str | None, doubts: Doubts
) -> tuple[Array, Array]:
    """For each row, the flat cells around it and their multilinear weights."""
    count, size = len(table), math.prod(layout.shape)
    if "index" in table and not table.labels("index").is_blank().all():
        index = table.numbers("index", decimal)
        good = (index >= 0) & (index < size) & (index % 1 == 0)
        table.require(good, "index", f"is not a cell of {name}: they run from 0 to {size - 1}.")
        long_dims = [
            dim for dim, extent in zip(layout.dims, layout.shape, strict=True) if extent > 1
        ]
        roles = [role for role in map(axis_role, long_dims) if role in table]
        if any(not table.labels(role).is_blank().all() for role in roles):
            remark = f"{name} was located by index, and its positions were not used. Give only one."
            doubts.add(table.place, remark)
        return index.astype(np.intp)[:, np.newaxis], np.ones((count, 1))

    axes = []
    for dim, extent in zip(layout.dims, layout.shape, strict=True):
        position = np.zeros(count)
        if extent > 1:
            axis = np.asarray(layout.coordinates.get(dim, np.arange(extent)), float)
            if axis_role(dim) not in table:
                raise InputError(
                    f"{table.place} needs a column {dim!r}, or index, to locate {name}."
                )
            values = _coordinates(header, table, dim, layout, decimal, doubts)
            position = _position(table, dim, axis, values)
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


def _coordinates(
    header: Header, table: Table, dim: str, layout: Layout, decimal: str | None, doubts: Doubts
) -> Array:
    """Each row's coordinate along one axis, in that axis's unit."""
    column, own = table.roles[axis_role(dim)], header.heading_of(axis_role(dim))
    is_small = (
        np.abs(layout.coordinates.get(dim, layout.shape[layout.dims.index(dim)] - 1)).max() < 1000
    )
    if is_small and geographic_role(dim):
        degrees, is_unreadable = degrees_in(table.labels(column), own.unit)
        table.require(~is_unreadable, column, "is not a plain number. Write it like -33.45.")
        return degrees
    values, unit = table.numbers(column, decimal, small=bool(is_small)), layout.units.get(dim, "")
    if not own.unit or own.unit == plain_unit(unit):
        return values
    try:
        return convert_units(values, dim, own.unit, unit)
    except InputError:
        stated = f"is in {unit!r}" if unit else "states no unit"
        remark = f"{own.text!r} was used as it is, though the axis {dim} {stated}. Check that."
        doubts.add(table.place, remark)
        return values


def _position(table: Table, dim: str, axis: Array, values: Array) -> Array:
    """Fractional indices along one axis. An axis with no coordinates counts from 0."""
    column = table.roles[axis_role(dim)]
    order = np.argsort(axis)
    if (np.abs(np.diff(order)) != 1).any() or (np.diff(axis) == 0).any():
        raise InputError(f"{dim} does not rise or fall steadily, so {table.place} must use index.")
    low, high = axis.min(), axis.max()
    extreme = max(-low, high)
    slack = 1e-6 * extreme

    def is_inside(positions: Array) -> Array:
        return np.asarray((positions >= low - slack) & (positions <= high + slack))

    if geographic_role(dim) == "longitude" and extreme <= 360:  # 70 W is 290 E
        turned = np.where(values < low, values + 360, values - 360)
        values = np.where(~is_inside(values) & is_inside(turned), turned, values)
    problem = f"is outside the grid, which runs from {low:g} to {high:g}."
    table.require(is_inside(values), column, problem)
    return np.asarray(np.interp(values, axis[order], order))


def without_masked(weights: scipy.sparse.csr_array, valid: Array) -> scipy.sparse.csr_array:
    """Weights on the valid cells alone, which again add up to 1. A row with none is empty."""
    kept = weights.copy()
    kept.data = kept.data * valid[kept.indices]
    kept.eliminate_zeros()
    kept.data /= np.repeat(kept.sum(axis=1), np.diff(kept.indptr))
    return kept
