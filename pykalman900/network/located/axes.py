"""Where the rows of a table lie in a model's own fields, by coordinates or by index."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.grids.interpolation import along_axis, is_steady
from pykalman900.io.cells.table import Table
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.header import Header
from pykalman900.io.headers.roles import geographic_role
from pykalman900.io.layouts.places import degrees_in
from pykalman900.io.netcdf.variables import Layout
from pykalman900.io.units import convert_units, plain_unit
from pykalman900.network.located.rows import axis_column


def axis_role(dim: str) -> str:
    """Return the role of the column that has coordinates along an axis."""
    return geographic_role(dim) or axis_column(dim)


def long_dims(layout: Layout) -> list[str]:
    """Return the axes that have more than one cell, and so need a position."""
    return [dim for dim, extent in zip(layout.dims, layout.shape, strict=True) if extent > 1]


@dataclass(frozen=True, eq=False)
class AxisReader:
    """Reads the rows of one field."""

    header: Header
    table: Table
    name: str
    layout: Layout
    decimal: str | None
    doubts: Doubts

    def has_cells(self, role: str) -> bool:
        """Say whether any of the rows has something in this role's column."""
        return role in self.table and not self.table.labels(role).is_blank().all()

    def indices(self) -> Array:
        """Return each row's cell in the flattened field."""
        table, size = self.table, math.prod(self.layout.shape)
        index = table.numbers("index", self.decimal)
        good = (index >= 0) & (index < size) & (index % 1 == 0)
        problem = f"is not a cell of {self.name}: they run from 0 to {size - 1}."
        table.require(good, "index", problem)
        if any(self.has_cells(axis_role(dim)) for dim in long_dims(self.layout)):
            remark = "was located by index, and its positions were not used. Give only one."
            self.doubts.add(table.place, f"{self.name} {remark}")
        return index

    def positions(self, skipped: Collection[str]) -> dict[str, Array]:
        """Return the fractional indices along each long axis that has a column."""
        found = {}
        for dim in long_dims(self.layout):
            if dim not in skipped and axis_role(dim) in self.table:
                extent = self.layout.shape[self.layout.dims.index(dim)]
                axis = np.asarray(self.layout.coordinates.get(dim, np.arange(extent)), float)
                found[axis_column(dim)] = _position(self.table, dim, axis, self.coordinates(dim))
        return found

    def coordinates(self, dim: str) -> Array:
        """Return each row's coordinate along one axis, in that axis's unit."""
        table, layout = self.table, self.layout
        column, own = table.roles[axis_role(dim)], self.header.heading_of(axis_role(dim))
        last = layout.shape[layout.dims.index(dim)] - 1
        is_small = bool(np.abs(layout.coordinates.get(dim, last)).max() < 1000)
        if is_small and geographic_role(dim):
            return self.degrees(axis_role(dim))
        values = table.numbers(column, self.decimal, small=is_small)
        unit = layout.units.get(dim, "")
        if not own.unit or own.unit == plain_unit(unit):
            return values
        try:
            return convert_units(values, dim, own.unit, unit)
        except InputError:
            stated = f"is in {unit!r}" if unit else "states no unit"
            remark = f"{own.text!r} was used as it is, though the axis {dim} {stated}. Check that."
            self.doubts.add(table.place, remark)
            return values

    def degrees(self, role: str) -> Array:
        """Return each row's latitude or longitude."""
        column = self.table.roles[role]
        unit = self.header.heading_of(role).unit
        degrees, is_unreadable = degrees_in(self.table.labels(column), unit)
        self.table.require(~is_unreadable, column, "is not a plain number. Write it like -33.45.")
        return degrees


def _position(table: Table, dim: str, axis: Array, values: Array) -> Array:
    """Fractional indices along one axis. An axis with no coordinates counts from 0."""
    column = table.roles[axis_role(dim)]
    if not is_steady(axis):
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
    return along_axis(axis, values)
